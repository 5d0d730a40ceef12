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

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

struct Cluster {
    address: String,
    executors: Vec<Process>,
    _scheduler: Process,
    news: Receiver<String>,
    folder: TempDir,
}

impl Cluster {
    /// Each executor has its own memory limit, and none has the client's.
    fn start(executors: usize) -> Self {
        let arguments = ["scheduler", "--port", "0", "--executor-timeout", "6"];
        let mut scheduler = Process(vecjoin().args(arguments).stderr(Stdio::piped()).spawn().unwrap());
        let (log, (sender, news)) = (BufReader::new(scheduler.0.stderr.take().unwrap()), channel());
        std::thread::spawn(move || log.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        let address = news.recv_timeout(PATIENCE).unwrap().rsplit(' ').next().unwrap().to_owned();
        assert!(address.starts_with("127.0.0.1:"), "{address}");
        let folder = tempfile::tempdir().unwrap();
        let mut cluster = Self { address, executors: Vec::new(), _scheduler: scheduler, news, folder };
        for number in 0..executors {
            cluster.add_executor(number);
            cluster.wait_for(number + 1);
        }
        cluster
    }

    fn add_executor(&mut self, number: usize) {
        let (mut command, (threads, memory)) = (vecjoin(), [("1", "6m"), ("2", "40m")][number]);
        command.args(["executor", "--scheduler", &self.address, "--threads", threads, "-m", memory, "--temp-dir"]);
        self.executors
            .push(Process(command.arg(self.folder.path().join(format!("executor{number}"))).spawn().unwrap()));
    }

    fn wait_for(&self, executors: usize) {
        while self.news.recv_timeout(PATIENCE).unwrap() != format!("Executors: {executors}") {}
    }

    fn command(&self, on_cluster: bool, sql: &str) -> std::process::Command {
        let mut command = vecjoin();
        command.current_dir(self.folder.path()).args(["-q", "-m", "16m", "--format", "csv", "-c", sql]);
        command.args(on_cluster.then_some(["--cluster", &self.address]).into_iter().flatten());
        command
    }

    fn try_run(&self, on_cluster: bool, sql: &str) -> Outcome {
        finish(&mut self.command(on_cluster, sql), b"")
    }

    fn run(&self, on_cluster: bool, sql: &str) -> String {
        let outcome = self.try_run(on_cluster, sql);
        assert_eq!(outcome.status, Some(0), "{sql}: {}", outcome.err);
        outcome.out
    }

    /// Returns the number of rows.
    fn assert_same(&self, sql: &str) -> usize {
        let [alone, shared] = [false, true].map(|on_cluster| sorted(&self.run(on_cluster, sql)));
        assert!(alone == shared, "{sql}: {} rows alone, {} on the cluster", alone.len(), shared.len());
        alone.len() - 1
    }

    /// Writes rows near a surface, which the sieves can prune, with columns `id`, `year` and `v`.
    fn write(&self, name: &str, seed: u64, count: usize) -> Rows {
        let bend = |at: Vec<f32>| (0..24).map(|axis| (at[axis % 4] * (1.0 + axis as f32 / 9.0)).sin()).collect();
        let rows: Rows = random_rows(seed, count, 4).into_iter().map(bend).collect();
        let numbers =
            |of: fn(i64) -> i64| Arc::new(Int64Array::from_iter_values((0..count as i64).map(of))) as ArrayRef;
        let columns = [("id", numbers(|id| id)), ("year", numbers(|id| id % 7)), ("v", vectors(&rows))];
        let batch = RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, true)));
        write_parquet(&self.folder.path().join(name), &batch.unwrap(), None);
        rows
    }

    /// Runs `sql`, and kills some executors as soon as `is_under_way`.
    fn run_and_kill(&mut self, sql: &str, victims: usize, is_under_way: impl Fn(&Path) -> bool) -> Outcome {
        let mut command = self.command(true, sql);
        let (client, started) = (std::thread::spawn(move || finish(&mut command, b"")), Instant::now());
        while !is_under_way(self.folder.path()) {
            assert!(!client.is_finished() && started.elapsed() < PATIENCE, "{sql} was never seen at work");
            std::thread::sleep(Duration::from_millis(1));
        }
        self.executors.drain(..victims);
        client.join().unwrap()
    }
}

