//! A real scheduler and executors, as processes on loopback.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use tempfile::TempDir;

use crate::command::{Outcome, finish, vecjoin};
use crate::support::*;

const PATIENCE: Duration = Duration::from_secs(120);

pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

pub struct Cluster {
    pub address: String,
    pub executors: Vec<Process>,
    /// Of the clients and executors that are started from now on.
    pub environment: Vec<(&'static str, String)>,
    _scheduler: Process,
    news: Receiver<String>,
    pub folder: TempDir,
}

impl Cluster {
    /// Each executor has its own memory limit, and none has the client's.
    pub fn start(executors: usize) -> Self {
        let arguments = ["scheduler", "--port", "0", "--executor-timeout", "6"];
        let mut scheduler = Process(
            vecjoin()
                .args(arguments)
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let (log, (sender, news)) = (
            BufReader::new(scheduler.0.stderr.take().unwrap()),
            channel(),
        );
        std::thread::spawn(move || {
            log.lines()
                .map_while(Result::ok)
                .try_for_each(|line| sender.send(line))
        });
        let address = news
            .recv_timeout(PATIENCE)
            .unwrap()
            .rsplit(' ')
            .next()
            .unwrap()
            .to_owned();
        assert!(address.starts_with("127.0.0.1:"), "{address}");
        let folder = tempfile::tempdir().unwrap();
        let mut cluster = Self {
            address,
            executors: Vec::new(),
            environment: Vec::new(),
            _scheduler: scheduler,
            news,
            folder,
        };
        for number in 0..executors {
            cluster.add_executor(number);
            cluster.wait_for(number + 1);
        }
        cluster
    }

    fn executor(&self, number: usize) -> Process {
        let (mut command, (threads, memory)) = (vecjoin(), [("1", "6m"), ("2", "40m")][number]);
        let own = self.folder.path().join(format!("executor{number}"));
        std::fs::create_dir_all(&own).unwrap();
        command.args([
            "executor",
            "--scheduler",
            &self.address,
            "--threads",
            threads,
            "-m",
            memory,
            "--temp-dir",
        ]);
        Process(
            command
                .arg(&own)
                .current_dir(&own)
                .envs(self.environment.clone())
                .spawn()
                .unwrap(),
        )
    }

    pub fn add_executor(&mut self, number: usize) {
        self.executors.push(self.executor(number));
    }

    /// Kills one, and starts another.
    pub fn replace_executor(&mut self, number: usize) {
        self.executors[number].0.kill().unwrap();
        self.executors[number] = self.executor(number);
    }

    pub fn wait_for(&self, executors: usize) {
        while self.news.recv_timeout(PATIENCE).unwrap() != format!("Executors: {executors}") {}
    }

    pub fn command(&self, on_cluster: bool, sql: &str) -> std::process::Command {
        let mut command = vecjoin();
        command
            .current_dir(self.folder.path())
            .args(["-q", "-m", "16m", "--format", "csv", "-c", sql]);
        command.envs(self.environment.clone()).args(
            on_cluster
                .then_some(["--cluster", &self.address])
                .into_iter()
                .flatten(),
        );
        command
    }

    pub fn try_run(&self, on_cluster: bool, sql: &str) -> Outcome {
        finish(&mut self.command(on_cluster, sql), b"")
    }

    pub fn run(&self, on_cluster: bool, sql: &str) -> String {
        let outcome = self.try_run(on_cluster, sql);
        assert_eq!(outcome.status, Some(0), "{sql}: {}", outcome.err);
        outcome.out
    }

    /// Returns the number of rows.
    pub fn assert_same(&self, sql: &str) -> usize {
        let [alone, shared] = [false, true].map(|on_cluster| sorted(&self.run(on_cluster, sql)));
        assert!(
            alone == shared,
            "{sql}: {} rows alone, {} on the cluster",
            alone.len(),
            shared.len()
        );
        alone.len() - 1
    }

    /// Writes rows near a surface, which the sieves can prune, with columns `id`, `year` and `v`.
    pub fn write(&self, name: &str, seed: u64, count: usize) -> Rows {
        let bend = |at: Vec<f32>| {
            (0..24)
                .map(|axis| (at[axis % 4] * (1.0 + axis as f32 / 9.0)).sin())
                .collect()
        };
        let rows: Rows = random_rows(seed, count, 4).into_iter().map(bend).collect();
        let numbers = |of: fn(i64) -> i64| {
            Arc::new(Int64Array::from_iter_values((0..count as i64).map(of))) as ArrayRef
        };
        let columns = [
            ("id", numbers(|id| id)),
            ("year", numbers(|id| id % 7)),
            ("v", vectors(&rows)),
        ];
        let batch = RecordBatch::try_from_iter_with_nullable(
            columns.map(|(name, column)| (name, column, true)),
        );
        write_parquet(&self.folder.path().join(name), &batch.unwrap(), None);
        rows
    }

    /// Runs `sql`, and kills some executors as soon as `is_under_way`.
    pub fn run_and_kill(
        &mut self,
        sql: &str,
        victims: usize,
        is_under_way: impl Fn(&Path) -> bool,
    ) -> Outcome {
        let mut command = self.command(true, sql);
        let (client, started) = (
            std::thread::spawn(move || finish(&mut command, b"")),
            Instant::now(),
        );
        while !is_under_way(self.folder.path()) {
            assert!(
                !client.is_finished() && started.elapsed() < PATIENCE,
                "{sql} was never seen at work"
            );
            std::thread::sleep(Duration::from_millis(1));
        }
        self.executors.drain(..victims);
        client.join().unwrap()
    }
}

pub fn wait_until(condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE);
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn sorted(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = text.lines().map(str::to_owned).collect();
    lines.sort();
    lines
}
