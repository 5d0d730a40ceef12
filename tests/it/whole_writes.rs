//! A write appears whole or not at all, wherever it fails.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::TryStreamExt;
use object_store::ObjectStore;
use object_store::memory::InMemory;

use crate::support::*;

const BATCHES: usize = 4;
const BATCH_ROWS: usize = 500;
const ENDINGS: [&str; 9] = [
    "parquet",
    "csv",
    "csv.gz",
    "jsonl",
    "arrow",
    "arrows",
    "arrow.zst",
    "npy",
    "vectors",
];

/// With a writer's buffer so small that each file is written in several parts.
async fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox
        .lines(&format!(
            "SET datafusion.execution.batch_size = {BATCH_ROWS}"
        ))
        .await;
    sandbox
        .lines("SET datafusion.execution.target_partitions = 1")
        .await;
    sandbox
        .lines("SET datafusion.execution.objectstore_writer_buffer_size = 2000")
        .await;
    sandbox
}

/// A query that fails in the middle of this batch. Past the last batch, it does not fail.
fn failing_at(batch: usize, with_kind: bool) -> String {
    let row = batch * BATCH_ROWS + BATCH_ROWS / 2;
    let kind = if with_kind { "value % 3 AS kind, " } else { "" };
    format!(
        "SELECT {kind}[value * 1.0, 1 / (value - {row})] AS v FROM range({})",
        BATCHES * BATCH_ROWS
    )
}

/// Every file and folder below, hidden or not, with the bytes of each file.
fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut all = BTreeMap::new();
    for path in folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path.is_dir() {
            all.extend(contents(&path));
        }
        all.insert(path.clone(), std::fs::read(path).unwrap_or_default());
    }
    all
}

/// Has `statement`, in which `?` stands for the rows, fail at each batch. Nothing may change.
async fn assert_failures_leave_nothing(sandbox: &Sandbox, statement: &str, with_kind: bool) {
    let before = contents(sandbox.folder.path());
    for batch in 0..BATCHES {
        sandbox
            .fails(
                &statement.replace('?', &failing_at(batch, with_kind)),
                "Divide by zero",
            )
            .await;
        assert!(
            contents(sandbox.folder.path()) == before,
            "{statement}, failing at batch {batch}"
        );
    }
}

#[tokio::test]
async fn a_failed_copy_leaves_the_old_file_or_none() {
    let sandbox = sandbox().await;
    for ending in ENDINGS {
        let copy = format!("COPY (?) TO '@/new/a.{ending}'");
        assert_failures_leave_nothing(&sandbox, &copy, false).await;
        sandbox
            .lines(&copy.replace('?', &failing_at(BATCHES, false)))
            .await;
        assert_eq!(
            sandbox
                .lines(&format!("SELECT count(*) FROM '@/new/a.{ending}'"))
                .await,
            ["2000"],
            "{ending}"
        );
        let again = if ending == "vectors" {
            "INSERT OVERWRITE '@/new/a.vectors' ?"
        } else {
            &copy
        };
        assert_failures_leave_nothing(&sandbox, again, false).await;
    }
}

#[tokio::test]
async fn a_failed_copy_adds_nothing_to_a_folder() {
    let sandbox = sandbox().await;
    for format in ["PARQUET", "CSV", "JSON", "ARROW"] {
        for (name, partitions) in [("plain", ""), ("parts", "PARTITIONED BY (kind)")] {
            let copy = format!("COPY (?) TO '@/{name}-{format}/' STORED AS {format} {partitions}");
            for rows in ["2000", "4000"] {
                assert_failures_leave_nothing(&sandbox, &copy, true).await;
                sandbox
                    .lines(&copy.replace('?', &failing_at(BATCHES, true)))
                    .await;
                assert_eq!(
                    sandbox
                        .lines(&format!("SELECT count(kind) FROM '@/{name}-{format}'"))
                        .await,
                    [rows]
                );
            }
        }
    }
    assert_failures_leave_nothing(&sandbox, "INSERT INTO '@/plain-PARQUET/' ?", true).await;
}

