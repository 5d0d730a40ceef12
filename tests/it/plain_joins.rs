//! Plain SQL joins, against DataFusion's nested loop.

use std::sync::Arc;

use arrow::array::{Int64Array, ListArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::support::*;

/// Small whole numbers, so that many distances tie with the thresholds, and some odd rows.
fn random_table(random: &mut StdRng, element: DataType) -> RecordBatch {
    let rows = random.random_range(0..25);
    let odd = [
        None,
        Some(f64::NAN),
        Some(-f64::NAN),
        Some(f64::INFINITY),
        Some(f64::NEG_INFINITY),
        Some(1e200),
        Some(1e-170),
        Some(0.1),
    ];
    let mut vector = |_| {
        let mut values: Vec<Option<f64>> = (0..2)
            .map(|_| Some(f64::from(random.random_range(-2..3))))
            .collect();
        if random.random_bool(0.15) {
            values = vec![*odd.choose(random).unwrap(), Some(0.0)];
        }
        random.random_bool(0.93).then_some(values)
    };
    let vectors = ListArray::from_iter_primitive::<Float64Type, _, _>(
        (0..rows).map(&mut vector).collect::<Vec<_>>(),
    );
    let keys: Int64Array = (0..rows)
        .map(|_| random.random_bool(0.8).then(|| random.random_range(0..3)))
        .collect();
    let base = table(cast(&vectors, &DataType::new_list(element, true)).unwrap());
    RecordBatch::try_from_iter_with_nullable([
        ("id", base["id"].clone(), false),
        ("k", Arc::new(keys) as _, true),
        ("v", base["v"].clone(), true),
    ])
    .unwrap()
}

async fn plan(session: &SessionContext, sql: &str) -> String {
    lines(&run(session, &format!("EXPLAIN {sql}")).await).concat()
}

/// Returns whether the query was rewritten, and its number of rows.
async fn compare(session: &SessionContext, sql: &str) -> (bool, usize) {
    run(session, "SET vector_join.rewrite = false").await;
    let expected = sorted_lines(session, sql).await;
    run(session, "SET vector_join.rewrite = true").await;
    assert_eq!(sorted_lines(session, sql).await, expected, "{sql}");
    (
        plan(session, sql)
            .await
            .contains("VectorSimilarityJoinExec"),
        expected.len(),
    )
}

#[tokio::test]
async fn random_joins_give_the_nested_loops_rows() {
    let (session, mut random) = (session(), StdRng::seed_from_u64(26));
    let bounds = [
        "array_distance(a.v, b.v) <= 1",
        "2 > list_distance(b.v, a.v)",
        "array_distance(a.v, b.v) < 0",
        "cosine_distance(a.v, b.v) <= 0",
        "cosine_distance(b.v, a.v) < 1",
        "1 - cosine_distance(a.v, b.v) >= 0.9",
        "inner_product(a.v, b.v) > 2",
        "4 <= dot_product(a.v, b.v)",
        "-inner_product(a.v, b.v) < 1",
        "array_distance(array_reverse(a.v), b.v) BETWEEN 0.5 AND 1",
    ];
    let extras = [
        "",
        "",
        " AND a.id < b.id",
        " AND a.id <> b.id",
        " AND a.k = b.k",
        " AND a.k IS NOT DISTINCT FROM b.k",
        " AND a.k > 0",
        " AND b.id % 2 = 0",
        " AND a.k + b.k > 1",
    ];
    let forms = [
        "SELECT * FROM x a JOIN {y} b ON {on}",
        "SELECT count(*) FROM x a, {y} b WHERE {on}",
        "SELECT a.id, b.id, b.v FROM x a LEFT JOIN {y} b ON {on}",
        "SELECT a.k, b.id FROM x a RIGHT JOIN {y} b ON {on}",
        "SELECT a.id, b.id FROM x a FULL JOIN {y} b ON {on}",
        "SELECT * FROM x a WHERE EXISTS (SELECT 1 FROM {y} b WHERE {on})",
        "SELECT id FROM x a WHERE NOT EXISTS (SELECT 1 FROM {y} b WHERE {on})",
        "SELECT b.id FROM x a RIGHT ANTI JOIN {y} b ON {on}",
    ];
    let (mut rewritten, mut rows) = (0, 0);
    for _ in 0..200 {
        for name in ["x", "y"] {
            let element = [DataType::Float32, DataType::Float64]
                .choose(&mut random)
                .unwrap()
                .clone();
            register(&session, name, random_table(&mut random, element));
        }
        let on = format!(
            "{}{}",
            bounds.choose(&mut random).unwrap(),
            extras.choose(&mut random).unwrap()
        );
        let outcome = compare(
            &session,
            &forms
                .choose(&mut random)
                .unwrap()
                .replace("{y}", ["x", "y"].choose(&mut random).unwrap())
                .replace("{on}", &on),
        )
        .await;
        (rewritten, rows) = (rewritten + usize::from(outcome.0), rows + outcome.1);
    }
    assert!(
        rewritten >= 185 && rows > 1000,
        "{rewritten} rewritten, {rows} rows"
    );
}

#[tokio::test]
async fn the_rule_sees_through_aliases_and_leaves_the_rest_alone() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    register(&session, "t", table(vectors(&random_rows(27, 60, 3))));
    let store = folder.path().join("s.vectors").display().to_string();
    run(&session, &format!("COPY t TO '{store}'")).await;
    run(
        &session,
        "CREATE VIEW scored AS SELECT a.id AS i, b.id AS j, array_distance(a.v, b.v) AS d FROM t a CROSS JOIN t b",
    )
    .await;
    let on_store = format!(
        "SELECT a.id, b.id FROM '{store}' a LEFT JOIN '{store}' b ON array_distance(a.v, b.v) < 0.4"
    );
    let cases = [
        ("SELECT * FROM scored WHERE d < 0.5", true),
        (
            "WITH c AS (SELECT id, v AS w FROM t) SELECT a.id, c.id FROM t a, c WHERE cosine_distance(a.v, w) < 0.1",
            true,
        ),
        (&on_store, true),
        ("SELECT * FROM scored WHERE d > 2", false),
        ("SELECT * FROM scored WHERE d < 0.5 OR i = j + 1", false),
        (
            "SELECT a.id, b.id FROM t a JOIN t b ON inner_product(a.v, b.v) < -1",
            false,
        ),
    ];
    for (sql, expected) in cases {
        let (rewritten, rows) = compare(&session, sql).await;
        assert!(
            rewritten == expected && rows > 0,
            "{}",
            plan(&session, sql).await
        );
    }
    assert!(plan(&session, &on_store).await.contains("source=a (store)"));
}

