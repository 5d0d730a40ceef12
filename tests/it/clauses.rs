//! Each clause that the parser takes works or is refused, and a slip gets a message that says what was meant.

use crate::support::*;

async fn with_store() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox
        .lines("CREATE TABLE t AS SELECT value AS id, value / 2 AS parent, [value * 1.0, 0] AS v FROM range(6)")
        .await;
    sandbox.lines("COPY t TO '@/s.vectors'").await;
    sandbox
}

#[tokio::test]
async fn clauses_that_would_be_dropped_are_refused() {
    let sandbox = with_store().await;
    for (sql, clause) in [
        ("SELECT * FROM t TABLESAMPLE (10 PERCENT)", "TABLESAMPLE"),
        (
            "SELECT * FROM (SELECT * FROM t) TABLESAMPLE (10 PERCENT)",
            "TABLESAMPLE",
        ),
        (
            "SELECT * FROM vector_dedup((SELECT * FROM t TABLESAMPLE (1 ROWS)), 1)",
            "TABLESAMPLE",
        ),
        (
            "EXPLAIN COPY (SELECT * FROM vector_dedup('t', 1) SAMPLE 0.1) TO '@/a.csv'",
            "TABLESAMPLE",
        ),
        (
            "DELETE FROM '@/s.vectors' TABLESAMPLE (10 PERCENT)",
            "TABLESAMPLE",
        ),
        ("DELETE FROM '@/s.vectors' PARTITION (a)", "PARTITION"),
        ("SELECT * FROM range(3) WITH ORDINALITY", "WITH ORDINALITY"),
        ("SELECT * FROM t PREWHERE id = 1", "PREWHERE"),
        (
            "SELECT * FROM t START WITH id = 0 CONNECT BY parent = PRIOR id",
            "CONNECT BY",
        ),
        (
            "SELECT parent, count(*) FROM t GROUP BY parent WITH ROLLUP",
            "A modifier after GROUP BY",
        ),
        ("SELECT * ILIKE 'i%' FROM t", "ILIKE after *"),
        ("SELECT * FROM t FOR JSON AUTO", "FOR JSON, XML or BROWSE"),
        ("SELECT * FROM t FORMAT JSON", "FORMAT"),
        ("SELECT * FROM t SETTINGS a = 1", "SETTINGS"),
        (
            "SELECT id INTO u FROM t UNION SELECT 1",
            "INTO within a set operation",
        ),
        ("SELECT abs(id) FILTER (WHERE id > 1) FROM t", "FILTER"),
        ("SELECT abs(id) OVER () FROM t", "OVER"),
        ("SELECT abs(DISTINCT id) FROM t", "DISTINCT"),
        ("SELECT sum(0.5)(id) FROM t", "A second list of arguments"),
        (
            "UPDATE t JOIN t AS u ON false SET id = 0",
            "UPDATE of a join",
        ),
    ] {
        sandbox
            .fails(sql, &format!("{clause} is not supported"))
            .await;
    }
    sandbox
        .fails(
            "COPY t TO '@/a.parquet' STORED AS VECTOR",
            "there is no format VECTOR",
        )
        .await;
    assert_eq!(
        sandbox
            .lines("SELECT count(*) FROM '@/s.vectors' FOR UPDATE")
            .await,
        ["6"]
    );
}

#[tokio::test]
async fn a_delete_takes_an_alias() {
    for (condition, kept) in [
        (
            "NOT EXISTS (SELECT 1 FROM t k WHERE k.id = s.id AND k.id < 2)",
            &["0", "1"][..],
        ),
        ("S.id > 0 AND s.v[1] < 5", &["0", "5"]),
        // Within the subquery, the table's own name is another table.
        (
            "EXISTS (SELECT 1 FROM store WHERE store.parent = s.id)",
            &["3", "4", "5"],
        ),
        ("s.id IN (SELECT s.parent FROM t AS s)", &["3", "4", "5"]),
    ] {
        for target in ["store", "'@/s.vectors'"] {
            let sandbox = with_store().await;
            sandbox
                .lines("CREATE EXTERNAL TABLE store STORED AS VECTORS LOCATION '@/s.vectors'")
                .await;
            sandbox
                .lines(&format!("DELETE FROM {target} AS s WHERE {condition}"))
                .await;
            assert_eq!(
                sandbox.lines("SELECT id FROM store").await,
                kept,
                "{condition}"
            );
        }
    }
}

#[tokio::test]
async fn a_change_of_a_table_in_memory_never_takes_more_rows_than_it_names() {
    for (statement, changed) in [
        ("DELETE FROM t WHERE id IN (SELECT 1)", 1),
        (
            "DELETE FROM t WHERE EXISTS (SELECT 1 FROM range(2) r WHERE r.value = t.id)",
            2,
        ),
        ("DELETE FROM t WHERE id > (SELECT 3)", 2),
        ("DELETE FROM t LIMIT 1", 1),
        ("DELETE FROM t WHERE false", 0),
        ("DELETE FROM t AS s WHERE s.id = 1 AND s.id = 2", 0),
        ("DELETE FROM t AS s WHERE s.id = 1", 1),
        ("UPDATE t SET parent = NULL WHERE id IN (SELECT 1)", 1),
        ("UPDATE t SET parent = NULL WHERE 1 = 2", 0),
    ] {
        let sandbox = with_store().await;
        let changed = if try_run(&sandbox.session, statement).await.is_ok() {
            changed
        } else {
            0
        };
        assert_eq!(
            number(&sandbox.session, "SELECT count(parent) FROM t").await,
            6 - changed,
            "{statement}"
        );
    }
}

