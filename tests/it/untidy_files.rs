//! Files as other programs leave them: with notes, other code pages, failed rows, odd hashes and damage.

use std::io::Write;

use parquet::file::properties::WriterProperties;

use crate::support::*;

/// The pairs of a file within a distance of 1, as their two rowids.
async fn near_rows(
    sandbox: &Sandbox,
    name: &str,
    text: impl AsRef<[u8]>,
    more: &str,
) -> Vec<String> {
    sandbox.write(name, text);
    sandbox
        .lines(&format!("SELECT left_rowid, right_rowid FROM vector_self_join('@/{name}', 1{more}) ORDER BY 1, 2"))
        .await
}

#[tokio::test]
async fn a_folder_may_have_brackets_in_its_name() {
    let sandbox = Sandbox::new();
    for name in [
        "run [v2]/a.parquet",
        "run [v2]/b.parquet",
        "run v/a.parquet",
    ] {
        write_parquet(&sandbox.path(name), &table(vectors(&[vec![0.0]])), None);
    }
    assert_eq!(
        sandbox
            .lines("SELECT count(*) FROM '@/run [v2]/*.parquet'")
            .await,
        ["2"]
    );
    assert_eq!(
        sandbox
            .lines("SELECT count(*) FROM '@/run [vw]/*.parquet'")
            .await,
        ["1"]
    );
    #[cfg(feature = "cli")]
    {
        let mut command = crate::command::vecjoin();
        command.current_dir(sandbox.path("run [v2]")).args([
            "-q",
            "--format",
            "csv",
            "-c",
            "SELECT count(*) FROM '*.parquet'",
        ]);
        assert!(
            crate::command::finish(&mut command, b"")
                .out
                .ends_with("\n2\n")
        );
    }
}

#[tokio::test]
async fn excels_code_page_is_read_with_a_warning() {
    let sandbox = Sandbox::new();
    for (text, sql, expected) in [
        (
            &b"text,v\ncaf\xe9 \x80,[1 2]\n"[..],
            "SELECT text FROM '@/a.csv'",
            "café €",
        ),
        (
            b"caf\xe9,v\nx,[1 2]\n",
            "SELECT \"café\" FROM '@/a.csv'",
            "x",
        ),
    ] {
        sandbox.write("a.csv", text);
        assert_eq!(sandbox.lines(sql).await, [expected]);
        sandbox.assert_warned(&["'@/a.csv'", "Windows-1252"]);
    }
}

#[tokio::test]
async fn a_dimension_may_have_decimal_commas_or_be_missing() {
    let sandbox = Sandbox::new();
    for (text, more) in [
        ("id;e0;e1\n1;0,25;0,5\n2;7;-1,5\n3;0,5;0,5\n", ""),
        (
            "id;e0;e1\n1;0,25;0,5\n2;7;-1,5\n3;0,5;0,5\n",
            ", vector_column => 'e*'",
        ),
        ("0,25;0,5\n7,5;-1,5\n0,5;0,5\n", ""),
        (
            "\"\",\"V1\",\"V2\"\n\"1\",0.25,0.5\n\"2\",NA,0.5\n\"3\",0.5,0.5\n",
            "",
        ),
        ("V1,V2,V3\n1,2,3\nn/a,n/a,n/a\n1,2,4\n", ""),
        ("0.25,0.5,0\n0.25,0.5,NA\n0.5,0.5,0.1\n", ""),
    ] {
        assert_eq!(
            near_rows(&sandbox, "a.csv", text, more).await,
            ["0 2"],
            "{text}"
        );
    }
    // Types are judged on the first rows, and so is text.
    let late = format!("e0;e1\n{}x;0,5\n", "0,5;0,5\n".repeat(100_000));
    sandbox.write("b.csv", late);
    sandbox
        .fails(
            "SELECT count(*) FROM vector_dedup('@/b.csv', 0)",
            "'x' is no number",
        )
        .await;
}

#[tokio::test]
async fn notes_above_a_table_are_passed_over() {
    let sandbox = Sandbox::new();
    for notes in [
        "Embeddings\n",
        "Embeddings,,\n,,\n",
        "# model: a\n# date: b\n\n",
        "Made on Monday, by hand, twice\nSee \"notes\n",
    ] {
        for table in [
            "id,e0,e1\n1,0.5,0.5\n2,3.5,0.5\n",
            "id,text,v\n1,a,\"[1, 2]\"\n2,b,\"[3, 4]\"\n",
        ] {
            sandbox.write("plain.csv", table);
            sandbox.write("noted.csv", format!("{notes}{table}"));
            let expected = sandbox
                .lines("SELECT id AS first, * FROM '@/plain.csv'")
                .await;
            assert_eq!(
                sandbox
                    .lines("SELECT id AS first, * FROM '@/noted.csv'")
                    .await,
                expected,
                "{notes}{table}"
            );
            sandbox.assert_warned(&["'@/noted.csv' has no table before line"]);
        }
    }
    // A short first row is no note.
    sandbox.write("a.csv", "1,0.5\n2,0.5,0.25\n3,0.5,0.25\n4,0.5,0.25\n");
    sandbox
        .fails("SELECT * FROM '@/a.csv'", "line 2: the row has 3 fields")
        .await;
}