fn wait_until(condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE);
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn sorted(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = text.lines().map(str::to_owned).collect();
    lines.sort();
    lines
}

fn pages(folder: &Path) -> usize {
    files(folder).iter().filter(|file| file.extension().is_some_and(|ending| ending == "pages")).count()
}

#[test]
fn distributed_joins_find_the_pairs_of_one_process() {
    let cluster = Cluster::start(2);
    let (left, right) = (cluster.write("a.parquet", 1, 12_000), cluster.write("b.parquet", 2, 5000));
    cluster.run(
        false,
        "COPY (SELECT * FROM 'a.parquet') TO 'a.vectors' STORED AS VECTORS OPTIONS ('vectors.sort_by' 'year');
         INSERT INTO 'a.vectors' SELECT id + 20000 AS id, year, NULL AS v FROM 'b.parquet' LIMIT 3;
         COPY (SELECT id - 5000 AS id, year, v FROM 'b.parquet') TO 'b.vectors' STORED AS VECTORS;
         INSERT INTO 'b.vectors' SELECT * FROM 'b.parquet';
         DELETE FROM 'b.vectors' WHERE id < 0",
    );
    let exact = |join: &str| {
        let text = cluster.run(true, &format!("SELECT left_rowid, right_rowid, distance FROM {join} ORDER BY 1, 2"));
        let parse = |line: &str| {
            let values: Vec<f64> = line.split(',').map(|value| value.parse().unwrap()).collect();
            (values[0] as i64, values[1] as i64, values[2])
        };
        text.lines().skip(1).map(parse).collect::<Vec<Pair>>()
    };
    assert_same_pairs(&exact("vector_self_join('b.vectors', 0.5)"), &brute_force(&right, 0.5));
    assert_same_pairs(&exact("vector_join('b.vectors', 'a.vectors', 0.4)"), &brute_force_cross(&right, &left, 0.4));

    for recall in [1.0, 0.9] {
        for join in [
            format!("vector_self_join('a.vectors', 0.4, {recall})"),
            format!("vector_self_join('b.vectors', 0.5, {recall}, both_orders => true)"),
            format!("vector_join('a.vectors', 'b.vectors', 0.4, {recall})"),
            format!("vector_join('b.vectors', 'a.vectors', 0.4, {recall})"),
        ] {
            for filter in ["", "WHERE left_year < 5 AND right_year < 5", "WHERE left_id % 3 > 0 AND right_year <> 2"] {
                assert!(cluster.assert_same(&format!("SELECT * FROM {join} {filter}")) > 500);
            }
        }
    }
    let plan = cluster.run(true, "EXPLAIN ANALYZE SELECT count(*) FROM vector_self_join('a.vectors', 0.4, 0.9)");
    assert!(["cluster=127.0.0.1", "then=[AggregateExec]", "tasks=8"].iter().all(|part| plan.contains(part)), "{plan}");

    // These cells have too many pairs to list.
    cluster.run(
        false,
        "COPY (SELECT * FROM 'a.parquet') TO 'fine.vectors' STORED AS VECTORS OPTIONS ('vectors.buckets' '1500')",
    );
    for join in ["vector_self_join('fine.vectors', 2.2)", "vector_join('b.vectors', 'fine.vectors', 4)"] {
        cluster.assert_same(&format!("SELECT count(*), sum(left_rowid * 7 + right_rowid) FROM {join}"));
    }
}

