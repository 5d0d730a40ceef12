//! Stores: what goes in comes out, joins over them, and filters.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, ListArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float32Type};
use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::columns::every_type;
use crate::support::*;

/// Copies table `t` to a new store, which becomes table `name`.
async fn make_store(session: &SessionContext, folder: &Path, name: &str, options: &str) -> String {
    let path = folder.join(format!("{name}.vectors")).display().to_string();
    run(
        session,
        &format!("COPY t TO '{path}' STORED AS VECTORS {options}"),
    )
    .await;
    run(
        session,
        &format!("CREATE EXTERNAL TABLE {name} STORED AS VECTORS LOCATION '{path}'"),
    )
    .await;
    path
}

async fn assert_same_rows(session: &SessionContext, found: &str, expected: &str) {
    let (found, expected) = (run(session, found).await, run(session, expected).await);
    assert_eq!(found[0].schema().fields(), expected[0].schema().fields());
    assert!(lines(&found) == lines(&expected));
}

#[tokio::test]
async fn a_store_gives_back_every_row_type_and_value_in_order() {
    let folder = tempfile::tempdir().unwrap();
    let session = bounded_session(4 << 20, folder.path());
    let mut rows = random_rows(16, 9000, 6);
    (rows[3][1], rows[8000][0], rows[77]) = (f32::NAN, f32::NEG_INFINITY, vec![-0.0; 6]);
    register(&session, "t", every_type(&rows));
    make_store(
        &session,
        folder.path(),
        "s",
        "OPTIONS ('vectors.metric' 'cosine', 'vectors.sort_by' 'view')",
    )
    .await;
    assert_same_rows(&session, "SELECT * FROM s", "SELECT * FROM t").await;
    assert_same_rows(
        &session,
        "SELECT v, id FROM s LIMIT 5",
        "SELECT v, id FROM t LIMIT 5",
    )
    .await;
    assert_eq!(
        sorted_lines(&session, "SELECT id FROM s WHERE flag AND id < 9").await,
        ["2", "4", "6", "8"]
    );
    assert_eq!(
        sorted_lines(
            &session,
            "SELECT rows, skipped_rows, metric, sort_by FROM vector_store_info('s')"
        )
        .await,
        ["9000 3 cosine view"]
    );
}

#[tokio::test]
async fn every_kind_of_vector_column_comes_back_as_it_was() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    let odd = ListArray::from_iter_primitive::<Float32Type, _, _>([
        Some(vec![Some(1.0), Some(2.0)]),
        None,
        Some(vec![]),
        Some(vec![None, Some(3.0)]),
    ]);
    let columns: [ArrayRef; 6] = [
        cast(&odd, &DataType::new_large_list(DataType::Float16, true)).unwrap(),
        cast(
            &odd,
            &DataType::ListView(Arc::new(arrow::datatypes::Field::new(
                "element",
                DataType::Int16,
                true,
            ))),
        )
        .unwrap(),
        Arc::new(odd.slice(1, 2)),
        Arc::new(odd),
        lists(Arc::new(Int64Array::from(vec![i64::MAX, i64::MAX - 1])), 1),
        lists(Arc::new(Float64Array::from(vec![0.1, 1e300, 1.0, 2.0])), 2),
    ];
    for (number, column) in columns.into_iter().enumerate() {
        register(&session, "t", table(column));
        make_store(&session, folder.path(), &format!("s{number}"), "").await;
        assert_same_rows(
            &session,
            &format!("SELECT * FROM s{number}"),
            "SELECT * FROM t",
        )
        .await;
    }
}

