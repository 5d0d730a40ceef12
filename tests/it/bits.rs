//! The metric `hamming`: every form of bits, every function, and stores.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, FixedSizeBinaryArray, Int64Array, RecordBatch, StringArray, UInt8Array,
    UInt64Array,
};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use rand::prelude::*;

use crate::support::*;

/// Of few bits that vary, so that distances tie.
fn hashes(seed: u64, rows: usize) -> Vec<u64> {
    let mut random = StdRng::seed_from_u64(seed);
    (0..rows)
        .map(|_| random.random::<u64>() & 0x8100_00f0_0300_8011)
        .collect()
}

fn forms(hashes: &[u64]) -> Vec<ArrayRef> {
    let bytes = || hashes.iter().map(|hash| hash.to_be_bytes());
    let fixed: ArrayRef = Arc::new(FixedSizeBinaryArray::try_from_iter(bytes()).unwrap());
    let numbers = |number: fn(u8) -> i64| {
        lists(
            Arc::new(Int64Array::from_iter_values(bytes().flatten().map(number))),
            8,
        )
    };
    let flags = hashes
        .iter()
        .flat_map(|hash| (0..64).rev().map(move |bit| Some(hash >> bit & 1 == 1)));
    let text = |write: fn(&u64) -> String| {
        Arc::new(StringArray::from_iter_values(hashes.iter().map(write))) as ArrayRef
    };
    vec![
        Arc::new(UInt64Array::from(hashes.to_vec())),
        Arc::new(Int64Array::from_iter_values(
            hashes.iter().map(|hash| hash.cast_signed()),
        )),
        cast(
            &cast(&fixed, &DataType::Binary).unwrap(),
            &DataType::BinaryView,
        )
        .unwrap(),
        cast(&fixed, &DataType::Binary).unwrap(),
        fixed,
        lists(Arc::new(UInt8Array::from_iter_values(bytes().flatten())), 8),
        numbers(i64::from),
        cast(
            &numbers(|byte| byte.cast_signed().into()),
            &DataType::new_list(DataType::Int8, true),
        )
        .unwrap(),
        lists(Arc::new(flags.collect::<BooleanArray>()), 64),
        text(|hash| format!("{hash:016x}")),
        text(|hash| format!("0x{hash:016X}")),
        text(|hash| format!("{:?}", hash.to_be_bytes())),
    ]
}

fn reference(left: &[u64], right: &[u64], threshold: u32) -> Vec<Pair> {
    let all = (0..left.len())
        .flat_map(|i| (0..right.len()).map(move |j| (i, j, (left[i] ^ right[j]).count_ones())));
    all.filter(|pair| pair.2 <= threshold)
        .map(|(i, j, distance)| (i as i64, j as i64, distance.into()))
        .collect()
}

#[tokio::test]
async fn every_form_is_the_same_bits_and_comes_back_from_a_store() {
    let (sandbox, hashes) = (Sandbox::new(), hashes(1, 200));
    let (session, expected) = (&sandbox.session, reference(&hashes, &hashes, 2));
    register(session, "plain", table(forms(&hashes).remove(0)));
    for (at, form) in forms(&hashes).into_iter().enumerate() {
        let absent: BooleanArray = (0..400).map(|row| Some(row >= 200)).collect();
        let form =
            arrow::compute::nullif(&arrow::compute::concat(&[&form, &form]).unwrap(), &absent)
                .unwrap();
        register(session, "t", table(form));
        let store = format!("'@/{at}'");
        sandbox.lines(&format!("COPY (SELECT * FROM t LIMIT 90) TO {store} STORED AS VECTORS OPTIONS ('vectors.metric' 'hamming', 'vectors.column' 'v')")).await;
        sandbox
            .lines(&format!("INSERT INTO {store} SELECT * FROM t OFFSET 90"))
            .await;
        assert!(
            sandbox.lines(&format!("SELECT * FROM {store}")).await
                == sandbox.lines("SELECT * FROM t").await,
            "{at}"
        );
        assert_eq!(
            sandbox
                .lines(&format!(
                    "SELECT dimensions, skipped_rows FROM vector_store_info({store})"
                ))
                .await,
            ["64 200"]
        );
        for join in [
            "vector_join('t', 'plain', 2, 1, 'hamming', 'v', 'v')".into(),
            format!("vector_join('plain', {store}, 2, 1, 'hamming', 'v')"),
        ] {
            assert!(
                pairs(session, &sandbox.expand(&join)).await == expected,
                "{at}"
            );
        }
        let plain = format!(
            "(SELECT a.id AS left_rowid, b.id AS right_rowid, CAST(hamming_distance(a.v, b.v) AS DOUBLE) AS distance FROM {store} a JOIN plain b ON hamming_distance(a.v, b.v) < 3)"
        );
        assert!(
            pairs(session, &sandbox.expand(&plain)).await == expected,
            "{at}"
        );
        assert!(
            sandbox
                .lines(&format!("EXPLAIN SELECT * FROM {plain}"))
                .await
                .concat()
                .contains("metric=hamming")
        );
    }
}