#[tokio::test]
async fn a_selective_key_goes_to_the_hash_join() {
    let session = session();
    register(&session, "t", table(vectors(&random_rows(28, 3000, 3))));
    let sql = |key: &str| {
        format!("SELECT a.id, b.id FROM t a JOIN t b ON {key} AND array_distance(a.v, b.v) < 0.5")
    };
    let (rewritten, rows) = compare(&session, &sql("a.id = b.id + 1")).await;
    assert!(!rewritten && rows > 0);
    assert!(
        plan(&session, &sql("a.id % 2 = b.id % 2"))
            .await
            .contains("VectorSimilarityJoinExec")
    );
}

#[tokio::test]
async fn filtered_parquet_can_be_a_side() {
    let (folder, session, rows) = (
        tempfile::tempdir().unwrap(),
        session(),
        random_rows(60, 200, 3),
    );
    let path = folder.path().join("t.parquet");
    write_parquet(&path, &table(vectors(&rows)), None);
    let sql = format!(
        "SELECT count(*) FROM '{0}' a JOIN '{0}' b ON array_distance(a.v, b.v) <= 0.4 WHERE a.id < 50 AND b.id >= 50",
        path.display()
    );
    assert_eq!(
        number(&session, &sql).await,
        brute_force_cross(&rows[..50], &rows[50..], 0.4).len() as i64
    );
}