#[tokio::test]
async fn swapping_a_table_for_its_store_changes_no_exact_answer() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    register(&session, "t", table(vectors(&random_rows(17, 3000, 4))));
    make_store(
        &session,
        folder.path(),
        "s",
        "OPTIONS ('vectors.sort_by' 'id', 'vectors.buckets' '40')",
    )
    .await;
    for (arguments, is_bucketed_again) in [
        ("0.2", false),
        ("0.04, 1, 'squared_l2'", false),
        ("-2.5, 1, 'negative_inner_product'", false),
        ("0.004, 1, 'cosine'", true),
    ] {
        let expected = pairs(&session, &format!("vector_self_join('t', {arguments})")).await;
        assert!(
            !expected.is_empty()
                && pairs(&session, &format!("vector_self_join('s', {arguments})")).await
                    == expected
        );
        let plan = lines(
            &run(
                &session,
                &format!("EXPLAIN SELECT * FROM vector_self_join('s', {arguments})"),
            )
            .await,
        )
        .concat();
        assert_eq!(plan.contains("VectorStoreScanExec"), is_bucketed_again);
    }
}

#[tokio::test]
async fn pushed_down_filters_never_change_an_exact_answer() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    let whole = every_type(&random_rows(18, 1500, 3));
    register(
        &session,
        "t",
        whole
            .project(
                &["id", "v", "flag", "dictionary"]
                    .map(|name| whole.schema().index_of(name).unwrap()),
            )
            .unwrap(),
    );
    make_store(
        &session,
        folder.path(),
        "s",
        "OPTIONS ('vectors.sort_by' 'id', 'vectors.buckets' '20')",
    )
    .await;
    make_store(
        &session,
        folder.path(),
        "other",
        "OPTIONS ('vectors.buckets' '7')",
    )
    .await;
    let conjuncts = [
        "?_id BETWEEN 200 AND 700",
        "?_flag",
        "?_flag IS NULL",
        "?_rowid % 3 = 1",
        "?_dictionary LIKE '%7'",
        "?_id < 0",
        "distance < 0.1",
        "left_id + right_id > 1500",
    ];
    let mut random = StdRng::seed_from_u64(19);
    let joins = [
        "vector_self_join('t', 0.2)",
        "vector_self_join('s', 0.2)",
        "vector_self_join('s', 0.2, both_orders => true)",
        "vector_self_join('t', 0.2, both_orders => true)",
    ];
    for join in joins.into_iter().chain([
        "vector_join('t', 's', 0.2)",
        "vector_join('s', 'other', 0.2)",
        "vector_join('t', 't', 0.2)",
    ]) {
        run(
            &session,
            &format!("CREATE OR REPLACE TABLE all_pairs AS SELECT * FROM {join}"),
        )
        .await;
        let on_tables = join.replace("'s'", "'t'").replace("'other'", "'t'");
        assert!(pairs(&session, "all_pairs").await == pairs(&session, &on_tables).await);
        for _ in 0..10 {
            let mut filter = Vec::new();
            for conjunct in conjuncts.sample(&mut random, 2) {
                filter.extend(
                    [&["left"][..], &["right"], &["left", "right"]]
                        .choose(&mut random)
                        .unwrap()
                        .iter()
                        .map(|side| conjunct.replace('?', side)),
                );
            }
            let query = |from: &str| {
                format!(
                    "SELECT left_id, right_dictionary, distance FROM {from} WHERE {}",
                    filter.join(" AND ")
                )
            };
            assert!(
                sorted_lines(&session, &query(join)).await
                    == sorted_lines(&session, &query("all_pairs")).await,
                "{}",
                query(join)
            );
        }
    }
}