#[tokio::test]
async fn nearest_joins_give_ties_to_the_lower_rowid() {
    let (sandbox, hashes) = (Sandbox::new(), hashes(2, 5000));
    register(&sandbox.session, "t", table(forms(&hashes).remove(4)));
    sandbox.lines("COPY (SELECT *, -id AS back FROM t) TO '@/s' STORED AS VECTORS OPTIONS ('vectors.metric' 'hamming', 'vectors.sort_by' 'back')").await;
    let nearest = |k: usize, admits: &dyn Fn(usize, usize) -> bool| {
        let of_row = |i: usize| {
            let mut others = Vec::from_iter(
                (0..hashes.len())
                    .filter(|&j| admits(i, j))
                    .map(|j| ((hashes[i] ^ hashes[j]).count_ones(), j)),
            );
            others.sort_unstable();
            Vec::from_iter(others.into_iter().take(k).map(|(_, j)| format!("{i} {j}")))
        };
        let mut all = Vec::from_iter((0..400).flat_map(of_row));
        all.sort();
        all
    };
    let call = |arguments: &str| {
        format!(
            "SELECT left_id, right_id FROM vector_knn_self_join('?', {arguments}, metric => 'hamming') WHERE left_id < 400"
        )
    };
    let cases = [
        (call("1"), nearest(1, &|i, j| i != j)),
        (call("30, 0.5"), nearest(30, &|i, j| i != j)),
        (call("9, threshold => 0"), nearest(9, &|i, j| i != j && hashes[i] == hashes[j])),
        ("SELECT a.id, b.id FROM '?' a JOIN '?' b EXACT NEAREST 4 BY DISTANCE hamming_distance(a.v, b.v) WHERE a.id < 400".into(), nearest(4, &|_, _| true)),
        (
            "SELECT a.id, n.id FROM '?' a CROSS JOIN LATERAL (SELECT b.id FROM '?' b WHERE b.id % 3 <> a.id % 3 ORDER BY hamming_distance(a.v, b.v), b.id LIMIT 5) n WHERE a.id < 400".into(),
            nearest(5, &|i, j| i % 3 != j % 3),
        ),
    ];
    for (sql, expected) in cases {
        for sql in [
            sql.replace("'?' ", "t ").replace('?', "t"),
            sandbox.expand(&sql.replace('?', "@/s")),
        ] {
            assert!(
                sorted_lines(&sandbox.session, &sql).await == expected,
                "{sql}"
            );
            assert!(
                sandbox
                    .lines(&format!("EXPLAIN {sql}"))
                    .await
                    .concat()
                    .contains("metric=hamming"),
                "{sql}"
            );
        }
    }
}