#[tokio::test]
async fn numbers_may_be_strings_and_a_failed_embedding_may_be_one_nan() {
    let sandbox = Sandbox::new();
    for (name, text) in [
        (
            "a.jsonl",
            "{\"v\": [\"9.5\", \"0\"]}\n{\"v\": [\"0.1\", \"0.2\"]}\n{\"v\": [\"0.1\", \"0.3\"]}\n",
        ),
        (
            "b.jsonl",
            "{\"v\": [NaN]}\n{\"v\": [0.1, 0.2]}\n{\"v\": [0.1, 0.3]}\n{\"v\": [NaN]}\n",
        ),
        ("c.csv", "v\n[nan]\n[0.1 0.2]\n[0.1 0.3]\n[None]\n"),
    ] {
        assert_eq!(near_rows(&sandbox, name, text, "").await, ["1 2"], "{name}");
    }
    sandbox
        .lines("COPY (SELECT parse_vector(v) AS v FROM '@/c.csv') TO '@/d.parquet'")
        .await;
    sandbox
        .lines("COPY (SELECT * FROM '@/d.parquet') TO '@/d.vectors'")
        .await;
    for name in ["d.parquet", "d.vectors"] {
        let sql =
            format!("SELECT array_length(v), neighbors FROM vector_neighbor_count('@/{name}', 1)");
        assert_eq!(
            sandbox.lines(&sql).await,
            ["1 NULL", "2 1", "2 1", "1 NULL"],
            "{name}"
        );
    }
}

#[tokio::test]
async fn each_line_of_labels_stands_beside_its_vector() {
    let sandbox = Sandbox::new();
    sandbox.write("vecs.tsv", "1\t0.5\n2\t0.25\n3\t0\n4\t1\n");
    let sql = "SELECT * FROM read_vectors('@/vecs.tsv', metadata => '@/meta.tsv')";
    for (labels, expected) in [
        (
            "the\n\"\n,\n\n",
            [
                "the [1.0, 0.5]",
                "\" [2.0, 0.25]",
                ", [3.0, 0.0]",
                "NULL [4.0, 1.0]",
            ],
        ),
        (
            "word\tn\na\t1\n\"\t2\nc\t3\nd\t4\n",
            [
                "a 1 [1.0, 0.5]",
                "\" 2 [2.0, 0.25]",
                "c 3 [3.0, 0.0]",
                "d 4 [4.0, 1.0]",
            ],
        ),
        (
            "word\na\nb\nc\nd\n",
            [
                "a [1.0, 0.5]",
                "b [2.0, 0.25]",
                "c [3.0, 0.0]",
                "d [4.0, 1.0]",
            ],
        ),
    ] {
        sandbox.write("meta.tsv", labels);
        assert_eq!(sandbox.lines(sql).await, expected);
    }
}

#[tokio::test]
async fn many_wide_sparse_vectors_read_as_a_few_do() {
    let sandbox = Sandbox::new();
    let vector = "{'type': 0, 'size': 20000, 'indices': [value / 2 * 13], 'values': [0.5]}";
    sandbox
        .lines(&format!(
            "COPY (SELECT {vector} AS v FROM range(900)) TO '@/a.parquet'"
        ))
        .await;
    assert_eq!(
        sandbox
            .lines("SELECT count(*) FROM vector_dedup('@/a.parquet', 0) WHERE keep")
            .await,
        ["450"]
    );
}