#[test]
fn distributed_queries_of_any_shape_give_each_row_once() {
    let cluster = Cluster::start(2);
    cluster.write("a.parquet", 3, 4000);
    cluster.run(
        false,
        "COPY (SELECT *, arrow_cast('y' || year, 'Dictionary(Int8, Utf8)') AS tag FROM 'a.parquet') TO 'it''s.vectors' STORED AS VECTORS",
    );
    let join = "vector_self_join('it''s.vectors', 0.5)";
    for sql in [
        format!("SELECT left_tag, count(*), max(distance) FROM {join} WHERE left_year <> right_year GROUP BY 1"),
        format!("SELECT left_id + right_id, upper(right_tag) FROM {join} ORDER BY distance, 1 LIMIT 9"),
        format!("SELECT count(*) FROM (SELECT * FROM {join} WHERE left_id + 5 < right_id LIMIT 77)"),
        format!("SELECT * FROM {join} WHERE left_id + right_id < (SELECT avg(left_id) FROM {join})"),
        format!("SELECT id FROM 'a.parquet' WHERE id NOT IN (SELECT right_id FROM {join})"),
        format!("SELECT count(*) FROM {join} WHERE left_year > 99"),
        format!("SELECT left_year, count(*) FROM {join} WHERE left_id < 0 GROUP BY ROLLUP (left_year)"),
        format!("SELECT count(*) FROM {join} GROUP BY GROUPING SETS (())"),
        format!("SET vector_join.cluster_tasks = 200; SELECT * FROM {join}"),
        format!(
            "CREATE VIEW near AS SELECT right_id AS id, [distance] AS v FROM {join}; SELECT count(*) FROM vector_self_join('near', 0.0001)"
        ),
        "SELECT * FROM vector_self_join('a.parquet', 0.5)".into(),
        "SELECT * FROM vector_join('a.parquet', 'it''s.vectors', 0.3)".into(),
        "SELECT id, keep, duplicate_of FROM vector_dedup('it''s.vectors', 0.5)".into(),
        "SELECT id, group_id FROM vector_groups('it''s.vectors', 0.3)".into(),
        "SELECT a.id, b.id FROM 'it''s.vectors' a JOIN 'it''s.vectors' b ON array_distance(a.v, b.v) < 0.3".into(),
    ] {
        assert!(cluster.assert_same(&sql) > 0, "{sql}");
    }
}

#[test]
fn distributed_builds_store_every_row_once_and_in_order() {
    let cluster = Cluster::start(2);
    let folder = cluster.folder.path();
    cluster.write("in/part=x/0.parquet", 4, 7000);
    cluster.write("in/part=y/1.parquet", 5, 2500);
    let raw = random_rows(6, 3000, 5).concat();
    std::fs::write(
        folder.join("raw.fbin"),
        [bytemuck::cast_slice(&[3000_u32, 5]), bytemuck::cast_slice::<_, u8>(&raw)].concat(),
    )
    .unwrap();
    cluster.run(false, "COPY (SELECT id, CASE WHEN id % 9 > 0 THEN v END AS v FROM 'in') TO 'gaps.parquet'");

    for (number, (query, is_shared)) in [
        ("SELECT * FROM 'in'", true),
        ("SELECT upper(part) AS part, v, id * 2 AS twice FROM 'in'", true),
        ("SELECT * FROM 'gaps.parquet'", true),
        ("SELECT * FROM 'raw.fbin'", true),
        ("SELECT * FROM 'in' WHERE year = 3", false),
    ]
    .into_iter()
    .enumerate()
    {
        let write = |name: &str| {
            format!("COPY ({query}) TO '{name}{number}' STORED AS VECTORS; INSERT INTO '{name}{number}' {query}")
        };
        assert_eq!(
            cluster.run(true, &format!("EXPLAIN {}", write("plan").split(';').next().unwrap())).contains("cluster="),
            is_shared,
            "{query}"
        );
        assert_eq!(cluster.run(true, &write("shared")), cluster.run(false, &write("alone")));
        for read in
            ["SELECT * FROM '#'", "SELECT left_rowid, right_rowid FROM vector_self_join('#', 0.3) ORDER BY 1, 2"]
        {
            let read = |name: &str| {
                let sql = read.replace('#', &format!("{name}{number}"));
                finish(vecjoin().current_dir(folder).args(["-q", "--format", "nd-json", "-c", &sql]), b"").out
            };
            let (shared, alone) = (read("shared"), read("alone"));
            assert!(shared == alone && alone.lines().count() > 1000, "{query}");
        }
        let segments = cluster.run(false, &format!("SELECT segments + 1 FROM vector_store_info('shared{number}')"));
        assert_eq!(segments.lines().last().unwrap().parse(), Ok(pages(&folder.join(format!("shared{number}")))));
    }

    // An executor's error comes through as it was written, and leaves the store as it was.
    cluster.run(
        false,
        "COPY (SELECT id, CASE WHEN year = 0 AND id = 6993 THEN [1.0] ELSE v END AS v FROM 'in') TO 'bad.parquet'",
    );
    let before = files(&folder.join("shared2"));
    for sql in [
        "COPY (SELECT * FROM 'bad.parquet') TO 'bad' STORED AS VECTORS",
        "INSERT INTO 'shared2' SELECT * FROM 'bad.parquet'",
    ] {
        let outcome = cluster.try_run(true, sql);
        assert!(outcome.status == Some(1) && outcome.err.contains("has 1 values in \"v\""), "{}", outcome.err);
    }
    assert!(!folder.join("bad").exists() && files(&folder.join("shared2")).len() == before.len());
}

