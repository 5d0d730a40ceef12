//! The `vecjoin` command, run as a process.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use crate::support::*;

pub struct Outcome {
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

pub fn vecjoin() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vecjoin"));
    // No test may reach a real bucket.
    command
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| !name.to_string_lossy().starts_with("AWS_")));
    command
}

pub fn finish(command: &mut Command, input: &[u8]) -> Outcome {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    Outcome {
        status: output.status.code(),
        out: String::from_utf8(output.stdout).unwrap(),
        err: String::from_utf8(output.stderr).unwrap(),
    }
}

/// The command, in a shell that lets no file grow past `blocks` of 512 bytes. Writes past that fail.
#[cfg(unix)]
fn vecjoin_with_small_disk(blocks: usize) -> Command {
    let mut command = Command::new("sh");
    command.args([
        "-c",
        &format!("trap '' XFSZ; ulimit -f {blocks}; exec \"$0\" \"$@\""),
        env!("CARGO_BIN_EXE_vecjoin"),
    ]);
    command
}

/// It heeds a hang-up, even if the tests run under `nohup`.
#[cfg(unix)]
#[allow(unsafe_code)]
fn vecjoin_without_nohup() -> Command {
    use std::os::unix::process::CommandExt;

    let mut command = vecjoin();
    // SAFETY: `signal` may be called between fork and exec.
    unsafe {
        command.pre_exec(|| {
            libc::signal(libc::SIGHUP, libc::SIG_DFL);
            Ok(())
        });
    }
    command
}

#[test]
fn every_example_runs() {
    // The examples write their results to the current folder.
    let folder = tempfile::tempdir().unwrap();
    for file in files("sql-examples".as_ref()) {
        std::fs::create_dir_all(folder.path().join(file.parent().unwrap())).unwrap();
        std::fs::copy(&file, folder.path().join(&file)).unwrap();
    }
    for file in files("sql-examples".as_ref())
        .iter()
        .filter(|file| file.extension().is_some_and(|extension| extension == "sql"))
    {
        let outcome = finish(
            vecjoin().current_dir(folder.path()).arg("-f").arg(file),
            b"",
        );
        assert!(
            outcome.status == Some(0) && outcome.out.lines().count() > 5,
            "{file:?}: {}",
            outcome.err
        );
    }
}

#[test]
fn results_go_to_standard_output_and_all_else_to_standard_error() {
    let sql =
        "CREATE TABLE t AS VALUES ([1.0]), ([2.0]), (NULL); SELECT * FROM vector_self_join('t', 1)";
    let outcome = finish(vecjoin().args(["--format", "csv", "-c", sql]), b"");
    assert_eq!(outcome.out, "left_rowid,right_rowid,distance\n0,1,1.0\n");
    assert!(
        outcome.err.starts_with("Warning: 1 row has no distance")
            && outcome.err.contains("1 row, "),
        "{}",
        outcome.err
    );
    assert_eq!(
        finish(vecjoin().args(["-q", "-c", "SELECT 1"]), b"").err,
        ""
    );
    let outcome = finish(
        vecjoin().args(["-c", &sql.replace("SELECT", "CREATE TABLE pairs AS SELECT")]),
        b"",
    );
    assert!(
        outcome.err.starts_with("Warning: 1 row has no distance"),
        "{}",
        outcome.err
    );
}

#[test]
fn streamed_formats_are_whole_documents() {
    let print = |format, sql| {
        finish(
            vecjoin().args([
                "--format",
                format,
                "-c",
                "SET datafusion.execution.batch_size = 2",
                "-c",
                sql,
            ]),
            b"",
        )
        .out
    };
    let (three, none) = (
        "SELECT value AS n FROM range(3)",
        "SELECT value AS n FROM range(0)",
    );
    assert_eq!(print("json", three), "[{\"n\":0},{\"n\":1},{\"n\":2}]\n");
    assert_eq!(print("csv", three), "n\n0\n1\n2\n");
    assert_eq!(
        (print("json", none).as_str(), print("csv", none).as_str()),
        ("[]\n", "n\n")
    );
}

#[test]
fn the_first_failing_statement_ends_the_run() {
    let script = "-- a comment; with a semicolon\nSELECT 'a;é' AS x;\nSELEC 2;\nSELECT 3;";
    let utf16: Vec<u8> = format!("\u{feff}{script}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for outcome in [
        finish(vecjoin().args(["--format", "csv"]), &utf16),
        finish(vecjoin().args(["--format", "csv", "-c", script]), b""),
    ] {
        assert_eq!(
            (outcome.status, outcome.out.as_str()),
            (Some(1), "x\na;é\n")
        );
        assert!(outcome.err.contains("Line: 3"), "{}", outcome.err);
    }
}

