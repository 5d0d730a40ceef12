//! A long job can be estimated, and fails or warns before its heavy work.

use std::path::Path;

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_vector_join::{VectorJoinExt, enable_paths, memory_pool};
use rand::prelude::*;

use crate::command::{finish, vecjoin};
use crate::support::*;

const ROWS: usize = 200_000;

/// The whole numbers below `rows`, as points on a line.
fn line(rows: usize) -> Rows {
    (0..rows).map(|at| vec![at as f32, 0.0]).collect()
}

/// The lines of CSV that `--estimate` prints, without their headers.
fn estimates(folder: &Path, sql: &str) -> Vec<Vec<String>> {
    let arguments = ["--estimate", "-q", "--format", "csv", "-c", sql];
    let outcome = finish(vecjoin().current_dir(folder).args(arguments), b"");
    assert_eq!((outcome.status, &outcome.err[..]), (Some(0), ""), "{sql}");
    let mut reader = csv::ReaderBuilder::new();
    let reader = reader
        .has_headers(false)
        .from_reader(outcome.out.as_bytes());
    let lines = reader.into_deserialize::<Vec<String>>().map(Result::unwrap);
    lines.filter(|line| line[0] != "join").collect()
}

#[test]
fn the_pairs_are_estimated_for_any_kind_and_order_of_source() {
    let folder = tempfile::tempdir().unwrap();
    let mut rows = line(ROWS);
    write_parquet(
        &folder.path().join("sorted.parquet"),
        &table(vectors(&rows)),
        None,
    );
    rows.shuffle(&mut StdRng::seed_from_u64(1));
    write_parquet(
        &folder.path().join("mixed.parquet"),
        &table(vectors(&rows)),
        None,
    );
    let store = "COPY 'mixed.parquet' TO 'mixed.vectors' STORED AS VECTORS";
    let outcome = finish(
        vecjoin().current_dir(folder.path()).args(["-c", store]),
        b"",
    );
    assert_eq!(outcome.status, Some(0));

    for (call, rows, pairs) in [
        ("vector_self_join('mixed.parquet', 5.5)", ROWS, 5 * ROWS),
        ("vector_self_join('sorted.parquet', 5.5)", ROWS, 5 * ROWS),
        ("vector_dedup('mixed.vectors', 5.5)", ROWS, 5 * ROWS),
        (
            "vector_groups((SELECT * FROM 'mixed.parquet' WHERE id >= 0), 5.5)",
            ROWS,
            5 * ROWS,
        ),
        (
            "vector_join('sorted.parquet', 'mixed.parquet', 5.5)",
            2 * ROWS,
            11 * ROWS,
        ),
        ("vector_knn_self_join('mixed.parquet', 3)", ROWS, 3 * ROWS),
    ] {
        let [found] = &estimates(folder.path(), &format!("SELECT * FROM {call}"))[..] else {
            panic!("{call} is one join");
        };
        assert_eq!(found[1], rows.to_string(), "{call}");
        let ratio = found[3].parse::<f64>().unwrap() / pairs as f64;
        assert!((0.8..1.25).contains(&ratio), "{call}: {found:?}");
    }
}

#[test]
fn an_estimate_runs_no_statement_and_writes_no_file() {
    let folder = tempfile::tempdir().unwrap();
    write_parquet(
        &folder.path().join("t.parquet"),
        &table(vectors(&line(100))),
        None,
    );
    let found = estimates(
        folder.path(),
        "SET vector_join.seed = 3;
         CREATE TABLE few AS SELECT * FROM 't.parquet' WHERE id < 10;
         COPY few TO 's.vectors' STORED AS VECTORS;
         COPY (SELECT * FROM vector_self_join('few', 1)) TO 'pairs.parquet';
         SELECT * FROM vector_groups((SELECT * FROM vector_dedup('t.parquet', 2) WHERE keep), 3)",
    );
    let figures = Vec::from_iter(found.iter().map(|line| line[1..4].join(" ")));
    assert_eq!(figures, ["10 tiles 9", "100 tiles 197", "  "]);
    assert_eq!(files(folder.path()), [folder.path().join("t.parquet")]);
}

