//! `DELETE` and `INSERT OVERWRITE`, in folders and on object storage. The model is a plain table.

use std::sync::Arc;

use datafusion::physical_plan::collect;
use object_store::memory::InMemory;
use parquet::file::properties::WriterProperties;
use rand::prelude::*;

use crate::support::*;

const PLACES: [&str; 2] = ["@/s.vectors", "memory://bucket/a folder/s.vectors"];

/// With a store `s` at `place`, and the same rows in the table `model`.
async fn store_at(place: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.session.register_object_store(
        &"memory://bucket".parse().unwrap(),
        Arc::new(InMemory::new()),
    );
    register(
        &sandbox.session,
        "plain",
        table(vectors(&random_rows(70, 900, 3))),
    );
    for statement in [
        "CREATE VIEW t AS SELECT id, nullif(id % 7, 3) AS day, CASE WHEN id % 50 > 0 THEN v END AS v FROM plain",
        "CREATE TABLE takedowns (id BIGINT) AS VALUES (5), (77), (77), (600), (NULL), (-1)",
        "CREATE TABLE model AS SELECT * FROM t",
        &format!(
            "COPY t TO '{place}' STORED AS VECTORS OPTIONS ('vectors.sort_by' 'day', 'vectors.buckets' '9')"
        ),
        &format!("CREATE EXTERNAL TABLE s STORED AS VECTORS LOCATION '{place}'"),
    ] {
        sandbox.lines(statement).await;
    }
    sandbox
}

/// Gives the model the rows of `query`, in its order.
async fn remodel(sandbox: &Sandbox, query: &str) {
    let batches = run(&sandbox.session, query).await;
    let schema = sandbox
        .session
        .table("t")
        .await
        .unwrap()
        .schema()
        .inner()
        .clone();
    register(
        &sandbox.session,
        "model",
        arrow::compute::concat_batches(&schema, &batches).unwrap(),
    );
}

async fn assert_like_model(sandbox: &Sandbox, queries: &[&str]) {
    for query in queries {
        let [found, expected] = ["s", "model"].map(|name| query.replace('?', name));
        assert!(
            sandbox.lines(&found).await == sandbox.lines(&expected).await,
            "{found}"
        );
    }
}

#[tokio::test]
async fn a_delete_takes_the_rows_that_its_condition_selects() {
    let conditions = [
        "id = 3",
        "id < 0",
        "false",
        "NULL",
        "day = 2 AND id > 700",
        "id IN (SELECT id FROM takedowns)",
        "id NOT IN (SELECT id FROM takedowns)",
        "id > 880 AND id NOT IN (SELECT id FROM takedowns WHERE id IS NOT NULL)",
        "EXISTS (SELECT 1 FROM takedowns d WHERE d.id + 1 = s.id)",
        "id % 100 = 9 AND NOT EXISTS (SELECT 1 FROM takedowns d WHERE d.id + 4 = s.id)",
        "id = 20 OR id + 2 IN (SELECT id FROM takedowns)",
        "id = (SELECT max(id) FROM s)",
        "id = (SELECT min(o.id) FROM s o WHERE o.day = s.day)",
        "id IN (SELECT id FROM s WHERE day IS NULL AND id < 200)",
        "v IS NULL AND id < 400",
        "v[1] > 0.9",
        "id IN (SELECT id FROM vector_dedup('s', 0.1) WHERE NOT keep)",
        "EXISTS (SELECT 1 FROM plain p WHERE p.id < 3 AND array_distance(p.v, s.v) < 0.3)",
    ];
    for place in PLACES {
        let sandbox = store_at(place).await;
        let mut deleted = 0;
        for (number, condition) in conditions.into_iter().enumerate() {
            let selected = format!(
                "SELECT id FROM model s WHERE {}",
                condition.replace("FROM s", "FROM model")
            );
            let count = sandbox.lines(&selected).await.len();
            remodel(
                &sandbox,
                &format!("SELECT * FROM model WHERE id NOT IN ({selected}) ORDER BY id"),
            )
            .await;
            let delete = format!("DELETE FROM s WHERE {condition}");
            if number % 2 == place.len() % 2 {
                sandbox
                    .lines(&format!("PREPARE p{number} AS {delete}"))
                    .await;
                assert_eq!(
                    sandbox.lines(&format!("EXECUTE p{number}")).await,
                    [count.to_string()],
                    "{delete}"
                );
            } else {
                assert_eq!(
                    sandbox.lines(&delete).await,
                    [count.to_string()],
                    "{delete}"
                );
            }
            assert!(
                sandbox.lines("SELECT * FROM s").await
                    == sandbox.lines("SELECT * FROM model").await,
                "{delete}"
            );
            deleted += count;
        }
        let info = sandbox
            .lines("SELECT rows, deleted_rows FROM vector_store_info('s')")
            .await;
        assert!((100..800).contains(&deleted) && info == [format!("{} {deleted}", 900 - deleted)]);
    }
}