#[tokio::test]
async fn a_range_of_the_sort_column_and_a_few_rows_read_little() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    let rows: Rows = random_rows(20, 30_000, 3)
        .into_iter()
        .map(|row| row.repeat(30))
        .collect();
    register(&session, "t", table(vectors(&rows)));
    register(&session, "few", table(vectors(&rows[..3])));
    make_store(
        &session,
        folder.path(),
        "s",
        "OPTIONS ('vectors.sort_by' 'id')",
    )
    .await;
    let bytes = async |from: &str| {
        metrics(&session, &format!("SELECT distance FROM {from}")).await("bytes_read")
    };
    let all = bytes("vector_self_join('s', 0.3)").await;
    assert!(
        bytes("vector_self_join('s', 0.3) WHERE left_id < 1500 AND right_id < 1500").await
            < all / 4
    );
    make_store(
        &session,
        folder.path(),
        "fine",
        "OPTIONS ('vectors.buckets' '1000')",
    )
    .await;
    for recall in [1.0, 0.9] {
        let join = format!("vector_join('few', 'fine', 0.5, {recall})");
        assert!(bytes(&join).await < all / 3);
        assert_same_pairs(
            &pairs(&session, &join).await,
            &brute_force_cross(&rows[..3], &rows, 0.5),
        );
    }
}

#[tokio::test]
async fn a_wrong_append_changes_nothing() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    let batch = table(vectors(&[vec![0.0, 0.0]]));
    register(
        &session,
        "t",
        RecordBatch::try_from_iter_with_nullable([
            ("id", batch["id"].clone(), false),
            ("year", batch["id"].clone(), true),
            ("v", batch["v"].clone(), true),
        ])
        .unwrap(),
    );
    let path = make_store(&session, folder.path(), "s", "").await;
    run(&session, "CREATE TABLE given (id BIGINT, year BIGINT, v DOUBLE[]) AS VALUES (1, 0, [1, 1]), (2, 0, [2, 2]), (3, 0, [3, 3]), (4, 0, [4, 4]), (5, 0, [1e300, 5]), (6, 0, [6]), (NULL, 0, [7, 7])").await;
    let before = files(path.as_ref()).len();
    let cases = [
        (
            "SELECT year, id, v FROM given LIMIT 1",
            "the columns are in another order",
        ),
        (
            "SELECT * FROM given LIMIT 5",
            "row 4 of 'the query' has the value 1e300",
        ),
        ("VALUES (1, 0, [1e300, 0.0])", "has the value 1e300"),
        (
            "SELECT * FROM given WHERE id = 6",
            "has 1 values in \"v\", but the store's rows have 2",
        ),
        (
            "SELECT * FROM given WHERE id IS NULL",
            "which is a NOT NULL column",
        ),
        ("SELECT id, v FROM given", "Column count doesn't match"),
    ];
    for (query, message) in cases {
        assert_fails(&session, &format!("INSERT INTO s {query}"), message).await;
        assert_eq!(
            (
                number(&session, "SELECT count(*) FROM s").await,
                files(path.as_ref()).len()
            ),
            (1, before)
        );
    }
    run(
        &session,
        "INSERT INTO s SELECT * FROM given LIMIT 2 OFFSET 2",
    )
    .await;
    run(
        &session,
        "INSERT INTO s (v, id) VALUES ([8, 8.5], 8), (NULL, 9)",
    )
    .await;
    assert_eq!(
        lines(&run(&session, "SELECT * FROM s").await),
        [
            "0 0 [0.0, 0.0]",
            "3 0 [3.0, 3.0]",
            "4 0 [4.0, 4.0]",
            "8 NULL [8.0, 8.5]",
            "9 NULL NULL"
        ]
    );
}

/// `tests/fixtures/README.md` says how the fixtures were made.
#[tokio::test]
async fn a_store_of_each_format_still_opens_joins_and_takes_changes() {
    assert_fixture_works("v1", 1, "rows.sql", "fixture_rows", 0.01).await;
    assert_fixture_works("v2", 2, "wide_rows.sql", "wide_rows", 0.75).await;
    assert_fixture_works(
        "v2-deletes",
        2,
        "rows.sql",
        "fixture_rows WHERE id % 5 > 0",
        0.01,
    )
    .await;
}