#[test]
fn bad_flags_and_files_are_named() {
    let cases: [(&[&str], &[u8], &str); 5] = [
        (&["-f", "missing.sql"], b"", "cannot read 'missing.sql'"),
        (&[], b"SELECT '\xff'", "standard input is not UTF-8"),
        (
            &[
                "-c",
                "CREATE TABLE t (id INT, v FLOAT[]); INSERT INTO t SELECT v, id FROM t",
            ],
            b"",
            "in another order",
        ),
        (&["-m", "lots"], b"", "a size such as 64m"),
        (
            &["--temp-dir", "Cargo.toml", "-c", "SELECT 1"],
            b"",
            "cannot use 'Cargo.toml' for --temp-dir",
        ),
    ];
    for (arguments, input, message) in cases {
        let outcome = finish(vecjoin().args(arguments), input);
        assert!(
            outcome.status != Some(0) && outcome.out.is_empty() && outcome.err.contains(message),
            "{}",
            outcome.err
        );
    }
}

/// Arguments for a join that spills, and has far too many pairs to finish.
fn endless_join(folder: &std::path::Path) -> Vec<String> {
    let path = folder.join("rows.parquet");
    write_parquet(&path, &table(vectors(&random_rows(15, 50_000, 16))), None);
    let sql = format!("SELECT * FROM vector_self_join('{}', 100)", path.display());
    [
        "-m",
        "8m",
        "--format",
        "csv",
        "--temp-dir",
        folder.join("temp").to_str().unwrap(),
        "-c",
        &sql,
    ]
    .map(String::from)
    .to_vec()
}

#[cfg(unix)]
#[test]
fn an_interrupt_or_a_closed_pipe_stops_the_join_and_removes_its_files() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = endless_join(folder.path());
    for (signal, status) in [
        (Some("-INT"), 130),
        (Some("-TERM"), 143),
        (Some("-HUP"), 129),
        (None, 0),
    ] {
        let mut command = vecjoin_without_nohup();
        let mut child = command
            .args(&arguments)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut out = child.stdout.take().unwrap();
        out.read_exact(&mut [0; 100]).unwrap();
        assert!(files(&folder.path().join("temp")).len() > 1);
        if let Some(signal) = signal {
            Command::new("sh")
                .args(["-c", &format!("kill {signal} {}", child.id())])
                .status()
                .unwrap();
            std::io::copy(&mut out, &mut std::io::sink()).unwrap();
        }
        drop(out);
        assert_eq!(child.wait().unwrap().code(), Some(status));
        assert_eq!(
            std::fs::read_dir(folder.path().join("temp"))
                .unwrap()
                .count(),
            0
        );
    }
}

#[cfg(unix)]
#[test]
fn the_next_run_removes_the_files_of_a_killed_one_and_no_others() {
    let folder = tempfile::tempdir().unwrap();
    let (arguments, temp) = (endless_join(folder.path()), folder.path().join("temp"));
    let mut child = vecjoin()
        .args(&arguments)
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    child
        .stdout
        .as_mut()
        .unwrap()
        .read_exact(&mut [0; 100])
        .unwrap();
    std::fs::write(temp.join("vecjoin-temp-notes"), "").unwrap();
    let after_another_run = || {
        assert_eq!(
            finish(
                vecjoin()
                    .arg("--temp-dir")
                    .arg(&temp)
                    .args(["-c", "SELECT 1"]),
                b""
            )
            .status,
            Some(0)
        );
        files(&temp).len()
    };
    assert!(after_another_run() > 2);
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(after_another_run(), 1);
}

#[cfg(unix)]
#[test]
fn a_full_disk_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let outcome = finish(
        vecjoin_with_small_disk(1024).args(endless_join(folder.path())),
        b"",
    );
    assert!(
        outcome.status == Some(1) && outcome.err.contains("The disk is full"),
        "{}",
        outcome.err
    );
    assert!(files(&folder.path().join("temp")).is_empty());
}

#[cfg(unix)]
#[test]
fn a_full_disk_leaves_the_old_output() {
    let folder = tempfile::tempdir().unwrap();
    for name in [
        "a.parquet",
        "a.csv",
        "a.json",
        "a.arrow",
        "a.arrows",
        "a.npy",
    ] {
        let path = folder.path().join(name);
        std::fs::write(&path, "old").unwrap();
        let copy = format!(
            "COPY (SELECT [random(), random()] AS v FROM range(20000)) TO '{}'",
            path.display()
        );
        let outcome = finish(vecjoin_with_small_disk(64).args(["-c", &copy]), b"");
        assert!(
            outcome
                .err
                .contains(&format!("cannot write '{}'", path.display())),
            "{}",
            outcome.err
        );
        assert_eq!(
            (files(folder.path()), std::fs::read(&path).unwrap()),
            (vec![path.clone()], b"old".to_vec())
        );
        std::fs::remove_file(path).unwrap();
    }
}