#[tokio::test]
async fn a_store_takes_vectors_that_are_text() {
    let sandbox = Sandbox::new();
    write_parquet(
        &sandbox.path("a.parquet"),
        &table(vectors(&[vec![0.0, 0.0]])),
        None,
    );
    sandbox.write("b.csv", "id,v\n1,\"[1, 2]\"\n2,[3 4]\n3,\n");
    sandbox
        .lines("COPY (SELECT * FROM '@/a.parquet') TO '@/s.vectors'")
        .await;
    sandbox
        .lines("INSERT INTO '@/s.vectors' SELECT * FROM '@/b.csv' ORDER BY id DESC")
        .await;
    sandbox
        .lines("INSERT INTO '@/s.vectors' (v, id) SELECT v, id + 3 FROM '@/b.csv' WHERE id = 1")
        .await;
    sandbox
        .lines("INSERT INTO '@/s.vectors' VALUES (5, '[5, 6]'), (6, '[NaN]')")
        .await;
    let expected = [
        "0 [0.0, 0.0]",
        "3 NULL",
        "2 [3.0, 4.0]",
        "1 [1.0, 2.0]",
        "4 [1.0, 2.0]",
        "5 [5.0, 6.0]",
        "6 NULL",
    ];
    assert_eq!(sandbox.lines("SELECT * FROM '@/s.vectors'").await, expected);
    sandbox
        .fails(
            "INSERT INTO '@/s.vectors' VALUES (7, '[5, x]')",
            "'x' is not a number",
        )
        .await;
}

#[tokio::test]
async fn an_infinite_vector_is_nobodys_nearest() {
    let sandbox = Sandbox::new();
    sandbox.lines("CREATE TABLE d AS SELECT column1 AS v FROM (VALUES ([CAST('inf' AS DOUBLE), 1]), ([1.0, 2]))").await;
    for rewrite in [true, false] {
        sandbox
            .lines(&format!("SET vector_join.rewrite = {rewrite}"))
            .await;
        for order in ["SIMILARITY inner_product", "DISTANCE array_distance"] {
            let sql = format!(
                "SELECT d.v FROM (SELECT [1.0, 1] AS v) q JOIN d EXACT NEAREST 2 BY {order}(q.v, d.v)"
            );
            assert_eq!(sandbox.lines(&sql).await, ["[1.0, 2.0]"], "{sql}");
        }
    }
}

#[tokio::test]
async fn any_function_warns_of_a_threshold_that_looks_like_a_similarity() {
    let sandbox = Sandbox::new();
    register(
        &sandbox.session,
        "t",
        table(vectors(&random_rows(1, 60, 3))),
    );
    for function in [
        "vector_self_join(",
        "vector_join('t', ",
        "vector_groups(",
        "vector_neighbor_count(",
    ] {
        sandbox
            .lines(&format!(
                "SELECT count(*) FROM {function}'t', 0.95, metric => 'cosine')"
            ))
            .await;
        sandbox.assert_warned(&["not a similarity", "use 0.05"]);
    }
}

#[tokio::test]
async fn slips_are_named() {
    let sandbox = with_store().await;
    sandbox
        .fails(
            "SELECT * FROM vector_dedupe('t', 1)",
            "Did you mean vector_dedup?",
        )
        .await;
    sandbox
        .fails(
            "SELECT * FROM self_join('t', 1)",
            "Did you mean vector_self_join?",
        )
        .await;
    for call in [
        "vector_dedup(SELECT * FROM t, 1)",
        "vector_dedup('t', 1, against => SELECT v FROM t)",
    ] {
        sandbox
            .fails(
                &format!("SELECT * FROM {call}"),
                "vector_dedup: a query as a source needs brackets",
            )
            .await;
    }
    for sources in [
        "'t', (SELECT [1.0, 2, 3])",
        "(SELECT [1.0, 2, 3]), '@/s.vectors'",
    ] {
        sandbox
            .fails(
                &format!("SELECT * FROM vector_join({sources}, 1)"),
                "The two sources differ",
            )
            .await;
    }
}

#[tokio::test]
async fn names_work_as_people_write_them() {
    let sandbox = Sandbox::new();
    sandbox.lines("CREATE TABLE t AS SELECT value AS \"Score\", [0.0] AS e, [value * 1.0] AS f FROM range(3)").await;
    assert_eq!(
        sandbox
            .lines("SELECT count(*) FROM vector_join('t', 't', 0.1, vector_column => 'e')")
            .await,
        ["9"]
    );
    let sql = "SELECT count(*) FROM vector_knn_join('t', 't', 3, threshold => 0, vector_column => 'e', right_vector_column => 'f')";
    assert_eq!(sandbox.lines(sql).await, ["3"]);
    for prefer in ["Score DESC", "abs(Score - 9)"] {
        let sql = format!(
            "SELECT rowid FROM vector_dedup('t', 0, vector_column => 'e', prefer => '{prefer}') WHERE keep"
        );
        assert_eq!(sandbox.lines(&sql).await, ["2"]);
    }
}