#[tokio::test]
async fn a_delete_of_some_or_all_rows_and_an_update() {
    let sandbox = store_at(PLACES[0]).await;
    sandbox.fails("UPDATE s SET day = 1", "UPDATE").await;
    sandbox
        .fails("DELETE FROM s WHERE 1 / (id - 800) > 5", "ivide by zero")
        .await;
    assert_eq!(
        sandbox.lines("DELETE FROM s WHERE id > 1 LIMIT 2").await,
        ["2"]
    );
    assert_eq!(
        sandbox
            .lines("DELETE FROM '@/s.vectors' WHERE id = 4")
            .await,
        ["1"]
    );
    assert_eq!(
        sandbox.lines("SELECT id FROM s LIMIT 4").await,
        ["0", "1", "5", "6"]
    );
    for (statement, count) in [("DELETE FROM s", "897"), ("TRUNCATE TABLE s", "900")] {
        assert_eq!(sandbox.lines(statement).await, [count]);
        assert_eq!(
            sandbox
                .lines("SELECT count(*) FROM vector_self_join('s', 9)")
                .await,
            ["0"]
        );
        sandbox.lines("INSERT INTO s SELECT * FROM t").await;
        assert_like_model(&sandbox, &["SELECT * FROM ?"]).await;
    }
}

#[tokio::test]
async fn after_any_changes_every_function_sees_the_table_of_the_remaining_rows() {
    let queries = [
        "SELECT * FROM ?",
        "SELECT count(*), count(v) FROM ?",
        "SELECT * FROM vector_self_join('?', 0.15) ORDER BY left_rowid, right_rowid",
        "SELECT * FROM vector_join('plain', '?', 0.1) WHERE right_day BETWEEN 2 AND 4 AND right_rowid % 2 = 0 ORDER BY left_rowid, right_rowid",
        "SELECT * FROM vector_knn_self_join('?', 2) ORDER BY left_rowid, rank",
        "SELECT * FROM vector_dedup('?', 0.2, within => 'day') ORDER BY rowid",
        "SELECT * FROM vector_dedup('plain', 0.1, against => '?') ORDER BY rowid",
        "SELECT * FROM vector_groups('?', 0.1) ORDER BY rowid",
    ];
    let mut random = StdRng::seed_from_u64(71);
    for place in PLACES {
        let sandbox = store_at(place).await;
        for step in 1..9 {
            let some = format!("id % {} = 1", random.random_range(2..9));
            let more = format!("SELECT id + {step}000 AS id, day, v FROM t WHERE {some}");
            let (change, rows) = match step % 4 {
                0 => (
                    "INSERT OVERWRITE s SELECT * FROM s WHERE id > 9".into(),
                    "WHERE id > 9".into(),
                ),
                2 => (format!("INSERT INTO s {more}"), format!("UNION ALL {more}")),
                _ => (
                    format!("DELETE FROM s WHERE {some}"),
                    format!("WHERE NOT {some}"),
                ),
            };
            sandbox.lines(&change).await;
            remodel(&sandbox, &format!("SELECT * FROM model {rows} ORDER BY id")).await;
            assert_like_model(&sandbox, &queries).await;
        }
        sandbox
            .lines("INSERT OVERWRITE s SELECT * FROM s ORDER BY id DESC")
            .await;
        remodel(&sandbox, "SELECT * FROM model ORDER BY id DESC").await;
        assert_like_model(&sandbox, &queries).await;
        let info = sandbox
            .lines("SELECT sort_by, buckets, segments, deleted_rows FROM vector_store_info('s')")
            .await;
        assert_eq!(info, ["day 9 1 0"]);
    }
}

