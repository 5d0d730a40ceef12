//! The keys of `within`, against a plain join on them, for every pair of types.

use crate::support::*;

const NUMBERS: &str =
    "0|1|-1|2024|16777216|16777217|9007199254740992|9007199254740993|18446744073709551615";
const DECIMALS: &str =
    "0|-0.0|0.1|1|2024|9007199254740992|9007199254740993|12345678901234567.01|12345678901234567.02";
const TEXTS: &str = "0|1|2024|02024";
const TIMES: &str =
    "2024-01-01T00:00:00|2024-01-01T01:00:00|2024-01-01T00:00:00.000001|2023-12-31T23:00:00";

/// Each type, and the text of values that are near each other in it, or in another.
const TYPES: [(&str, &str); 20] = [
    ("Int8", NUMBERS),
    ("Int32", NUMBERS),
    ("Int64", NUMBERS),
    ("UInt64", NUMBERS),
    ("Float32", DECIMALS),
    ("Float64", DECIMALS),
    ("Decimal128(20, 0)", NUMBERS),
    ("Decimal128(20, 2)", DECIMALS),
    ("Decimal128(22, 2)", DECIMALS),
    ("Boolean", "true|false"),
    ("Utf8", TEXTS),
    ("Utf8View", TEXTS),
    ("Dictionary(UInt16, Utf8)", TEXTS),
    ("Binary", TEXTS),
    ("Date32", "2024-01-01|2023-12-31"),
    ("Date64", "2024-01-01|2023-12-31"),
    ("Timestamp(s)", TIMES),
    ("Timestamp(ns)", TIMES),
    ("Timestamp(ns, \"+01:00\")", TIMES),
    ("Timestamp(ms, \"-05:00\")", TIMES),
];

/// Makes `t0`, `t1` and so on, with the keys `k` of each type, NULL among them. All vectors are equal.
fn register_types(sandbox: &Sandbox) {
    use arrow::array::{ArrayRef, RecordBatch, StringArray};

    for (number, (data_type, values)) in TYPES.iter().enumerate() {
        let texts: StringArray = values.split('|').map(Some).chain([None]).collect();
        let keys = arrow::compute::cast(&texts, &data_type.parse().unwrap()).unwrap();
        let rows = table(vectors(&vec![vec![1.0]; keys.len()]));
        let columns: [(&str, ArrayRef); 3] = [
            ("id", rows.column(0).clone()),
            ("k", keys),
            ("v", rows.column(1).clone()),
        ];
        register(
            &sandbox.session,
            &format!("t{number}"),
            RecordBatch::try_from_iter(columns).unwrap(),
        );
    }
}

#[tokio::test]
async fn two_sources_match_where_a_plain_join_does() {
    let sandbox = Sandbox::new();
    register_types(&sandbox);
    let mut compared = 0;
    for (left, right) in
        (0..TYPES.len()).flat_map(|left| (0..TYPES.len()).map(move |right| (left, right)))
    {
        let plain = format!(
            "SELECT a.id, b.id FROM t{left} a JOIN t{right} b ON a.k IS NOT DISTINCT FROM b.k ORDER BY 1, 2"
        );
        let ours = format!(
            "SELECT left_id, right_id FROM vector_join('t{left}', 't{right}', 0, within => 'k') ORDER BY 1, 2"
        );
        let types = format!("{} and {}", TYPES[left].0, TYPES[right].0);
        match (
            try_run(&sandbox.session, &ours).await,
            try_run(&sandbox.session, &plain).await,
        ) {
            (Ok(found), Ok(expected)) => {
                assert_eq!(lines(&found), lines(&expected), "{types}");
                compared += 1;
            }
            (Err(_), Err(_)) => {}
            (found, expected) => panic!(
                "{types}: {:?}, but a plain join gives {:?}",
                found.err(),
                expected.err()
            ),
        }
    }
    assert!(compared > 150, "{compared}");
}

#[tokio::test]
async fn one_source_has_the_groups_of_group_by() {
    let sandbox = Sandbox::new();
    register_types(&sandbox);
    sandbox
        .lines("CREATE TABLE t20 AS SELECT id, [k] AS k, v FROM t5")
        .await;
    for number in 0..=TYPES.len() {
        let ours = format!(
            "SELECT DISTINCT group_id FROM vector_groups('t{number}', 0, vector_column => 'v', within => 'k') ORDER BY 1"
        );
        let plain = format!(
            "SELECT min(id) FROM t{} GROUP BY k ORDER BY 1",
            if number == 20 { 5 } else { number }
        );
        assert_eq!(
            sandbox.lines(&ours).await,
            sandbox.lines(&plain).await,
            "table {number}"
        );
    }
}

#[tokio::test]
async fn a_corpus_of_floats_does_not_merge_the_integers_of_the_source() {
    let sandbox = Sandbox::new();
    sandbox.lines("CREATE TABLE t AS SELECT column1 AS k, [1.0] AS v FROM (VALUES (9007199254740992), (9007199254740993), (1))").await;
    sandbox
        .lines("CREATE TABLE corpus AS SELECT 1.0 AS k, [1.0] AS v")
        .await;
    let sql = "SELECT * EXCLUDE (v) FROM vector_dedup('t', 0, against => 'corpus', within => 'k')";
    let expected = [
        "0 9007199254740992 true NULL NULL NULL",
        "1 9007199254740993 true NULL NULL NULL",
        "2 1 false NULL 0.0 0",
    ];
    assert_eq!(sandbox.lines(sql).await, expected);
}

#[tokio::test]
async fn the_year_of_a_folder_compares_with_an_integer() {
    let sandbox = Sandbox::new();
    for year in [2023, 2024] {
        write_parquet(
            &sandbox.path(&format!("docs/year={year}/a.parquet")),
            &table(vectors(&[vec![1.0]])),
            None,
        );
    }
    let sql = "SELECT left_year, right_year FROM vector_join('@/docs', (SELECT 2024 AS year, [1.0] AS v), 0, within => 'year')";
    assert_eq!(sandbox.lines(sql).await, ["2024 2024"]);
}
