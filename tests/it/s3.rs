//! The command against a real S3 server on loopback, which `.ci/s3` starts, and through a proxy that makes faults.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tempfile::TempDir;

use crate::command::{Outcome, finish, vecjoin};
use crate::support::*;

/// Made up, and the same as in `.ci/s3`.
const KEY_ID: &str = "made-up-key-id";
const SECRET: &str = "made-up-secret";

/// A prefix of its own in the server's bucket.
pub struct Bucket {
    pub server: SocketAddr,
    prefix: String,
    /// It has `t.parquet`.
    folder: TempDir,
}

impl Bucket {
    /// `None` without a server.
    pub fn new() -> Option<Self> {
        let Ok(address) = std::env::var("VECJOIN_TEST_S3") else {
            let test = std::thread::current().name().unwrap_or_default().to_owned();
            // `eprintln!` would be captured.
            writeln!(
                std::io::stderr(),
                "skipped {test}: it needs an S3 server. Run the tests under .ci/s3"
            )
            .ok();
            return None;
        };
        let (server, folder): (SocketAddr, _) =
            (address.parse().unwrap(), tempfile::tempdir().unwrap());
        assert!(server.ip().is_loopback());
        write_parquet(
            &folder.path().join("t.parquet"),
            &table(vectors(&random_rows(80, 2000, 4))),
            None,
        );
        Some(Self {
            server,
            prefix: format!("s3://test/{:x}", rand::random::<u64>()),
            folder,
        })
    }

    /// For a process that is to use the server or the proxy at `address`.
    pub fn environment(&self, address: SocketAddr) -> Vec<(&'static str, String)> {
        let fixed = [
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_ACCESS_KEY_ID", KEY_ID),
            ("AWS_SECRET_ACCESS_KEY", SECRET),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("NO_PROXY", "127.0.0.1"),
        ];
        fixed
            .map(|(name, value)| (name, value.into()))
            .into_iter()
            .chain([("AWS_ENDPOINT", format!("http://{address}"))])
            .collect()
    }

    /// `@` stands for the prefix.
    pub fn expand(&self, sql: &str) -> String {
        sql.replace('@', &self.prefix)
    }

    /// The keys of all objects under the prefix, as curl finds them. SeaweedFS also lists folders that are empty.
    pub fn keys(&self) -> Vec<String> {
        self.listed("list-type=2")
    }

    /// The keys of the uploads in parts that are neither finished nor aborted.
    fn open_uploads(&self) -> Vec<String> {
        self.listed("uploads=")
    }

    fn listed(&self, query: &str) -> Vec<String> {
        let mut parameters = [
            query.to_owned(),
            format!("prefix={}", &self.prefix["s3://test/".len()..]),
        ];
        parameters.sort();
        let url = format!("http://{}/test?{}", self.server, parameters.join("&"));
        let mut curl = Command::new("curl");
        curl.args([
            "--fail",
            "--noproxy",
            "127.0.0.1",
            "--aws-sigv4",
            "aws:amz:us-east-1:s3",
            &url,
        ]);
        curl.args([
            "--user",
            &format!("{KEY_ID}:{SECRET}"),
            "--header",
            "x-amz-content-sha256: UNSIGNED-PAYLOAD",
        ]);
        let listing = finish(&mut curl, b"").out;
        assert!(listing.contains("Result"), "{listing}");
        let keys = listing
            .split("<Key>")
            .skip(1)
            .filter_map(|rest| rest.split('<').next());
        keys.filter(|key| !key.ends_with('/'))
            .map(String::from)
            .collect()
    }

    fn command(&self, sql: &str) -> Command {
        let mut command = vecjoin();
        command
            .envs(self.environment(self.server))
            .current_dir(self.folder.path());
        command.args([
            "-q",
            "-m",
            "32m",
            "--format",
            "csv",
            "-c",
            &self.expand(sql),
        ]);
        command
    }

    /// The last line of the output.
    fn run(&self, sql: &str) -> String {
        last_line(&finish(&mut self.command(sql), b""))
    }

    fn run_through(&self, proxy: SocketAddr, sql: &str) -> Outcome {
        finish(
            self.command(sql)
                .envs(self.environment(proxy))
                .env("AWS_TIMEOUT", "2s"),
            b"",
        )
    }

    /// A proxy that asks `fault` about the head of each request.
    pub fn proxy(
        &self,
        fault: impl Fn(&str) -> Option<Fault> + Send + Sync + 'static,
    ) -> SocketAddr {
        let (listener, server, fault) = (
            TcpListener::bind("127.0.0.1:0").unwrap(),
            self.server,
            Arc::new(fault),
        );
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let fault = Arc::clone(&fault);
                std::thread::spawn(move || relay(client, server, fault.as_ref()));
            }
        });
        address
    }
}