#[tokio::test]
async fn every_function_agrees_with_the_same_bits_as_numbers() {
    let (session, hashes) = (session(), hashes(3, 3000));
    let unpacked: Rows = hashes
        .iter()
        .map(|hash| (0..64).map(|bit| (hash >> bit & 1) as f32).collect())
        .collect();
    register(&session, "hamming", table(forms(&hashes).remove(4)));
    register(&session, "squared_l2", table(vectors(&unpacked)));
    let source = "(SELECT *, least(id % 50, 25) AS tenant FROM ?)";
    for sql in [
        format!(
            "SELECT * EXCLUDE (v) FROM vector_dedup({source}, 2, metric => '?', prefer => 'tenant DESC')"
        ),
        format!(
            "SELECT * EXCLUDE (v) FROM vector_dedup({source}, 1, metric => '?', against => (SELECT * FROM ? LIMIT 40))"
        ),
        format!(
            "SELECT * EXCLUDE (v) FROM vector_groups({source}, 1, metric => '?', within => 'tenant')"
        ),
        format!("SELECT * EXCLUDE (v) FROM vector_neighbor_count({source}, 3, metric => '?')"),
        format!(
            "SELECT * FROM vector_knn_self_join({source}, 3, metric => '?', within => 'tenant')"
        ),
        "SELECT * FROM vector_threshold('?', 20, '?')".into(),
    ] {
        let [bits, numbers] = ["hamming", "squared_l2"].map(|metric| sql.replace('?', metric));
        assert!(
            sorted_lines(&session, &bits).await == sorted_lines(&session, &numbers).await,
            "{sql}"
        );
    }
}

#[tokio::test]
async fn a_million_blanks_are_one_group() {
    let folder = tempfile::tempdir().unwrap();
    let session = bounded_session(64 << 20, folder.path());
    let hashes = UInt64Array::from_iter_values(
        (0..1_000_000).map(|at: u64| u64::from(at == 7) + if at == 9 { 255 } else { 0 }),
    );
    register(
        &session,
        "t",
        RecordBatch::try_from_iter([("embedding", Arc::new(hashes) as ArrayRef)]).unwrap(),
    );
    let sql = "SELECT neighbors, count(*) FROM vector_neighbor_count('t', 4, metric => 'hamming') GROUP BY 1";
    assert_eq!(sorted_lines(&session, sql).await, ["0 1", "999998 999999"]);
}

#[tokio::test]
async fn files_of_hashes_and_what_is_wrong_with_them() {
    let sandbox = Sandbox::new();
    let join = |file: &str, column: &str| {
        format!(
            "SELECT distance FROM vector_self_join('@/{file}', 64, metric => 'hamming'{column})"
        )
    };
    sandbox.write(
        "a.npy",
        npy(
            "<u8",
            "False",
            "2,",
            bytemuck::cast_slice(&[1_u64, u64::MAX]),
        ),
    );
    assert_eq!(sandbox.lines(&join("a.npy", "")).await, ["63.0"]);
    let of_csv = |text: &str| {
        sandbox.write("a.csv", format!("id,h\n{text}"));
        join("a.csv", ", vector_column => 'h'")
    };
    assert_eq!(sandbox.lines(&of_csv("1,0110\n2,1101\n3,")).await, ["3.0"]);
    sandbox.lines(&of_csv("1,1110\n2,1101")).await;
    sandbox.assert_warned(&["only the digits 0 and 1"]);
    for (text, message) in [
        (
            "1,ab\n2,abc",
            "row 1 of '@/a.csv' has 12 bits in \"h\", but earlier rows have 8",
        ),
        ("1,ab\n2,ag", "'ag' has 'g', which is no hexadecimal digit"),
        ("1,\"[1, 256]\"", "256 is no byte"),
        ("1,0.5", "is Float64, but the metric 'hamming' takes"),
    ] {
        sandbox.fails(&of_csv(text), message).await;
    }
    sandbox.fails(&join("a.csv", ""), "name the column").await;
    let two = |left: &str, right: &str| {
        format!(
            "SELECT * FROM vector_join((SELECT {left} AS v), (SELECT {right} AS v), 1, metric => 'hamming')"
        )
    };
    sandbox
        .fails(&two("[true, false, true]", "[true, true]"), "bits")
        .await;
    sandbox
        .fails(&two("[0.5]", "[1]"), "the metric 'hamming' takes")
        .await;
    sandbox
        .fails(
            "SELECT hamming_distance(X'ab', 1)",
            "one vector has 8 bits, and the other 64",
        )
        .await;
    sandbox
        .fails(
            "SELECT hamming_distance([0.5], [1])",
            "hamming_distance takes",
        )
        .await;
    assert_eq!(sandbox.lines("SELECT hamming_distance(-1, CAST(1 AS BIGINT UNSIGNED)), hamming_distance('f', NULL), hamming_distance(X'80', [true, false, false, false, false, false, false, true])").await, ["63 NULL 1"]);
}
