//! Builds and appends that are killed, or run out of disk.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use super::support::*;
use crate::engine::*;

const ROWS: usize = 12_000;
const STORE_VARIABLE: &str = "DURABILITY_TEST_STORE";

fn rows() -> Rows {
    uniform(25, ROWS, 64)
}

/// Runs `test` again in a process of its own, which only writes to `store`. No file may grow past `blocks` of 512 bytes.
fn writer(test: &str, store: &Path, temp: &Path, blocks: &str) -> Command {
    let mut command = Command::new("sh");
    command
        .args(["-c", "trap '' XFSZ; ulimit -f $0; exec \"$@\"", blocks])
        .arg(std::env::current_exe().unwrap());
    command
        .args([test, "--nocapture"])
        .env(STORE_VARIABLE, store)
        .env("TMPDIR", temp)
        .stdout(Stdio::null());
    command
}

/// In a process that [`writer`] started: writes, and exits.
fn act_as_writer(budget: usize) {
    if let Some(store) = std::env::var_os(STORE_VARIABLE) {
        let outcome =
            Data::of(&rows()).write(&Job::for_test(budget, 2), store.as_ref(), Metric::L2, None);
        std::process::exit(
            outcome
                .inspect_err(|error| eprintln!("{error}"))
                .is_err()
                .into(),
        );
    }
}

/// How many times the store holds the rows. It must hold them whole.
fn copies(store: &Path) -> usize {
    if !store.exists() {
        return 0;
    }
    let (stored, one) = (
        Data::of_store(store)
            .unwrap()
            .read(&Job::for_test(64 << 20, 2))
            .unwrap(),
        batch(&rows()),
    );
    assert!(
        (0..stored.num_rows())
            .step_by(ROWS)
            .all(|start| stored.slice(start, ROWS) == one)
    );
    stored.num_rows() / ROWS
}

#[test]
fn a_kill_at_any_moment_leaves_the_old_store_or_the_new() {
    act_as_writer(5 << 20);
    let (folder, temp) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let store = &folder.path().join("s");
    let start = || {
        writer("a_kill_at_any_moment", store, temp.path(), "unlimited")
            .spawn()
            .unwrap()
    };
    for before in [0, 1] {
        let reset = || {
            if copies(store) > before {
                std::fs::remove_dir_all(store).unwrap();
                assert!(before == 0 || start().wait().unwrap().success());
            }
        };
        // The time only spreads the kills over the run, most of them near its end. No assertion depends on it.
        let started = Instant::now();
        assert!(start().wait().unwrap().success());
        let whole_run = started.elapsed();
        for moment in 1..=20 {
            reset();
            let mut child = start();
            std::thread::sleep(whole_run.mul_f64((f64::from(moment) / 19.0).sqrt()));
            child.kill().unwrap();
            let (finished, now) = (child.wait().unwrap().success(), copies(store));
            assert!(now == before + 1 || (now == before && !finished));
        }
        reset();
        assert!(start().wait().unwrap().success());
        // The manifest, the lock, the layout and the segments: the next write clears what a kill left.
        assert_eq!(files(store).len(), 4 + before);
    }
}

#[test]
fn failing_writes_leave_nothing_behind() {
    act_as_writer(256 << 20);
    let folder = tempfile::tempdir().unwrap();
    let store = &folder.path().join("s");
    let write = |blocks: &str| {
        writer("failing_writes_leave", store, folder.path(), blocks)
            .output()
            .unwrap()
    };
    for before in [0, 1] {
        let file_count = files(folder.path()).len();
        for blocks in ["0", "8", "64", "2000", "6000"] {
            let outcome = write(blocks);
            let error = String::from_utf8_lossy(&outcome.stderr);
            assert!(
                outcome.status.code() == Some(1) && error.contains("The disk is full"),
                "{blocks}: {error}"
            );
            assert_eq!(
                (copies(store), files(folder.path()).len()),
                (before, file_count)
            );
        }
        assert!(write("unlimited").status.success());
    }
}