fn last_line(outcome: &Outcome) -> String {
    assert_eq!(outcome.status, Some(0), "{}", outcome.err);
    outcome.out.lines().last().unwrap_or_default().to_owned()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// This status comes back, and the server hears nothing.
    Refused(&'static str),
    Timeout,
    /// The request takes twice the client's timeout to arrive.
    SlowUplink,
    ShortReply,
    LostReply,
    /// A put that the server refuses seems to have worked.
    ConditionIgnored,
}

/// Without the empty line at its end.
fn read_head(from: &mut impl BufRead) -> String {
    Vec::from_iter(
        from.lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty()),
    )
    .join("\r\n")
}

fn read_body(from: &mut impl BufRead, head: &str) -> std::io::Result<Vec<u8>> {
    let head = head.to_lowercase();
    let mut body = vec![
        0;
        head.lines()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())
            .unwrap_or(0)
    ];
    from.read_exact(&mut body)?;
    while head.contains("transfer-encoding: chunked")
        && !body.ends_with(b"\r\n0\r\n\r\n")
        && from.read_until(b'\n', &mut body)? > 0
    {}
    Ok(body)
}

/// One request and its reply.
fn relay(
    mut client: TcpStream,
    server: SocketAddr,
    fault: &dyn Fn(&str) -> Option<Fault>,
) -> std::io::Result<()> {
    let mut request = BufReader::new(client.try_clone()?);
    let head = read_head(&mut request);
    let body = read_body(&mut request, &head)?;
    let bare = |status: &str| {
        format!(
            "HTTP/1.1 {status}\r\netag: \"0\"\r\ncontent-length: 0\r\nconnection: close\r\n\r\n"
        )
    };
    let fault = fault(&head);
    match fault {
        Some(Fault::Refused(status)) => return client.write_all(bare(status).as_bytes()),
        Some(Fault::Timeout) => {
            return client
                .set_read_timeout(Some(Duration::from_secs(9)))
                .and(client.read_exact(&mut [0]));
        }
        Some(Fault::SlowUplink) => std::thread::sleep(Duration::from_secs(4)),
        _ => {}
    }
    let whole = |head: &str, body: &[u8]| {
        [head.as_bytes(), b"\r\nconnection: close\r\n\r\n", body].concat()
    };
    let mut server = BufReader::new(TcpStream::connect(server)?);
    server.get_mut().write_all(&whole(&head, &body))?;
    let status = read_head(&mut server);
    let reply = whole(
        &status,
        &if head.starts_with("HEAD") {
            Vec::new()
        } else {
            read_body(&mut server, &status)?
        },
    );
    match fault {
        Some(Fault::LostReply) => Ok(()),
        Some(Fault::ShortReply) => client.write_all(&reply[..reply.len() - 1]),
        Some(Fault::ConditionIgnored) if reply.starts_with(b"HTTP/1.1 412") => {
            client.write_all(bare("200 OK").as_bytes())
        }
        _ => client.write_all(&reply),
    }
}

const BUILD: &str = "COPY (SELECT * FROM 't.parquet') TO '@/s' STORED AS VECTORS";
const CHANGES: &str = "INSERT INTO '@/s' SELECT id + 2000 AS id, v FROM 't.parquet' LIMIT 500;
    DELETE FROM '@/s' WHERE id % 3 = 0;
    INSERT OVERWRITE '@/s' SELECT * FROM '@/s' WHERE id > 100;
    DELETE FROM '@/s' WHERE id % 7 = 0";
const JOIN: &str = "SELECT count(*), sum(left_rowid * right_id) FROM vector_self_join('@/s', 0.2)";

/// What `JOIN` gives after `BUILD` and `CHANGES`.
fn expected() -> String {
    let (rows, ids) = (
        random_rows(80, 2000, 4),
        Vec::from_iter((101..2500).filter(|id| id % 3 > 0 && id % 7 > 0)),
    );
    let pairs = brute_force(
        &Vec::from_iter(ids.iter().map(|&id| rows[id % 2000].clone())),
        0.2,
    );
    format!(
        "{},{}",
        pairs.len(),
        pairs
            .iter()
            .map(|pair| pair.0 * ids[pair.1 as usize] as i64)
            .sum::<i64>()
    )
}

