//! Whole statements under a limit of 64 MB, with the peak that the system saw.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion_vector_join::frontend::cgroup_limit;
use rand::distr::{Alphanumeric, SampleString};
use rand::prelude::*;

use crate::command::{finish, vecjoin};
use crate::support::*;

/// The limit, and what the process may take beyond it.
const MOST_MB: usize = 64 + 150;

/// The value that the statement gives.
fn within_limit(folder: &Path, sql: &str) -> String {
    let mut command = vecjoin();
    command
        .current_dir(folder)
        .args(["-q", "-m", "64m", "--format", "csv", "-c", sql]);
    let mut child = command
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let (status, mut peak) = (format!("/proc/{}/status", child.id()), 0);
    while child.try_wait().unwrap().is_none() {
        let text = std::fs::read_to_string(&status).unwrap_or_default();
        let kilobytes = text.lines().find_map(|line| {
            line.strip_prefix("VmHWM:")?
                .split_whitespace()
                .next()?
                .parse()
                .ok()
        });
        peak = kilobytes.unwrap_or(peak);
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    let output = child.wait_with_output().unwrap();
    // Code that is not optimised takes far more room.
    let code = if cfg!(debug_assertions) { 100 } else { 0 };
    assert!(
        output.status.success() && (1..=(MOST_MB + code) << 10).contains(&peak),
        "{sql}: {peak} KB"
    );
    String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .last()
        .unwrap()
        .to_owned()
}

/// Rows 2n and 2n + 1 are at distance 1, and far from the others.
fn write_twins(path: &Path, texts: StringArray) {
    let rows: Rows = (0..arrow::array::Array::len(&texts))
        .map(|row| vec![(row / 2 * 5 + row % 2) as f32, 0.0])
        .collect();
    let base = table(vectors(&rows));
    let columns: [(&str, ArrayRef); 3] = [
        ("id", base["id"].clone()),
        ("text", Arc::new(texts)),
        ("v", base["v"].clone()),
    ];
    write_parquet(path, &RecordBatch::try_from_iter(columns).unwrap(), None);
}

#[test]
fn sorts_windows_and_aggregates_of_text_spill_and_finish() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    for len in [200, 2000] {
        let pool = Alphanumeric.sample_string(&mut random, 100_000 + len);
        write_twins(
            &folder.path().join("t.parquet"),
            (0..100_000)
                .map(|row| Some(&pool[row..row + len]))
                .collect(),
        );
        let join = "vector_self_join('t.parquet', 1)";
        for query in [
            format!("SELECT * FROM {join} ORDER BY distance"),
            format!(
                "SELECT * FROM {join} QUALIFY row_number() OVER (PARTITION BY left_id ORDER BY distance) = 1"
            ),
            format!("SELECT DISTINCT ON (left_id) * FROM {join}"),
            format!("SELECT left_text, min(right_text) AS other FROM {join} GROUP BY left_text"),
        ] {
            assert_eq!(
                within_limit(folder.path(), &format!("COPY ({query}) TO 'out.arrow'")),
                "50000"
            );
        }
        let preferred = |row: usize| row + usize::from(pool[row + 1..][..len] < pool[row..][..len]);
        let kept = "SELECT sum(id) FROM vector_dedup('t.parquet', 1, prefer => 'text') WHERE keep";
        assert_eq!(
            within_limit(folder.path(), kept),
            (0..100_000)
                .step_by(2)
                .map(preferred)
                .sum::<usize>()
                .to_string()
        );
    }
}

#[test]
fn a_batch_is_sized_by_its_decoded_bytes() {
    let (folder, text) = (tempfile::tempdir().unwrap(), "x".repeat(60_000));
    write_twins(
        &folder.path().join("t.parquet"),
        (0..8000).map(|_| Some(&text)).collect(),
    );
    let sql = "SELECT sum(octet_length(text)) FROM vector_dedup('t.parquet', 1) WHERE keep";
    assert_eq!(
        within_limit(folder.path(), sql),
        (4000 * 60_000).to_string()
    );
}

#[test]
fn a_limit_that_cannot_suffice_gives_two_lines() {
    let sql = "SELECT array_agg(repeat('x', 5000) || left_rowid) FROM vector_self_join((SELECT [value] FROM range(9000)), 1)";
    let outcome = finish(vecjoin().args(["-m", "16m", "-c", sql]), b"");
    assert!(
        outcome.err.lines().count() == 2 && outcome.err.contains("Raise it (--memory-limit"),
        "{}",
        outcome.err
    );
}

#[test]
fn the_lowest_limit_of_nested_control_groups_counts() {
    let sandbox = Sandbox::new();
    sandbox.write("slice/memory.max", "3000\n");
    sandbox.write("slice/job/memory.max", "max\n");
    sandbox.write("slice/job/step/memory.high", "5000\n");
    sandbox.write("memory/slurm/memory.limit_in_bytes", "2000\n");
    let limit = |groups| cgroup_limit(groups, sandbox.folder.path());
    assert_eq!(limit("0::/slice/job/step\n"), Some(3000));
    assert_eq!(limit("5:cpu:/slice\n4:memory:/slurm/job\n"), Some(2000));
    assert_eq!(limit("0::/\n"), None);
}