#[tokio::test]
async fn a_failed_copy_changes_no_object() {
    let (sandbox, store) = (sandbox().await, Arc::new(InMemory::new()));
    sandbox
        .session
        .register_object_store(&"memory://bucket".parse().unwrap(), store.clone());
    let objects = async || store.list(None).try_collect::<Vec<_>>().await.unwrap();
    for (target, with_kind) in [
        ("a.parquet'", false),
        ("a.csv'", false),
        ("a.json'", false),
        ("a.arrow'", false),
        ("plain/' STORED AS PARQUET", true),
        ("parts/' STORED AS CSV PARTITIONED BY (kind)", true),
    ] {
        for _ in 0..2 {
            let before = objects().await;
            for batch in 0..BATCHES {
                let copy = format!(
                    "COPY ({}) TO 'memory://bucket/{target}",
                    failing_at(batch, with_kind)
                );
                sandbox.fails(&copy, "Divide by zero").await;
                assert_eq!(objects().await, before, "{copy}");
            }
            sandbox
                .lines(&format!(
                    "COPY ({}) TO 'memory://bucket/{target}",
                    failing_at(BATCHES, with_kind)
                ))
                .await;
            assert_ne!(objects().await, before);
        }
    }
}

#[tokio::test]
async fn a_source_that_is_also_the_target_outlasts_a_failure() {
    let sandbox = Sandbox::new();
    sandbox
        .lines("COPY (SELECT 'no vector' AS text, [1.0] AS v) TO '@/a.parquet'")
        .await;
    let before = contents(sandbox.folder.path());
    let copy = "COPY (SELECT * FROM vector_dedup('@/a.parquet', 0.1, vector_column => 'text')) TO '@/a.parquet'";
    sandbox.fails(copy, "row 0 of").await;
    assert!(contents(sandbox.folder.path()) == before);
}

#[tokio::test]
async fn a_null_partition_is_neither_empty_nor_zero() {
    let sandbox = Sandbox::new();
    sandbox
        .lines("CREATE TABLE t (id INT, kind TEXT, n DOUBLE) AS VALUES (1, 'en', 0), (2, '', 1.5), (3, NULL, NULL)")
        .await;
    let keeping = "OPTIONS ('execution.keep_partition_by_columns' 'true')";
    for (name, how) in [
        ("a", "PARQUET"),
        ("b", "CSV"),
        ("c", &format!("PARQUET {keeping}")),
    ] {
        sandbox
            .lines(&format!(
                "COPY t TO '@/{name}' PARTITIONED BY (kind, n) STORED AS {how}"
            ))
            .await;
        let sql = format!("SELECT id, kind, CAST(n AS DOUBLE) FROM '@/{name}' ORDER BY id");
        assert_eq!(
            sandbox.lines(&sql).await,
            ["1 en 0.0", "2  1.5", "3 NULL NULL"],
            "{how}"
        );
        for folder in [
            "kind=en/n=0",
            "kind=/n=1.5",
            "kind=__HIVE_DEFAULT_PARTITION__/n=__HIVE_DEFAULT_PARTITION__",
        ] {
            assert!(
                sandbox.folder.path().join(name).join(folder).is_dir(),
                "{folder}"
            );
        }
    }
    sandbox
        .lines("INSERT INTO '@/a/' VALUES (4, NULL, '7')")
        .await;
    assert_eq!(
        sandbox
            .lines("SELECT id FROM '@/a' WHERE kind IS NULL ORDER BY id")
            .await,
        ["3", "4"]
    );
}

/// The store in memory stands for S3, and its parts are tiny.
#[tokio::test]
async fn a_file_of_more_than_ten_thousand_buffers_has_fewer_parts() {
    let (sandbox, store) = (sandbox().await, Arc::new(InMemory::new()));
    sandbox
        .session
        .register_object_store(&"memory://bucket".parse().unwrap(), store.clone());
    sandbox
        .lines("SET datafusion.execution.objectstore_writer_buffer_size = 16")
        .await;
    sandbox
        .lines("COPY (SELECT value FROM range(60000)) TO 'memory://bucket/a.csv'")
        .await;
    let sql = "SELECT count(*), sum(value) FROM 'memory://bucket/a.csv'";
    assert_eq!(sandbox.lines(sql).await, ["60000 1799970000"]);
}