#[tokio::test]
async fn a_planned_statement_keeps_its_rows_and_drops_no_others() {
    for place in PLACES {
        let sandbox = store_at(place).await;
        let plan = async |sql: &str| {
            sandbox
                .session
                .sql(sql)
                .await
                .unwrap()
                .create_physical_plan()
                .await
                .unwrap()
        };
        let finish = async |plan| collect(plan, sandbox.session.task_ctx()).await;
        let scan = plan("SELECT * FROM s").await;
        let overwrite = plan("INSERT OVERWRITE s SELECT * FROM s").await;
        let (first, second) = (
            plan("DELETE FROM s WHERE id < 10").await,
            plan("DELETE FROM s WHERE id = 20").await,
        );
        sandbox
            .lines("INSERT INTO s SELECT * FROM t WHERE id = 1")
            .await;
        assert_eq!(lines(&finish(first).await.unwrap()), ["10"]);
        for late in [overwrite, second] {
            let error = finish(late).await.unwrap_err().to_string();
            assert!(error.contains("again"), "{error}");
        }
        assert_eq!(
            sandbox.lines("SELECT count(*), min(id) FROM s").await,
            ["891 1"]
        );
        sandbox
            .lines("INSERT OVERWRITE s SELECT * FROM t LIMIT 1")
            .await;
        sandbox.lines("DELETE FROM s").await;
        assert!(lines(&finish(scan).await.unwrap()) == sandbox.lines("SELECT * FROM model").await);
    }
}

#[tokio::test]
async fn a_reader_older_than_the_grace_period_is_told_so() {
    let sandbox = store_at(PLACES[1]).await;
    sandbox
        .fails("SET vector_join.grace_period = 'soon'", "such as")
        .await;
    sandbox.lines("SET vector_join.grace_period = '0s'").await;
    let scan = sandbox
        .session
        .sql("SELECT * FROM s")
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    sandbox.lines("INSERT OVERWRITE s SELECT * FROM s").await;
    let error = collect(scan, sandbox.session.task_ctx())
        .await
        .unwrap_err()
        .to_string();
    assert!(error.contains("grace_period"), "{error}");
    assert_like_model(&sandbox, &["SELECT * FROM ?"]).await;
}

#[tokio::test]
async fn parquet_on_object_storage_has_the_rowids_of_local_files() {
    use object_store::ObjectStoreExt;

    let (sandbox, bucket) = (Sandbox::new(), Arc::new(InMemory::new()));
    sandbox
        .session
        .register_object_store(&"memory://bucket".parse().unwrap(), bucket.clone());
    for (seed, name) in [
        (1, "part-10.parquet"),
        (2, "part-2.parquet"),
        (3, "deep/part-1.parquet"),
    ] {
        let properties = WriterProperties::builder()
            .set_max_row_group_row_count(Some(300))
            .build();
        write_parquet(
            &sandbox.path(name),
            &table(vectors(&random_rows(seed, 1000, 3))),
            Some(properties),
        );
        let bytes = std::fs::read(sandbox.path(name)).unwrap();
        bucket
            .put(&format!("docs/{name}").into(), bytes.into())
            .await
            .unwrap();
    }
    for path in ["/", "/*.parquet", "/part-2.parquet"] {
        let [local, remote] = ["@", "memory://bucket/docs"].map(|root| {
            format!("SELECT * FROM vector_self_join('{root}{path}', 0.05) ORDER BY left_rowid, right_rowid")
        });
        let expected = sandbox.lines(&local).await;
        assert!(
            !expected.is_empty() && sandbox.lines(&remote).await == expected,
            "{path}"
        );
    }
}
