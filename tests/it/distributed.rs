//! Statements on a cluster: the same answers as on one machine, whatever fails.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::RecordBatch;
use rand::prelude::*;

use crate::cluster::*;
use crate::command::{finish, vecjoin};
use crate::s3::{Bucket, Fault};
use crate::support::*;

fn pages(folder: &Path) -> usize {
    files(folder)
        .iter()
        .filter(|file| file.extension().is_some_and(|ending| ending == "pages"))
        .count()
}

#[test]
fn distributed_joins_find_the_pairs_of_one_process() {
    let cluster = Cluster::start(2);
    let (left, right) = (
        cluster.write("a.parquet", 1, 12_000),
        cluster.write("b.parquet", 2, 5000),
    );
    cluster.run(
        false,
        "COPY (SELECT * FROM 'a.parquet') TO 'a.vectors' STORED AS VECTORS OPTIONS ('vectors.sort_by' 'year');
         INSERT INTO 'a.vectors' SELECT id + 20000 AS id, year, NULL AS v FROM 'b.parquet' LIMIT 3;
         COPY (SELECT id - 5000 AS id, year, v FROM 'b.parquet') TO 'b.vectors' STORED AS VECTORS;
         INSERT INTO 'b.vectors' SELECT * FROM 'b.parquet';
         DELETE FROM 'b.vectors' WHERE id < 0",
    );
    let exact = |join: &str| {
        let text = cluster.run(
            true,
            &format!("SELECT left_rowid, right_rowid, distance FROM {join} ORDER BY 1, 2"),
        );
        let parse = |line: &str| {
            let values: Vec<f64> = line
                .split(',')
                .map(|value| value.parse().unwrap())
                .collect();
            (values[0] as i64, values[1] as i64, values[2])
        };
        text.lines().skip(1).map(parse).collect::<Vec<Pair>>()
    };
    assert_same_pairs(
        &exact("vector_self_join('b.vectors', 0.5)"),
        &brute_force(&right, 0.5),
    );
    assert_same_pairs(
        &exact("vector_join('b.vectors', 'a.vectors', 0.4)"),
        &brute_force_cross(&right, &left, 0.4),
    );

    for recall in [1.0, 0.9] {
        for join in [
            format!("vector_self_join('a.vectors', 0.4, {recall})"),
            format!("vector_self_join('b.vectors', 0.5, {recall}, both_orders => true)"),
            format!("vector_join('a.vectors', 'b.vectors', 0.4, {recall})"),
            format!("vector_join('b.vectors', 'a.vectors', 0.4, {recall})"),
        ] {
            for filter in [
                "",
                "WHERE left_year < 5 AND right_year < 5",
                "WHERE left_id % 3 > 0 AND right_year <> 2",
            ] {
                assert!(cluster.assert_same(&format!("SELECT * FROM {join} {filter}")) > 500);
            }
        }
    }
    let plan = cluster.run(
        true,
        "SET vector_join.cluster_tasks = 8;
         EXPLAIN ANALYZE SELECT count(*) FROM vector_self_join('a.vectors', 0.4, 0.9)",
    );
    assert!(
        ["cluster=127.0.0.1", "then=[AggregateExec]", "tasks=8"]
            .iter()
            .all(|part| plan.contains(part)),
        "{plan}"
    );

    // These cells have too many pairs to list.
    cluster.run(
        false,
        "COPY (SELECT * FROM 'a.parquet') TO 'fine.vectors' STORED AS VECTORS OPTIONS ('vectors.buckets' '1500')",
    );
    for join in [
        "vector_self_join('fine.vectors', 2.2)",
        "vector_join('b.vectors', 'fine.vectors', 4)",
    ] {
        cluster.assert_same(&format!(
            "SELECT count(*), sum(left_rowid * 7 + right_rowid) FROM {join}"
        ));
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
        format!(
            "SELECT count(*) OVER (PARTITION BY distance) FROM {} WHERE distance = 0",
            "vector_join('it''s.vectors', 'it''s.vectors', 1)"
        ),
        format!(
            "SELECT left_id, rank() OVER (PARTITION BY right_year ORDER BY left_id) FROM {join} WHERE left_year = right_year"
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

const TEMP: &str = "SET vector_join.cluster_temp = 'temp'";

/// Every kind of heavy statement, over the sources `?a` and `?b`.
const HEAVY: [&str; 23] = [
    "SELECT * FROM vector_self_join('?a', 0.3) WHERE left_year > 1 AND right_year > 1",
    "SELECT left_year, count(*) FROM vector_join('?b', '?a', 0.3) WHERE right_id % 2 = 0 GROUP BY 1",
    "SELECT * FROM vector_self_join('?a', 0.001, metric => 'cosine', within => 'year')",
    "SELECT * FROM vector_join('?a', '?b', 0.5, within => 'tenant')",
    "SELECT * FROM vector_knn_self_join('?a', 2) WHERE left_year <> 3",
    "SELECT * FROM vector_knn_join('?a', '?b', 3, metric => 'negative_inner_product', within => 'tenant')",
    "SELECT * FROM vector_dedup('?a', 0.4, prefer => 'year DESC, id')",
    "SELECT id, keep, against_rowid, distance FROM vector_dedup('?b', 0.4, against => '?a', within => 'tenant')",
    "SELECT id, duplicate_of FROM vector_dedup('?b', 3)",
    "SELECT id, group_id, group_size FROM vector_groups('?a', 0.25)",
    "SELECT id, group_id FROM vector_groups('?b', 2, within => 'year')",
    "SELECT id, neighbors FROM vector_neighbor_count('?a', 0.3)",
    "SELECT id, cluster_id, is_core FROM vector_dbscan('?a', 0.3, 3)",
    "SELECT id, nearest_id, distance FROM vector_novelty('?b', prefer => 'year', id_column => 'id')",
    "SELECT * FROM vector_match('?a', '?b', 0.4)",
    "SELECT * FROM vector_match('?a', '?b', 0.4, within => 'tenant')",
    "SELECT * FROM vector_self_join('?a', 0.3, across => 'year')",
    "SELECT * FROM vector_knn_join('?b', '?a', 2, across => 'year', min_distance => 0.2)",
    "SELECT x.id, y.id FROM '?b' x JOIN '?b' y ON array_distance(x.v, y.v) < 0.3",
    "SELECT x.id, y.v FROM '?a' x LEFT JOIN '?b' y ON array_distance(x.v, y.v) < 0.3 AND x.year <> y.year",
    "SELECT id FROM '?a' x WHERE NOT EXISTS (SELECT 1 FROM '?b' y WHERE cosine_distance(x.v, y.v) < 0.002)",
    "SELECT x.id, y.id FROM '?a' x JOIN '?b' y EXACT NEAREST 2 BY DISTANCE array_distance(x.v, y.v)",
    "SELECT x.id, n.id FROM '?a' x CROSS JOIN LATERAL
       (SELECT y.id FROM '?b' y WHERE y.year <> x.year ORDER BY array_distance(x.v, y.v) LIMIT 1) n WHERE x.v IS NOT NULL",
];

/// Makes `a.parquet` and `b.parquet` under `root`, and a store of each without the ending. They have a large tenant
/// and many small ones, and `a` has copies and rows with no vector.
fn heavy_sources(cluster: &Cluster, root: &str) -> String {
    cluster.write("x.parquet", 12, 6000);
    cluster.write("y.parquet", 13, 2600);
    let tenant = "CASE WHEN id % 4 = 0 THEN id % 200 END AS tenant";
    format!(
        "COPY (SELECT id, year, {tenant}, CASE WHEN id % 99 > 0 THEN v END AS v FROM
           (SELECT * FROM 'x.parquet' UNION ALL SELECT id + 6000, year, v FROM 'x.parquet' WHERE id < 300) ORDER BY id) TO '{root}a.parquet';
         COPY (SELECT id, year, {tenant}, v FROM 'y.parquet') TO '{root}b.parquet';
         COPY (SELECT * FROM '{root}a.parquet') TO '{root}a' STORED AS VECTORS;
         COPY (SELECT * FROM '{root}b.parquet') TO '{root}b' STORED AS VECTORS"
    )
}

#[test]
fn distributed_heavy_statements_run_on_the_executors() {
    let cluster = Cluster::start(2);
    cluster.run(false, &heavy_sources(&cluster, ""));
    let sources = [
        ["a.parquet", "b.parquet"],
        ["a", "b.parquet"],
        ["a.parquet", "b"],
        ["a", "b"],
    ];
    for (at, statement) in HEAVY.into_iter().enumerate() {
        for [a, b] in [sources[0], sources[1 + at % 3]] {
            let sql = statement.replace("?a", a).replace("?b", b);
            assert!(cluster.assert_same(&format!("{TEMP}; {sql}")) > 5, "{sql}");
            assert!(
                cluster
                    .run(true, &format!("{TEMP}; EXPLAIN {sql}"))
                    .contains("cluster="),
                "{sql}"
            );
        }
    }
    for source in ["a.parquet", "a"] {
        let filtered = format!(
            "SELECT * FROM vector_dedup((SELECT id, v FROM '{source}' WHERE year > 1), 0.4)"
        );
        cluster.assert_same(&format!("{TEMP}; {filtered}"));
        let plan = cluster.run(true, &format!("{TEMP}; EXPLAIN ANALYZE {filtered}"));
        // Each of the two executors gets four tasks, or fewer if those would load too much.
        let is_shared = ["tasks=2", "tasks=4", "tasks=8"]
            .iter()
            .any(|tasks| plan.contains(tasks));
        assert!(is_shared && plan.contains("path=tiles"), "{plan}");
    }
    let kept = cluster.run(false, "SELECT id, v FROM 'a' WHERE id % 3 > 0");
    cluster.run(
        true,
        "DELETE FROM 'a' WHERE id % 3 = 0; INSERT OVERWRITE 'a' SELECT * FROM 'a'",
    );
    assert!(cluster.run(false, "SELECT id, v FROM 'a'") == kept);
    assert_eq!(
        std::fs::read_dir(cluster.folder.path().join("temp"))
            .unwrap()
            .count(),
        0
    );
}

#[test]
fn distributed_leaves_exchange_signs_wherever_the_executors_share_a_place() {
    const PAIRS: usize = 3000;
    let mut cluster = Cluster::start(0);
    let bucket = Bucket::new();
    if let Some(bucket) = &bucket {
        cluster.environment = bucket.environment(bucket.server);
    }
    (0..2).for_each(|number| cluster.add_executor(number));
    cluster.wait_for(2);
    // Each of the first rows is near one of the last, and any two others lie about 11 apart.
    let mut rows = random_rows(16, 60_000, 192);
    for (at, step) in random_rows(17, PAIRS, 192).into_iter().enumerate() {
        let moved = rows[at]
            .iter()
            .zip(step)
            .map(|(value, step)| value + 0.1 * step);
        rows[60_000 - PAIRS + at] = moved.collect();
    }
    let batch = RecordBatch::try_from_iter([("v", vectors(&rows))]).unwrap();
    write_parquet(&cluster.folder.path().join("a.parquet"), &batch, None);
    cluster.run(
        false,
        "COPY (SELECT * FROM 'a.parquet') TO 'a' STORED AS VECTORS",
    );

    let in_bucket = bucket.iter().map(|bucket| bucket.expand("@/temp"));
    let places = in_bucket.chain(["temp".to_owned()]).map(|it| (it, true));
    // No folder can be made below a file.
    for (place, is_shared) in places.chain([("a.parquet/temp".to_owned(), false)]) {
        let sql = format!(
            "SET vector_join.cluster_temp = '{place}';
             SELECT right_rowid - left_rowid FROM vector_self_join('a', 1.0, 0.9)"
        );
        let outcome = finish(
            cluster.command(true, &sql).env("RUST_LOG", "vecjoin=info"),
            b"",
        );
        assert_eq!(outcome.status, Some(0), "{}", outcome.err);
        let gaps = Vec::from_iter(outcome.out.lines().skip(1));
        assert!(
            (PAIRS * 9 / 10..=PAIRS).contains(&gaps.len()),
            "{}",
            gaps.len()
        );
        assert!(gaps.iter().all(|gap| gap.parse() == Ok(60_000 - PAIRS)));
        assert_eq!(
            outcome.err.contains("recheck took"),
            is_shared,
            "{}",
            outcome.err
        );
        assert_eq!(outcome.err.contains("cannot exchange"), !is_shared);
    }
    let left = std::fs::read_dir(cluster.folder.path().join("temp")).unwrap();
    assert_eq!(left.count(), 0);
    assert!(bucket.is_none_or(|bucket| bucket.keys().is_empty()));
}

#[test]
fn distributed_bits_give_the_same_answers() {
    let cluster = Cluster::start(2);
    cluster.run(false, "COPY (SELECT value AS id, substr(md5(CAST(value AS VARCHAR)), 1, 5) AS embedding FROM range(9000)) TO 'a.parquet'");
    for query in [
        "SELECT * FROM vector_self_join('a.parquet', 0, metric => 'hamming')",
        "SELECT * FROM vector_join('a.parquet', 'a.parquet', 2, metric => 'hamming')",
        "SELECT count(*), sum(left_id * right_id) FROM vector_self_join('a.parquet', 5, metric => 'hamming')",
        "SELECT * FROM vector_knn_self_join('a.parquet', 2, metric => 'hamming')",
        "SELECT * FROM vector_dedup('a.parquet', 1, metric => 'hamming')",
        "SELECT x.id, y.id FROM 'a.parquet' x JOIN 'a.parquet' y ON hamming_distance(x.embedding, y.embedding) <= 1",
    ] {
        assert!(cluster.assert_same(&format!("{TEMP}; {query}")) > 0);
        assert!(
            cluster
                .run(true, &format!("{TEMP}; EXPLAIN ANALYZE {query}"))
                .contains("tasks="),
            "{query}"
        );
    }
}

#[test]
fn distributed_work_that_stays_on_the_client_says_why() {
    let cluster = Cluster::start(1);
    cluster.write("a.parquet", 14, 50_000);
    cluster.write("small.parquet", 14, 50);
    let warning = |settings: &str, source: &str| {
        let sql = format!(
            "{settings}; SELECT left_year, count(*) FROM vector_self_join({source}, 0.1) GROUP BY 1"
        );
        let outcome = cluster.try_run(true, &sql);
        assert_eq!(
            sorted(&outcome.out),
            sorted(&cluster.run(false, &sql)),
            "{}",
            outcome.err
        );
        outcome.err
    };
    assert!(warning("", "'a.parquet'").contains("cluster_temp is not set"));
    assert!(
        warning(TEMP, "(SELECT * FROM 'a.parquet' ORDER BY year)")
            .contains("cannot read 'the query' in parts")
    );
    assert_eq!(
        [warning("", "'small.parquet'"), warning(TEMP, "'a.parquet'")],
        ["", ""]
    );
    // This path leads each process to its own working folder.
    #[cfg(target_os = "linux")]
    assert!(
        warning(
            "SET vector_join.cluster_temp = '/proc/self/cwd/temp'",
            "'a.parquet'"
        )
        .contains("not every executor can reach")
    );
}

#[test]
fn distributed_nodes_share_nothing_but_a_bucket_and_outlast_its_faults() {
    let Some(bucket) = Bucket::new() else { return };
    // An object store's client repeats no request that is refused like this.
    let requests = AtomicUsize::new(1);
    let faulty = bucket.proxy(move |head| {
        let count = head
            .contains(".pages")
            .then(|| requests.fetch_add(1, Ordering::Relaxed));
        count
            .filter(|count| count % 150 == 0)
            .map(|_| Fault::Refused("400 Bad Request"))
    });
    let mut cluster = Cluster::start(0);
    cluster.environment = bucket.environment(faulty);
    (0..2).for_each(|number| cluster.add_executor(number));
    cluster.wait_for(2);
    cluster.environment = bucket.environment(bucket.server);
    cluster.run(true, &bucket.expand(&heavy_sources(&cluster, "@/")));
    for (at, statement) in HEAVY.into_iter().enumerate().step_by(3) {
        let sql = statement
            .replace("?a", ["@/a", "@/a.parquet"][at % 2])
            .replace("?b", "@/b.parquet");
        let [sql, plan] = ["", "EXPLAIN ANALYZE"].map(|verb| {
            bucket.expand(&format!(
                "SET vector_join.cluster_temp = '@/temp'; {verb} {sql}"
            ))
        });
        assert!(
            cluster.assert_same(&sql) > 5 && cluster.run(true, &plan).contains("tasks="),
            "{sql}"
        );
    }
    let keys = bucket.keys();
    assert!(
        !keys.is_empty() && keys.iter().all(|key| !key.contains("/temp/")),
        "{keys:?}"
    );
}

#[test]
fn distributed_answers_are_whole_whenever_an_executor_is_killed() {
    let (mut cluster, mut random) = (Cluster::start(2), StdRng::seed_from_u64(15));
    cluster.write("a.parquet", 15, 20_000);
    let statements = [
        "SELECT * FROM vector_self_join('a.parquet', 0.4)",
        "SELECT id, keep FROM vector_dedup('a.parquet', 0.4)",
    ];
    for sql in statements.map(|sql| format!("{TEMP}; {sql}")) {
        let started = std::time::Instant::now();
        let (expected, whole) = (sorted(&cluster.run(true, &sql)), started.elapsed());
        for _ in 0..3 {
            let (mut command, victim) = (cluster.command(true, &sql), random.random_range(0..2));
            let client = std::thread::spawn(move || finish(&mut command, b""));
            std::thread::sleep(whole.mul_f64(random.random()));
            cluster.replace_executor(victim);
            let outcome = client.join().unwrap();
            assert!(sorted(&outcome.out) == expected, "{sql}: {}", outcome.err);
        }
    }
}

#[test]
fn distributed_output_that_is_lost_unfetched_is_made_again() {
    let mut cluster = Cluster::start(2);
    cluster.write("a.parquet", 16, 30_000);
    cluster.run(
        false,
        "COPY (SELECT * FROM 'a.parquet') TO 'a' STORED AS VECTORS",
    );
    let sql = "SELECT left_id, right_id FROM vector_self_join('a', 0.7)";
    let mut client = Process(
        cluster
            .command(true, sql)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    // Rows come only once all tasks are done, and the client stalls while nobody takes them.
    let mut lines = BufReader::new(client.0.stdout.take().unwrap()).lines();
    let first = Vec::from_iter(lines.by_ref().take(2));
    cluster.executors.remove(0);
    let all = first
        .into_iter()
        .chain(lines)
        .collect::<Result<Vec<_>, _>>()
        .unwrap()
        .join("\n");
    assert!(client.0.wait().unwrap().success() && sorted(&all) == sorted(&cluster.run(false, sql)));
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
        [
            bytemuck::cast_slice(&[3000_u32, 5]),
            bytemuck::cast_slice::<_, u8>(&raw),
        ]
        .concat(),
    )
    .unwrap();
    cluster.run(
        false,
        "COPY (SELECT id, CASE WHEN id % 9 > 0 THEN v END AS v FROM 'in') TO 'gaps.parquet'",
    );

    for (number, (query, is_shared)) in [
        ("SELECT * FROM 'in'", true),
        (
            "SELECT upper(part) AS part, v, id * 2 AS twice FROM 'in'",
            true,
        ),
        ("SELECT * FROM 'gaps.parquet'", true),
        ("SELECT * FROM 'raw.fbin'", true),
        ("SELECT * FROM 'in' WHERE year = 3", true),
        ("SELECT * FROM 'in' ORDER BY part DESC, id", false),
    ]
    .into_iter()
    .enumerate()
    {
        let write = |name: &str| {
            format!(
                "COPY ({query}) TO '{name}{number}' STORED AS VECTORS; INSERT INTO '{name}{number}' {query}"
            )
        };
        assert_eq!(
            cluster
                .run(
                    true,
                    &format!("EXPLAIN {}", write("plan").split(';').next().unwrap())
                )
                .contains("cluster="),
            is_shared,
            "{query}"
        );
        assert_eq!(
            cluster.run(true, &write("shared")),
            cluster.run(false, &write("alone"))
        );
        for read in [
            "SELECT * FROM '#'",
            "SELECT left_rowid, right_rowid FROM vector_self_join('#', 0.3) ORDER BY 1, 2",
        ] {
            let read = |name: &str| {
                let sql = read.replace('#', &format!("{name}{number}"));
                finish(
                    vecjoin()
                        .current_dir(folder)
                        .args(["-q", "--format", "nd-json", "-c", &sql]),
                    b"",
                )
                .out
            };
            let (shared, alone) = (read("shared"), read("alone"));
            assert!(shared == alone && alone.lines().count() > 1000, "{query}");
        }
        let segments = cluster.run(
            false,
            &format!("SELECT segments + 1 FROM vector_store_info('shared{number}')"),
        );
        assert_eq!(
            segments.lines().last().unwrap().parse(),
            Ok(pages(&folder.join(format!("shared{number}"))))
        );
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
        assert!(
            outcome.status == Some(1) && outcome.err.contains("has 1 values in \"v\""),
            "{}",
            outcome.err
        );
    }
    assert!(!folder.join("bad").exists() && files(&folder.join("shared2")).len() == before.len());
}

#[test]
fn distributed_join_outlives_a_killed_executor() {
    let mut cluster = Cluster::start(2);
    cluster.write("a.parquet", 7, 60_000);
    cluster.run(
        false,
        "COPY (SELECT * FROM 'a.parquet') TO 'a.vectors' STORED AS VECTORS",
    );
    let sql = "SELECT count(*), sum(left_id * 3 + right_id), max(distance) FROM vector_self_join('a.vectors', 1.2)";
    let expected = cluster.run(false, sql);
    // An executor keeps each partition's output in a folder of that number, and only a join has more than one.
    let is_joining = |executor: &'static str| {
        move |folder: &Path| {
            let outputs = files(&folder.join(executor));
            outputs.iter().any(|file| {
                file.extension().is_some_and(|ending| ending == "arrow")
                    && !file.parent().unwrap().ends_with("0")
            })
        }
    };
    let outcome = cluster.run_and_kill(sql, 1, is_joining("executor0"));
    assert_eq!(outcome.out, expected, "{}", outcome.err);

    let outcome = cluster.run_and_kill(
        &format!("SET vector_join.cluster_tasks = 30; {sql}"),
        1,
        is_joining("executor1"),
    );
    assert!(
        outcome.status == Some(1) && outcome.out.is_empty() && outcome.err.contains("executor"),
        "{}",
        outcome.err
    );
}

#[test]
fn distributed_build_outlives_a_killed_executor() {
    let mut cluster = Cluster::start(2);
    cluster.write("a.parquet", 8, 100_000);
    let copy = |name| {
        format!(
            "SET vector_join.cluster_tasks = 12; COPY (SELECT * FROM 'a.parquet') TO '{name}' STORED AS VECTORS"
        )
    };
    let outcome = cluster.run_and_kill(&copy("whole"), 1, |folder| pages(folder) > 3);
    assert_eq!(outcome.out, "count\n100000\n", "{}", outcome.err);
    let summary = |name| {
        cluster
            .run(
                false,
                &format!("SELECT count(*), count(DISTINCT id), max(id * v[3]) FROM '{name}'"),
            )
            .lines()
            .last()
            .map(str::to_owned)
    };
    assert_eq!(summary("whole"), summary("a.parquet"));
    let stored = pages(cluster.folder.path());
    assert_eq!(stored, 1 + 12);

    let outcome = cluster.run_and_kill(&copy("none"), 1, |folder| pages(folder) > stored + 2);
    assert!(
        outcome.status == Some(1) && outcome.err.contains("executor"),
        "{}",
        outcome.err
    );
    assert!(pages(cluster.folder.path()) == stored && !cluster.folder.path().join("none").exists());
}

#[cfg(unix)]
#[test]
fn distributed_tasks_stop_when_the_client_is_interrupted() {
    let cluster = Cluster::start(1);
    cluster.write("a.parquet", 10, 200_000);
    cluster.run(
        false,
        "COPY (SELECT * FROM 'a.parquet') TO 'a.vectors' STORED AS VECTORS",
    );
    // Twenty billion pairs, of which few are sent.
    let sql = "CREATE TABLE t AS SELECT * FROM vector_self_join('a.vectors', 99) WHERE (left_id + right_id) % 100 = 0";
    let mut client = Process(cluster.command(true, sql).spawn().unwrap());
    let output = || {
        let sizes = files(&cluster.folder.path().join("executor0"))
            .into_iter()
            .filter_map(|file| file.metadata().ok());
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
        let threads = std::fs::read_dir(format!("/proc/{}/task", cluster.executors[0].0.id()))
            .unwrap()
            .flatten();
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
    assert!(
        outcome.status == Some(1) && outcome.err.contains("executor"),
        "{}",
        outcome.err
    );
}

#[test]
fn distributed_faults_of_setting_up_name_their_remedy() {
    let cluster = Cluster::start(0);
    cluster.write("a.parquet", 9, 10);
    let outcome = cluster.try_run(
        true,
        "COPY (SELECT * FROM 'a.parquet') TO 'a' STORED AS VECTORS",
    );
    assert!(
        outcome.status == Some(1) && outcome.err.contains("has no executor. Start one"),
        "{}",
        outcome.err
    );

    let (address, port) = (
        cluster.address.clone(),
        cluster.address.rsplit(':').next().unwrap(),
    );
    let fails = |arguments: &[&str], message: &str| {
        let outcome = finish(vecjoin().args(arguments), b"");
        assert!(
            outcome.status == Some(1) && outcome.err.contains(message),
            "{arguments:?}: {}",
            outcome.err
        );
    };
    fails(&["scheduler", "--port", port], "cannot listen on");
    fails(
        &["executor", "--scheduler", &address, "--port", port],
        "cannot listen on",
    );
    fails(
        &["--cluster", "no such/thing", "-c", "SELECT 1"],
        "address is like",
    );

    drop(cluster);
    fails(
        &["--cluster", &address, "-c", "SELECT 1"],
        "no scheduler answers",
    );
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