#[test]
fn sql_without_its_flag_gets_a_tip() {
    let outcome = finish(vecjoin().arg("SELECT 1"), b"");
    assert_eq!(outcome.status, Some(2));
    assert!(outcome.err.contains("put -c before SQL"), "{}", outcome.err);
}

#[test]
fn the_daily_batch_can_be_run_again() {
    let folder = tempfile::tempdir().unwrap();
    let batch = "INSERT INTO 'corpus.vectors' SELECT * EXCLUDE (rowid, keep, duplicate_of, distance, against_rowid)
        FROM vector_dedup('today.parquet', 0.05, 0.99, against => 'corpus.vectors') batch
        WHERE keep AND NOT EXISTS (SELECT 1 FROM 'corpus.vectors' stored WHERE stored.id = batch.id)";
    let run = |sql: &str| {
        finish(
            vecjoin()
                .current_dir(folder.path())
                .args(["-q", "--format", "csv", "-c", sql]),
            b"",
        )
    };
    // With this NULL in the store, NOT IN would let no row through.
    run("COPY (SELECT CAST(NULL AS BIGINT) AS id, [-1.0] AS v) TO 'corpus.vectors';
         COPY (SELECT value AS id, CASE WHEN value >= 26 THEN [value / 2 * 1.0] END AS v FROM range(100)) TO 'today.parquet'");
    let first = run(batch);
    assert!(
        first.out == "count\n63\n" && first.err.starts_with("Warning: 26 rows have"),
        "{}{}",
        first.out,
        first.err
    );
    let again = run(batch);
    assert!(
        again.out == "count\n0\n" && again.err.starts_with("Warning: 26 rows have"),
        "{}{}",
        again.out,
        again.err
    );
}

#[test]
fn a_table_may_have_the_name_of_a_folder_and_vectors_go_to_csv_and_back() {
    let folder = tempfile::tempdir().unwrap();
    write_parquet(
        &folder.path().join("docs/a.parquet"),
        &table(vectors(&[vec![0.5, 1.0], vec![0.5, 3.0]])),
        None,
    );
    let run = |sql: &str| {
        finish(
            vecjoin()
                .current_dir(folder.path())
                .args(["-q", "--format", "csv", "-c", sql]),
            b"",
        )
    };
    let outcome = run("CREATE TABLE docs AS SELECT * FROM 'docs' WHERE id = 1; SELECT * FROM docs");
    assert_eq!(outcome.out, "id,v\n1,\"[0.5, 3.0]\"\n", "{}", outcome.err);
    let outcome = run(
        "COPY (SELECT * FROM 'docs') TO 'a.csv'; SELECT distance FROM vector_self_join('a.csv', 9)",
    );
    assert_eq!(outcome.out, "count\n2\ndistance\n2.0\n", "{}", outcome.err);

    let before = std::fs::read(folder.path().join("a.csv")).unwrap();
    let outcome = run("COPY (SELECT {'a': 1} AS s) TO 'a.csv'");
    assert!(
        outcome
            .err
            .starts_with("Error during planning: COPY: CSV cannot hold \"s\""),
        "{}",
        outcome.err
    );
    assert_eq!(std::fs::read(folder.path().join("a.csv")).unwrap(), before);
    assert!(
        run("COPY (SELECT 1) TO 'a.xlsx'")
            .err
            .contains("STORED AS PARQUET, CSV, JSON")
    );
}

#[cfg(target_os = "linux")]
#[test]
fn the_prompt_takes_comments_open_quotes_and_commands() {
    use std::os::fd::FromRawFd;

    let (mut ours, mut theirs, none) = (0, 0, std::ptr::null_mut());
    #[allow(unsafe_code)]
    // SAFETY: the pointers are valid or null, and each new descriptor gets one owner.
    let (mut terminal, device) = unsafe {
        assert_eq!(
            libc::openpty(
                &mut ours,
                &mut theirs,
                none,
                std::ptr::null(),
                std::ptr::null()
            ),
            0
        );
        (
            std::fs::File::from_raw_fd(ours),
            std::fs::File::from_raw_fd(theirs),
        )
    };
    let (home, end) = (tempfile::tempdir().unwrap(), || device.try_clone().unwrap());
    let mut child = vecjoin()
        .env("HOME", home.path())
        .env("TERM", "xterm")
        .stdin(end())
        .stdout(end())
        .stderr(end())
        .spawn()
        .unwrap();
    let (mut screen, (sender, output)) =
        (terminal.try_clone().unwrap(), std::sync::mpsc::channel());
    std::thread::spawn(move || {
        let mut bytes = [0; 4096];
        while let Ok(len @ 1..) = screen.read(&mut bytes) {
            sender
                .send(String::from_utf8_lossy(&bytes[..len]).into_owned())
                .ok();
        }
    });
    // The editor turns on bracketed paste once it is ready for a line.
    let expect = |text: &str| {
        let mut shown = String::new();
        while !shown
            .split_once(text)
            .is_some_and(|(_, rest)| rest.contains("\x1b[?2004h"))
        {
            shown += &output
                .recv_timeout(std::time::Duration::from_secs(60))
                .unwrap_or_else(|_| panic!("{text} in {shown}"));
        }
    };
    expect("End statements");
    for (keys, text) in [
        ("SELECT 6 * 7; -- note\r", "| 42 "),
        ("SELECT length('a;\r') * 111;\r", "| 333 "),
        ("SELECT 1;\rSELECT 7 * 111;\r", "| 777 "),
        ("SELEC;\r", "Expected"),
        ("help\r", "list the tables"),
        ("\\h vector_dedup\r", "prefer =>"),
        ("\\d 'sql-examples/data/tickets.parquet'\r", "embedding"),
    ] {
        terminal.write_all(keys.as_bytes()).unwrap();
        expect(text);
    }
    terminal.write_all(b"\\q\r").unwrap();
    assert!(child.wait().unwrap().success());
    assert!(
        std::fs::read_to_string(home.path().join(".vecjoin_history"))
            .unwrap()
            .contains("6 * 7")
    );
}

#[test]
fn a_report_is_one_file_and_never_takes_the_place_of_its_source() {
    let sandbox = Sandbox::new();
    sandbox.write("it's.csv", "name,v\n</script>,\"[1, 2]\"\nb,\"[1, 3]\"\n");
    let report = |more: &[&str]| {
        finish(
            vecjoin()
                .current_dir(sandbox.folder.path())
                .args(["report", "it's.csv", "-m", "32m"])
                .args(more),
            b"",
        )
    };
    assert_eq!(report(&["-o", "a.html", "--show", "name", "-q"]).err, "");
    let page = std::fs::read_to_string(sandbox.path("a.html")).unwrap();
    assert!(
        page.contains("vector_dedup('it''s.csv'")
            && page.contains("\"distances\":[1.0,1.0]")
            && page.matches("</script>").count() == 2
    );
    assert!(
        report(&["-o", "it's.csv"]).err.contains("is the source")
            && report(&["-o", "no/a.html"]).err.contains("cannot write")
    );
}

/// `script` gives the command a terminal.
#[cfg(target_os = "linux")]
#[test]
fn tables_and_plans_fit_a_terminal() {
    let on_terminal = |sql: &str| {
        let mut script = Command::new("script");
        script.args([
            "-qec",
            "stty cols 100 rows 40; \"$VECJOIN\" -q -c \"$SQL\"",
            "/dev/null",
        ]);
        let out = finish(
            script
                .env("VECJOIN", env!("CARGO_BIN_EXE_vecjoin"))
                .env("SQL", sql),
            b"",
        )
        .out;
        assert!(out.lines().all(|line| line.chars().count() <= 100), "{out}");
        out
    };
    let rows = "SELECT *, repeat(text, 9) AS long FROM 'sql-examples/data/tickets.parquet' LIMIT 3";
    let table = on_terminal(rows);
    assert!(table.lines().count() == 7 && table.contains('…'), "{table}");
    assert!(!finish(vecjoin().args(["-c", rows]), b"").out.contains('…'));
    let many = Vec::from_iter((0..30).map(|at| format!("{at}000000007 AS c{at}"))).join(", ");
    assert!(on_terminal(&format!("SELECT {many}")).contains("29000000007"));
    let plan = on_terminal(
        "EXPLAIN ANALYZE SELECT count(*) FROM vector_self_join('sql-examples/data/tickets.parquet', 0.1)",
    );
    assert!(
        plan.contains("path=tiles") && plan.contains("peak_memory="),
        "{plan}"
    );
}

#[test]
fn an_equals_sign_for_an_arrow_gets_a_hint() {
    let outcome = finish(
        vecjoin().args([
            "-c",
            "SELECT * FROM vector_dedup('t', 0.1, metric = 'cosine')",
        ]),
        b"",
    );
    assert!(
        outcome.err.contains("as in metric => 'cosine'"),
        "{}",
        outcome.err
    );
}