#[test]
fn stores_and_parquet_live_in_a_bucket() {
    let Some(bucket) = Bucket::new() else { return };
    assert_eq!(
        bucket.run(&format!("{BUILD}; {CHANGES}; {JOIN}")),
        expected()
    );
    assert_eq!(
        bucket.run(&format!(
            "COPY (SELECT * FROM '@/s') TO '@/p.parquet'; {}",
            JOIN.replace("/s", "/p.parquet")
        )),
        expected()
    );
    assert!(
        finish(&mut bucket.command(BUILD), b"")
            .err
            .contains("already")
    );
    // This takes an upload in several parts.
    write_parquet(
        &bucket.folder.path().join("wide.parquet"),
        &table(vectors(&random_rows(81, 12_000, 256))),
        None,
    );
    let sum = |source: &str| {
        bucket.run(&format!(
            "SELECT sum(id * CAST(1000 * v[256] AS BIGINT)) FROM '{source}'"
        ))
    };
    bucket.run("COPY (SELECT * FROM 'wide.parquet') TO '@/wide' STORED AS VECTORS");
    assert_eq!(sum("@/wide"), sum("wide.parquet"));
}

#[test]
fn racing_writers_all_land() {
    let Some(bucket) = Bucket::new() else { return };
    bucket.run(BUILD);
    std::thread::scope(|scope| {
        for writer in 1..5 {
            let append =
                format!("INSERT INTO '@/s' SELECT -{writer} AS id, v FROM 't.parquet' LIMIT 10;")
                    .repeat(5);
            let bucket = &bucket;
            scope.spawn(move || bucket.run(&append));
        }
    });
    assert_eq!(
        bucket.run("SELECT count(*), sum(rowid), sum(id) FILTER (WHERE id < 0) FROM vector_groups('@/s', 0)"),
        "2200,2418900,-500"
    );
}

#[test]
fn passing_faults_lose_nothing_and_repeat_nothing() {
    let faults = [
        (Fault::Refused("503 Slow Down"), 3),
        (Fault::ShortReply, 3),
        (Fault::LostReply, 3),
        (Fault::Timeout, 40),
    ];
    for (fault, period) in faults {
        let Some(bucket) = Bucket::new() else { return };
        let (requests, commits) = (AtomicUsize::new(1), AtomicUsize::new(0));
        let proxy = bucket.proxy(move |head| {
            let is_commit = head.starts_with("PUT") && head.contains("MANIFEST");
            let (count, period) = if is_commit {
                (&commits, 2)
            } else {
                (&requests, period)
            };
            (count.fetch_add(1, Ordering::Relaxed) % period == 0).then_some(fault)
        });
        let outcome = bucket.run_through(proxy, &format!("{BUILD}; {CHANGES}; {JOIN}"));
        assert!(outcome.status == Some(0), "{fault:?}: {}", outcome.err);
        assert_eq!(
            [last_line(&outcome), bucket.run(JOIN)],
            [expected(), expected()],
            "{fault:?}"
        );
    }
}

#[test]
fn a_server_without_conditional_puts_is_read_but_not_written() {
    let Some(bucket) = Bucket::new() else { return };
    bucket.run(BUILD);
    for fault in [
        Fault::ConditionIgnored,
        Fault::Refused("501 Not Implemented"),
    ] {
        let proxy = bucket.proxy(move |head| head.contains("if-none-match").then_some(fault));
        for write in [&BUILD.replace("@/s", "@/new"), CHANGES] {
            let error = bucket.run_through(proxy, write).err;
            assert!(error.contains("no conditional puts"), "{fault:?}: {error}");
        }
        assert_eq!(
            last_line(&bucket.run_through(proxy, "SELECT count(*) FROM '@/s'")),
            "2000"
        );
    }
}

#[test]
fn keys_appear_nowhere() {
    let Some(bucket) = Bucket::new() else { return };
    let mut texts = vec![
        finish(
            &mut bucket.command(&format!(
                "{BUILD}; EXPLAIN VERBOSE {JOIN}; EXPLAIN ANALYZE {JOIN}"
            )),
            b"",
        )
        .out,
    ];
    assert!(texts[0].contains("s3://test/"));
    for sql in [
        JOIN,
        BUILD,
        "SELECT * FROM '@/*.parquet'",
        "COPY (SELECT 1) TO '@/a.parquet'",
    ] {
        for (name, wrong) in [
            ("AWS_SECRET_ACCESS_KEY", SECRET),
            ("AWS_ACCESS_KEY_ID", KEY_ID),
        ] {
            let outcome = finish(bucket.command(sql).env(name, format!("{wrong}-2")), b"");
            assert_eq!(outcome.status, Some(1), "{sql}");
            texts.push(outcome.err);
        }
    }
    for text in texts {
        assert!(!text.contains(KEY_ID) && !text.contains(SECRET), "{text}");
    }
}

