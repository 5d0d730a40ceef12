//! Builds and appends that are killed, or run out of disk.

use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use crate::command::{finish, vecjoin, vecjoin_with_small_disk};
use crate::support::*;

const ROWS: i64 = 12_000;

fn statements(folder: &Path) -> [String; 2] {
    write_parquet(&folder.join("rows.parquet"), &table(vectors(&random_rows(25, ROWS as usize, 64))), None);
    let folder = folder.display();
    [
        format!("COPY (SELECT * FROM '{folder}/rows.parquet') TO '{folder}/s' STORED AS VECTORS"),
        format!("INSERT INTO '{folder}/s' SELECT * FROM '{folder}/rows.parquet'"),
    ]
}

/// How many times the store holds the source's rows. It must hold them whole.
async fn copies(folder: &Path) -> i64 {
    if !folder.join("s").exists() {
        return 0;
    }
    let sql = format!("SELECT count(v), sum(id) FROM '{}/s'", folder.display());
    let numbers: Vec<i64> =
        sorted_lines(&session(), &sql).await[0].split(' ').map(|number| number.parse().unwrap()).collect();
    assert_eq!((numbers[0] % ROWS, numbers[1]), (0, numbers[0] * (ROWS - 1) / 2));
    numbers[0] / ROWS
}

#[tokio::test]
async fn a_kill_at_any_moment_leaves_the_old_store_or_the_new() {
    let (folder, temp) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let folder = folder.path();
    let [copy, insert] = statements(folder);
    let start = |sql: &str| {
        vecjoin()
            .args(["-q", "-m", "8m", "--temp-dir", temp.path().to_str().unwrap(), "-c", sql])
            .stdout(Stdio::null())
            .spawn()
            .unwrap()
    };
    for (sql, before) in [(&copy, 0), (&insert, 1)] {
        let reset = async || {
            if copies(folder).await > before {
                std::fs::remove_dir_all(folder.join("s")).unwrap();
                assert!(before == 0 || start(&copy).wait().unwrap().success());
            }
        };
        // The time only spreads the kills over the run, most of them near its end. No assertion depends on it.
        let started = Instant::now();
        assert!(start(sql).wait().unwrap().success());
        let whole_run = started.elapsed();
        for moment in 1..=20 {
            reset().await;
            let mut child = start(sql);
            std::thread::sleep(whole_run.mul_f64((f64::from(moment) / 19.0).sqrt()));
            child.kill().unwrap();
            let (finished, now) = (child.wait().unwrap().success(), copies(folder).await);
            assert!(now == before + 1 || (now == before && !finished));
        }
        reset().await;
        assert!(start(sql).wait().unwrap().success());
        // The manifest, the lock, the layout and the segments: the next write clears what a kill left.
        assert_eq!(files(&folder.join("s")).len() as i64, 4 + before);
    }
}

#[tokio::test]
async fn failing_writes_leave_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    for (sql, before) in statements(folder).iter().zip(0..) {
        let file_count = files(folder).len();
        for blocks in [0, 8, 64, 2000, 6000] {
            let outcome = finish(vecjoin_with_small_disk(blocks).args(["-c", sql]), b"");
            assert!(outcome.status == Some(1) && outcome.err.contains("The disk is full"), "{blocks}: {}", outcome.err);
            assert_eq!((copies(folder).await, files(folder).len()), (before, file_count));
        }
        assert_eq!(finish(vecjoin().args(["-c", sql]), b"").status, Some(0));
    }
}