#[test]
fn an_estimate_names_a_similarity_and_a_file_that_it_has_not_written() {
    let folder = tempfile::tempdir().unwrap();
    write_parquet(
        &folder.path().join("t.parquet"),
        &table(vectors(&random_rows(1, 60, 3))),
        None,
    );
    let messages = |sql: &str| {
        let arguments = ["--estimate", "-q", "-c", sql];
        finish(vecjoin().current_dir(folder.path()).args(arguments), b"").err
    };
    let similarity = messages("SELECT * FROM vector_dedup('t.parquet', 0.95, metric => 'cosine')");
    assert!(similarity.contains("not a similarity"), "{similarity}");
    assert_eq!(
        messages("SELECT * FROM vector_dedup('t.parquet', 0.05, metric => 'cosine')"),
        ""
    );

    for target in ["s.vectors", "s.parquet"] {
        let unwritten = messages(&format!(
            "COPY 't.parquet' TO '{target}'; SELECT * FROM vector_dedup('{target}', 1)"
        ));
        assert!(
            unwritten.contains(&format!("skipped the COPY that writes '{target}'")),
            "{unwritten}"
        );
    }
}

#[test]
fn a_huge_answer_is_warned_of() {
    let folder = tempfile::tempdir().unwrap();
    write_parquet(
        &folder.path().join("t.parquet"),
        &table(vectors(&line(6000))),
        None,
    );
    let warning = |threshold: u32| {
        let sql = format!("SELECT * FROM vector_self_join('t.parquet', {threshold}) LIMIT 1");
        finish(
            vecjoin()
                .current_dir(folder.path())
                .args(["-q", "-c", &sql]),
            b"",
        )
        .err
    };
    assert_eq!(warning(100), "");
    let huge = warning(6000);
    assert!(
        huge.contains("about 1.8e7 pairs") && huge.contains("vector_threshold"),
        "{huge}"
    );
}

/// A session with 16 MB of memory, and so many bytes for temporary files.
fn session_with_disk(bytes: u64, folder: &Path) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(memory_pool(16 << 20))
        .with_temp_file_path(folder)
        .with_max_temp_directory_size(bytes);
    let config = SessionConfig::new().with_target_partitions(2);
    let session = SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap());
    enable_paths(session.with_vector_join())
}

#[tokio::test]
async fn temporary_files_take_little_more_than_the_rows_and_a_lack_of_space_shows_at_once() {
    let folder = tempfile::tempdir().unwrap();
    let rows = table(vectors(&random_rows(1, 300_000, 32)));
    let data_bytes = 300_000 * 32 * 4;
    let sql = "SELECT count(*) FROM vector_self_join('t', 0.5, 0.9)";

    let session = session_with_disk(data_bytes / 2, folder.path());
    register(&session, "t", rows.clone());
    // The rows take 38.9 MB, of which a few are written by then.
    assert_fails(&session, sql, "vector_self_join: this needs about 3").await;

    if cfg!(target_os = "linux") {
        let session = session_with_disk(data_bytes * 3 / 2, folder.path());
        register(&session, "t", rows);
        assert_eq!(number(&session, sql).await, 0);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn too_many_rows_for_a_per_row_function_are_refused_before_any_is_read() {
    let sandbox = Sandbox::new();
    let rows: u64 = 5_000_000_000;
    let header = npy("|u1", "False", &format!("{rows}, 2"), &[]);
    sandbox.write("many.npy", &header);
    // The file is one large hole, which takes no space.
    let file = std::fs::File::options()
        .write(true)
        .open(sandbox.path("many.npy"));
    file.unwrap()
        .set_len(header.len() as u64 + 2 * rows)
        .unwrap();
    let sql = "SELECT count(*) FROM vector_dedup('@/many.npy', 1)";
    sandbox.fails(sql, "the source has 5000000000 rows").await;
}