#[test]
fn distributed_join_outlives_a_killed_executor() {
    let mut cluster = Cluster::start(2);
    cluster.write("a.parquet", 7, 60_000);
    cluster.run(false, "COPY (SELECT * FROM 'a.parquet') TO 'a.vectors' STORED AS VECTORS");
    let sql = "SELECT count(*), sum(left_id * 3 + right_id), max(distance) FROM vector_self_join('a.vectors', 1.2)";
    let expected = cluster.run(false, sql);
    // An executor keeps each partition's output in a folder of that number, and only a join has more than one.
    let is_joining = |executor: &'static str| {
        move |folder: &Path| {
            let outputs = files(&folder.join(executor));
            outputs.iter().any(|file| {
                file.extension().is_some_and(|ending| ending == "arrow") && !file.parent().unwrap().ends_with("0")
            })
        }
    };
    let outcome = cluster.run_and_kill(sql, 1, is_joining("executor0"));
    assert_eq!(outcome.out, expected, "{}", outcome.err);

    let outcome =
        cluster.run_and_kill(&format!("SET vector_join.cluster_tasks = 30; {sql}"), 1, is_joining("executor1"));
    assert!(
        outcome.status == Some(1) && outcome.out.is_empty() && outcome.err.contains("executors are up"),
        "{}",
        outcome.err
    );
}

#[test]
fn distributed_build_outlives_a_killed_executor() {
    let mut cluster = Cluster::start(2);
    cluster.write("a.parquet", 8, 100_000);
    let copy = |name| {
        format!("SET vector_join.cluster_tasks = 12; COPY (SELECT * FROM 'a.parquet') TO '{name}' STORED AS VECTORS")
    };
    let outcome = cluster.run_and_kill(&copy("whole"), 1, |folder| pages(folder) > 3);
    assert_eq!(outcome.out, "count\n100000\n", "{}", outcome.err);
    let summary = |name| {
        cluster
            .run(false, &format!("SELECT count(*), count(DISTINCT id), max(id * v[3]) FROM '{name}'"))
            .lines()
            .last()
            .map(str::to_owned)
    };
    assert_eq!(summary("whole"), summary("a.parquet"));
    let stored = pages(cluster.folder.path());
    assert_eq!(stored, 1 + 12);

    let outcome = cluster.run_and_kill(&copy("none"), 1, |folder| pages(folder) > stored + 2);
    assert!(outcome.status == Some(1) && outcome.err.contains("executors are up"), "{}", outcome.err);
    assert!(pages(cluster.folder.path()) == stored && !cluster.folder.path().join("none").exists());
}

