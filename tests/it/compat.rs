//! One test for each thing that `src/sql/compat.rs` takes from DataFusion's wording, names or habits.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::scalar::ScalarValue;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::Tokenizer;
use datafusion_vector_join::frontend::{guarded, is_unfinished};

use crate::support::*;

#[tokio::test]
async fn a_sorts_merge_is_known_by_its_name() {
    let temp = tempfile::tempdir().unwrap();
    let session = bounded_session(4 << 20, temp.path());
    run(
        &session,
        "SET datafusion.execution.sort_spill_reservation_bytes = 3000000",
    )
    .await;
    assert_fails(
        &session,
        "SELECT * FROM range(9) ORDER BY value % 2",
        "a sort's merge needs more than its share",
    )
    .await;
}

#[test]
fn an_open_quote_or_comment_is_told_from_other_faults() {
    let unfinished = |text| {
        is_unfinished(
            &Tokenizer::new(&GenericDialect, text)
                .tokenize()
                .unwrap_err(),
        )
    };
    assert_eq!(
        ["'a", "\"a", "/* a", "$$a", "._a"].map(unfinished),
        [true, true, true, true, false]
    );
}

#[tokio::test]
async fn errors_get_their_hints_and_lose_the_rules_name() {
    let session = session();
    run(&session, "CREATE TABLE t (id INT, v FLOAT[])").await;
    assert_fails(
        &session,
        "INSERT INTO t SELECT v, id FROM t",
        "INSERT matches columns by position",
    )
    .await;
    assert_fails(
        &session,
        "INSERT INTO t SELECT * FROM vector_dedup('t', 1)",
        "SELECT * EXCLUDE (rowid",
    )
    .await;
    assert_fails(
        &session,
        "COPY t TO 'a.unknown'",
        "Name the format after the path",
    )
    .await;
    let error = try_run(&session, "COPY (SELECT {'a': 1} AS s) TO 'a.csv'")
        .await
        .unwrap_err();
    assert!(
        guarded::<()>("", async { Err(error) })
            .await
            .unwrap_err()
            .to_string()
            .starts_with("Error during planning: COPY: CSV cannot hold")
    );
}

#[tokio::test]
async fn only_the_built_in_distances_are_rewritten() {
    let session = session();
    run(
        &session,
        "CREATE TABLE t (v DOUBLE[]) AS VALUES ([1, 0]), ([0, 1])",
    )
    .await;
    let is_rewritten = async |bound: &str| {
        let plan = run(
            &session,
            &format!("EXPLAIN SELECT * FROM t a JOIN t b ON {bound}"),
        )
        .await;
        lines(&plan).concat().contains("VectorSimilarityJoinExec")
    };
    for bound in [
        "array_distance(a.v, b.v) < 1",
        "cosine_distance(a.v, b.v) < 1",
        "inner_product(a.v, b.v) > 1",
    ] {
        assert!(is_rewritten(bound).await, "{bound}");
    }
    let zero = std::sync::Arc::new(|_: &_| Ok(ColumnarValue::Scalar(ScalarValue::from(0.0))));
    let lists = vec![DataType::new_list(DataType::Float64, true); 2];
    session.register_udf(create_udf(
        "array_distance",
        lists,
        DataType::Float64,
        Volatility::Immutable,
        zero,
    ));
    assert!(!is_rewritten("array_distance(a.v, b.v) < 1").await);
}

#[tokio::test]
async fn a_source_may_ask_for_its_file_and_row() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    for name in ["a", "b"] {
        write_parquet(
            &folder.path().join(format!("{name}.parquet")),
            &table(vectors(&random_rows(62, 3, 2))),
            None,
        );
    }
    for call in ["input_file_name()", "file_row_index()"] {
        run(
            &session,
            &format!(
                "CREATE OR REPLACE VIEW t AS SELECT {call} AS x, id, v FROM '{}'",
                folder.path().display()
            ),
        )
        .await;
        let expected = sorted_lines(&session, "SELECT x, id FROM t").await;
        assert_eq!(
            sorted_lines(&session, "SELECT x, id FROM vector_groups('t', 0)").await,
            expected
        );
    }
}

#[tokio::test]
async fn a_prepared_join_is_rewritten_only_when_it_is_executed() {
    let session = session();
    register(&session, "b", table(vectors(&random_rows(63, 200, 2))));
    run(
        &session,
        "CREATE TABLE t AS SELECT *, to_timestamp(id * 20000000) AS ts FROM b",
    )
    .await;
    let sql = "SELECT a.id, b.id FROM t a LEFT JOIN t b ON array_distance(a.v, b.v) <= 0.1 AND a.ts < now()";
    run(&session, &format!("PREPARE p AS {sql}")).await;
    let plan = session
        .sql("EXECUTE p")
        .await
        .unwrap()
        .into_optimized_plan()
        .unwrap();
    assert!(plan.to_string().contains("vector_join#"), "{plan}");
    let found = sorted_lines(&session, "EXECUTE p").await;
    run(&session, "SET vector_join.rewrite = false").await;
    assert!(found.len() > 200 && found == sorted_lines(&session, sql).await);
}

#[tokio::test]
async fn subqueries_that_differ_only_in_their_tables_stay_apart() {
    let (session, rows) = (session(), random_rows(64, 1500, 2));
    register(&session, "b", table(vectors(&rows)));
    let expected = [format!(
        "{} {}",
        brute_force(&rows, 0.01).len(),
        brute_force(&rows, 0.02).len()
    )];
    for from in [
        "vector_self_join('b', ?)",
        "b x JOIN b y ON array_distance(x.v, y.v) <= ? AND x.id < y.id",
    ] {
        let [narrow, wide] = ["0.01", "0.02"].map(|threshold| from.replace('?', threshold));
        let sql = format!(
            "SELECT (SELECT count(*) FROM {narrow}) AS narrow, (SELECT count(*) FROM {wide}) AS wide"
        );
        assert_eq!(sorted_lines(&session, &sql).await, expected);
        run(&session, &format!("PREPARE p AS {sql}")).await;
        assert_eq!(sorted_lines(&session, "EXECUTE p").await, expected);
        run(&session, "DEALLOCATE p").await;
    }
}