/// It writes about 13 MB, and so is an upload in parts. It divides by zero at `failing_row`.
fn large_copy(target: &str, failing_row: i64) -> String {
    format!(
        "COPY (SELECT 1 / (value - {failing_row}) AS n, [value * 0.1, random()] AS v, repeat('x', 600) AS text FROM range(20000)) TO {target}"
    )
}

#[test]
fn a_failed_upload_is_aborted_and_the_old_object_stays() {
    let Some(bucket) = Bucket::new() else { return };
    bucket.run("COPY (SELECT 7 AS n) TO '@/a.csv'");
    let refusing = |sign: &'static str| {
        bucket.proxy(move |head| {
            head.contains(sign)
                .then_some(Fault::Refused("403 Forbidden"))
        })
    };
    for (server, failing_row) in [
        (bucket.server, 19_000),
        (refusing("partNumber=2"), -1),
        (refusing("partNumber=3"), -1),
    ] {
        let outcome = bucket.run_through(server, &large_copy("'@/a.csv'", failing_row));
        assert_eq!(outcome.status, Some(1), "{}", outcome.err);
        assert_eq!(
            (bucket.keys().len(), bucket.open_uploads()),
            (1, Vec::new()),
            "{}",
            outcome.err
        );
        assert_eq!(bucket.run("SELECT * FROM '@/a.csv'"), "7");
    }
    // The last part of a store's file fails.
    write_parquet(
        &bucket.folder.path().join("wide.parquet"),
        &table(vectors(&random_rows(81, 7000, 256))),
        None,
    );
    let outcome = bucket.run_through(
        refusing("partNumber=2"),
        "COPY (SELECT * FROM 'wide.parquet') TO '@/s.vectors'",
    );
    assert_eq!(
        (outcome.status, bucket.open_uploads()),
        (Some(1), Vec::new()),
        "{}",
        outcome.err
    );
}

#[test]
fn leaves_read_their_single_rows_from_a_copy_of_the_store() {
    let Some(bucket) = Bucket::new() else { return };
    write_parquet(
        &bucket.folder.path().join("wide.parquet"),
        &table(vectors(&random_rows(82, 60_000, 192))),
        None,
    );
    bucket.run("COPY (SELECT * FROM 'wide.parquet') TO '@/s.vectors' STORED AS VECTORS");
    let sql = "EXPLAIN ANALYZE SELECT count(*) FROM vector_self_join('@/s.vectors', 1.0, 0.9)";
    let plan = finish(&mut bucket.command(sql), b"").out;
    // All else fits in memory, so only the copy is written.
    assert!(plan.contains("path=leaves"), "{plan}");
    assert!(!plan.contains("bytes_written=0"), "{plan}");
}

#[test]
fn a_slow_uplink_can_write() {
    let Some(bucket) = Bucket::new() else { return };
    let proxy = bucket.proxy(|head| head.contains("partNumber").then_some(Fault::SlowUplink));
    assert_eq!(
        last_line(&bucket.run_through(proxy, &large_copy("'@/a.csv'", -1))),
        "20000"
    );
}

#[test]
fn a_profile_and_a_statements_options_set_up_a_bucket_for_any_copy() {
    let Some(bucket) = Bucket::new() else { return };
    let home = bucket.folder.path();
    std::fs::create_dir(home.join(".aws")).unwrap();
    let profile = format!(
        "[profile work]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\nregion = us-east-1\n"
    );
    std::fs::write(home.join(".aws/config"), profile).unwrap();
    let copy = "COPY (SELECT a.id FROM 't.parquet' a JOIN 't.parquet' b EXACT NEAREST BY DISTANCE array_distance(a.v, b.v)) TO '@/a.parquet'";
    let count = "SELECT count(*) FROM '@/a.parquet'";

    let mut command = bucket.command(&format!("{copy}; {count}"));
    command
        .env_remove("AWS_ACCESS_KEY_ID")
        .env_remove("AWS_SECRET_ACCESS_KEY")
        .env("HOME", home)
        .env("AWS_PROFILE", "work");
    assert_eq!(last_line(&finish(&mut command, b"")), "2000");

    let options =
        format!("OPTIONS ('aws.access_key_id' '{KEY_ID}', 'aws.secret_access_key' '{SECRET}')");
    let table = format!(
        "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '@/a.parquet' {options}; SELECT count(*) FROM t"
    );
    for sql in [format!("{copy} {options}; {count}"), table] {
        assert_eq!(
            last_line(&finish(
                bucket
                    .command(&sql)
                    .env("AWS_SECRET_ACCESS_KEY", "made-up-and-wrong"),
                b""
            )),
            "2000"
        );
    }
}