#[cfg(unix)]
#[test]
fn distributed_tasks_stop_when_the_client_is_interrupted() {
    let cluster = Cluster::start(1);
    cluster.write("a.parquet", 10, 200_000);
    cluster.run(false, "COPY (SELECT * FROM 'a.parquet') TO 'a.vectors' STORED AS VECTORS");
    // Twenty billion pairs, of which few are sent.
    let sql = "CREATE TABLE t AS SELECT * FROM vector_self_join('a.vectors', 99) WHERE (left_id + right_id) % 100 = 0";
    let mut client = Process(cluster.command(true, sql).spawn().unwrap());
    let output = || {
        let sizes = files(&cluster.folder.path().join("executor0")).into_iter().filter_map(|file| file.metadata().ok());
        sizes.map(|file| file.len()).sum::<u64>()
    };
    let signal = |name: &str, process: &Process| {
        assert!(
            std::process::Command::new("sh")
                .args(["-c", "kill -$0 $1", name, &process.0.id().to_string()])
                .status()
                .unwrap()
                .success()
        );
    };
    wait_until(|| output() > 100_000);
    signal("INT", &client);
    assert_eq!(client.0.wait().unwrap().code(), Some(130));
    wait_until(|| output() == 0);

    cluster.assert_same(
        "SELECT count(*) FROM vector_self_join('a.vectors', 0.1) WHERE left_id < 9000 AND right_id < 9000",
    );
    #[cfg(target_os = "linux")]
    wait_until(|| {
        let threads = std::fs::read_dir(format!("/proc/{}/task", cluster.executors[0].0.id())).unwrap().flatten();
        !threads
            .filter_map(|thread| std::fs::read_to_string(thread.path().join("comm")).ok())
            .any(|name| name.starts_with("vector-join"))
    });
}

#[test]
fn distributed_job_fails_when_executors_keep_dying() {
    let mut cluster = Cluster::start(1);
    cluster.write("a.parquet", 11, 10);
    let sql = "COPY (SELECT * FROM 'a.parquet') TO 'a' STORED AS VECTORS";
    cluster.executors.clear();
    cluster.wait_for(0);
    cluster.add_executor(0);
    cluster.wait_for(1);
    cluster.executors.clear();
    let outcome = cluster.try_run(true, sql);
    assert!(outcome.status == Some(1) && outcome.err.contains("executor"), "{}", outcome.err);
}

#[test]
fn distributed_faults_of_setting_up_name_their_remedy() {
    let cluster = Cluster::start(0);
    cluster.write("a.parquet", 9, 10);
    let outcome = cluster.try_run(true, "COPY (SELECT * FROM 'a.parquet') TO 'a' STORED AS VECTORS");
    assert!(outcome.status == Some(1) && outcome.err.contains("has no executor. Start one"), "{}", outcome.err);

    let (address, port) = (cluster.address.clone(), cluster.address.rsplit(':').next().unwrap());
    let fails = |arguments: &[&str], message: &str| {
        let outcome = finish(vecjoin().args(arguments), b"");
        assert!(outcome.status == Some(1) && outcome.err.contains(message), "{arguments:?}: {}", outcome.err);
    };
    fails(&["scheduler", "--port", port], "cannot listen on");
    fails(&["executor", "--scheduler", &address, "--port", port], "cannot listen on");
    fails(&["--cluster", "no such/thing", "-c", "SELECT 1"], "address is like");

    drop(cluster);
    fails(&["--cluster", &address, "-c", "SELECT 1"], "no scheduler answers");
}

#[test]
fn distributed_nodes_name_a_host_that_others_can_dial() {
    let host = |bind: &str, given: Option<&str>| {
        datafusion_vector_join::cluster::external_host(bind.parse().unwrap(), given.map(Into::into))
    };
    assert_eq!(host("::1", None).unwrap(), "[::1]");
    assert_eq!(host("0.0.0.0", None), None);
    assert_eq!(host("0.0.0.0", Some("node")).unwrap(), "node");
    assert_eq!(host("::", Some("::1")).unwrap(), "[::1]");
}