#[tokio::test]
async fn hashes_are_read_as_they_are_written() {
    let sandbox = Sandbox::new();
    let hamming = |column: &str| format!(", metric => 'hamming', vector_column => '{column}'");
    for (name, text, column) in [
        (
            "a.csv",
            "a.jpg,ffd8a1c3e0b49f27\nb.jpg,0c1d2e3f4a5b6c7d\nc.jpg,ffd8a1c3e0b49f26\n",
            "column_2",
        ),
        ("b.csv", "h\n0x1\nffd8a1c3e0b49f27\n0000000000000003\n", "h"),
        (
            "c.csv",
            "h\n9223372036854775807\n5\n18446744073709551615\n",
            "h",
        ),
        // These two differ in one bit, and as hexadecimal digits in three.
        (
            "d.csv",
            "h\n10000000000000000000\n17777777777777777777\n10000000000000000128\n",
            "h",
        ),
        (
            "e.jsonl",
            "{\"h\": 18446744073709551615}\n{\"h\": 7}\n{\"h\": 18446744073709551614}\n",
            "h",
        ),
    ] {
        assert_eq!(
            near_rows(&sandbox, name, text, &hamming(column)).await,
            ["0 2"],
            "{name}"
        );
    }
    assert_eq!(
        sandbox
            .lines("SELECT hamming_distance('1', 'f000000000000001'), hamming_distance('1', 'ff')")
            .await,
        ["4 7"]
    );
    sandbox.write("f.csv", "n\n18446744073709551615\n-1\n");
    assert_eq!(
        sandbox.lines("SELECT * FROM '@/f.csv'").await,
        ["18446744073709551615", "-1"]
    );
    let booleans = npy("|b1", "False", "3, 3", &[1, 0, 1, 0, 1, 0, 1, 1, 1]);
    assert_eq!(
        near_rows(&sandbox, "g.npy", booleans, ", metric => 'hamming'").await,
        ["0 2"]
    );
}

#[tokio::test]
async fn signs_are_no_bytes() {
    let sandbox = Sandbox::new();
    let advice = "CAST(array_replace_all(\"v\", -1, 0) AS BOOLEAN[])";
    let join = |source: &str| {
        format!("SELECT distance FROM vector_self_join({source}, 99, metric => 'hamming')")
    };
    for element in ["TINYINT", "FLOAT"] {
        sandbox
            .lines(&format!(
                "CREATE OR REPLACE TABLE t (v {element}[]) AS VALUES ([1, -1, 1]), ([-1, -1, -1])"
            ))
            .await;
        if element == "FLOAT" {
            sandbox.fails(&join("'t'"), advice).await;
        } else {
            sandbox.lines(&join("'t'")).await;
            sandbox.assert_warned(&["only -1 and 1", advice]);
        }
        assert_eq!(
            sandbox
                .lines(&join(&format!("(SELECT {advice} FROM t)")))
                .await,
            ["2.0"]
        );
    }
}

#[tokio::test]
async fn one_changed_bit_of_an_uncompressed_archive_is_noticed() {
    let sandbox = Sandbox::new();
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    archive
        .start_file("a.npy", zip::write::SimpleFileOptions::default())
        .unwrap();
    archive
        .write_all(&npy("|u1", "False", "5000, 2", &[7; 10_000]))
        .unwrap();
    let mut bytes = archive.finish().unwrap().into_inner();
    let sql = "SELECT count(*) FROM vector_dedup('@/a.npz', 0) WHERE keep";
    sandbox.write("a.npz", &bytes);
    assert_eq!(sandbox.lines(sql).await, ["1"]);
    bytes[300] ^= 1;
    sandbox.write("a.npz", &bytes);
    sandbox
        .fails(sql, "cannot read '@/a.npz': it is damaged")
        .await;
}

#[tokio::test]
async fn damaged_levels_of_a_parquet_file_are_an_error_that_names_it() {
    let sandbox = Sandbox::new();
    let rows = "SELECT nullif(value, 3) AS id, [value * 1.0] AS v FROM range(40)";
    let plain = WriterProperties::builder()
        .set_dictionary_enabled(false)
        .build();
    write_parquet(
        &sandbox.path("docs/a.parquet"),
        &run(&sandbox.session, rows).await[0],
        Some(plain),
    );
    let sound = std::fs::read(sandbox.path("docs/a.parquet")).unwrap();
    let mut panics = Vec::new();
    // The first page's header and levels lie here.
    for (at, byte) in (4..36).flat_map(|at| [0x7f, 0xff].map(|byte| (at, byte))) {
        let mut bytes = sound.clone();
        bytes[at] = byte;
        sandbox.write("docs/b.parquet", &bytes);
        for from in [
            "'@/docs/b.parquet'",
            "'@/docs'",
            "vector_dedup('@/docs', 0)",
        ] {
            let Err(error) = try_run(
                &sandbox.session,
                &sandbox.expand(&format!("SELECT * FROM {from}")),
            )
            .await
            else {
                continue;
            };
            assert!(
                error.to_string().contains("docs/b.parquet'"),
                "byte {at} of {from}: {error}"
            );
            panics.extend(
                error
                    .to_string()
                    .contains("it is damaged (")
                    .then(|| bytes.clone()),
            );
        }
    }
    sandbox.write(
        "c.parquet",
        panics
            .first()
            .expect("no damage has made the decoder panic"),
    );
    #[cfg(feature = "cli")]
    {
        let mut command = crate::command::vecjoin();
        let outcome = crate::command::finish(
            command.args(["-c", &sandbox.expand("SELECT * FROM '@/c.parquet'")]),
            b"",
        );
        assert!(
            outcome.status == Some(1) && !outcome.err.contains("panicked"),
            "{}",
            outcome.err
        );
    }
}