async fn assert_fixture_works(name: &str, version: i64, script: &str, rows: &str, threshold: f64) {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    for file in files(format!("tests/fixtures/{name}.vectors").as_ref()) {
        std::fs::copy(&file, folder.path().join(file.file_name().unwrap())).unwrap();
    }
    run(
        &session,
        &std::fs::read_to_string(format!("tests/fixtures/{script}")).unwrap(),
    )
    .await;
    run(
        &session,
        &format!(
            "CREATE EXTERNAL TABLE s STORED AS VECTORS LOCATION '{}'",
            folder.path().display()
        ),
    )
    .await;
    run(
        &session,
        &format!("CREATE TABLE t AS SELECT * FROM {rows} ORDER BY id"),
    )
    .await;
    let rows = lines(&run(&session, "SELECT * FROM t ORDER BY id").await);
    assert!(lines(&run(&session, "SELECT * FROM s").await) == rows);
    let join = |source: &str| {
        format!(
            "SELECT left_id, right_id, distance FROM vector_self_join('{source}', {threshold}, 1, 'cosine') WHERE left_id < right_id"
        )
    };
    let expected = sorted_lines(&session, &join("t")).await;
    assert!(!expected.is_empty() && sorted_lines(&session, &join("s")).await == expected);
    assert_eq!(
        number(&session, "INSERT INTO s SELECT * FROM t").await,
        rows.len() as i64
    );
    assert_eq!(
        number(
            &session,
            "SELECT format_version FROM vector_store_info('s')"
        )
        .await,
        version
    );
    assert_eq!(
        number(&session, "SELECT count(*) FROM s").await,
        2 * rows.len() as i64
    );
    assert_eq!(
        number(&session, &format!("DELETE FROM s LIMIT {}", rows.len())).await,
        rows.len() as i64
    );
    assert_eq!(
        number(
            &session,
            "SELECT format_version FROM vector_store_info('s')"
        )
        .await,
        2
    );
    assert!(sorted_lines(&session, &join("s")).await == expected);
}

#[tokio::test]
async fn wide_rows_go_by_sketches_with_their_columns_and_filters() {
    let (folder, mut rows) = (tempfile::tempdir().unwrap(), random_rows(30, 8000, 256));
    (0..400).for_each(|at| {
        rows[20 * at] = rows[20 * at + 7].iter().map(|value| value + 0.01).collect()
    });
    let session = bounded_session(8 << 20, folder.path());
    register(&session, "plain", table(vectors(&rows)));
    run(
        &session,
        "CREATE VIEW t AS SELECT *, 'row ' || id AS name FROM plain",
    )
    .await;
    make_store(&session, folder.path(), "s", "").await;
    run(&session, "SET vector_join.recall = 0.9").await;
    let joins = [
        (
            "SELECT left_id, right_name FROM vector_self_join('t', 1)",
            0..400,
        ),
        (
            "SELECT left_id, right_name FROM vector_self_join('s', 1) WHERE left_id >= 2000 AND right_id >= 2000",
            100..400,
        ),
        (
            "SELECT left_id, right_name FROM vector_join('t', 's', 1) WHERE left_id < 100 AND left_id < right_id",
            0..5,
        ),
        (
            "SELECT a.id, b.name FROM t a JOIN s b ON array_distance(a.v, b.v) < 1 AND a.id < b.id",
            0..400,
        ),
    ];
    for (join, planted) in joins {
        assert!(
            lines(&run(&session, &format!("EXPLAIN ANALYZE {join}")).await)
                .concat()
                .contains("path=sketches"),
            "{join}"
        );
        let all = format!(
            "SELECT 20 * value, 'row ' || (20 * value + 7) FROM range({}, {})",
            planted.start, planted.end
        );
        let (found, all) = (
            sorted_lines(&session, join).await,
            sorted_lines(&session, &all).await,
        );
        assert!(
            found.iter().all(|pair| all.contains(pair)) && 10 * found.len() >= 9 * all.len(),
            "{join}"
        );
    }
}
