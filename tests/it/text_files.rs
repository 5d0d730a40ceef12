//! Vectors as text, and CSV and JSON Lines files as people save them.

use std::sync::Arc;

use arrow::array::StringArray;
use arrow::compute::cast;
use arrow::datatypes::DataType;

use crate::support::*;

const CSV: &str =
    "id,text,v\n1,\"café, [1]\",\"[0, 0]\"\n2,\"two\nlines\",\"[3.0, 4]\"\n3,x,\n4,y,\"[9, 9]\"\n";
const JSON: &str = "{\"id\": 1, \"text\": \"caf\\u00e9, [1]\", \"v\": [0, 0]}\n{\"v\": [3.0, 4], \"id\": 2, \"text\": \"two\\nlines\"}\n\
                    {\"id\": 3, \"text\": \"NaN\", \"v\": [NaN, 1]}\n{\"id\": 4, \"v\": [9, 9]}\n";

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[tokio::test]
async fn every_way_of_saving_gives_the_clean_answer() {
    let (folder, session) = (tempfile::tempdir().unwrap(), session());
    let delimited = |delimiter: &str| {
        CSV.replace(", ", "\0")
            .replace(',', delimiter)
            .replace('\0', ", ")
    };
    let mut files: Vec<(String, Vec<u8>)> = vec![
        ("semicolons [1].csv".into(), delimited(";").into()),
        (
            "excel.csv".into(),
            format!("sep=;\n{}", delimited(";").replace("\"[0, 0]\"", "[0, 0]")).into(),
        ),
        ("tabs.tsv".into(), delimited("\t").into()),
        (
            "spreadsheet.csv".into(),
            format!(",,\n{CSV},,\n  \n").into(),
        ),
        (
            "pandas.csv".into(),
            ",id,text,v\n0,1,\"café, [1]\",[0. 0.]\n1,2,\"two\nlines\",\"[3.\n 4.]\"\n".into(),
        ),
        (
            "postgres.csv".into(),
            CSV.replace("\"[", "\"{")
                .replace("0]\"", "0}\"")
                .replace("4]", "4}")
                .replace("9]", "9}")
                .into(),
        ),
        (
            "strings.json".into(),
            JSON.replace("\"v\": [", "\"v\": \"[")
                .replace("0]", "0]\"")
                .replace("4]", "4]\"")
                .replace(" 1]", " 1]\"")
                .replace("9]", "9]\"")
                .into(),
        ),
    ];
    for (ending, text) in [("csv", CSV), ("jsonl", JSON)] {
        let between_rows = |end: &str| {
            text.replace("two\n", "\0")
                .replace('\n', end)
                .replace('\0', "two\n")
        };
        let marked = format!("\u{feff}{text}");
        files.extend([
            (format!("plain.{ending}"), text.into()),
            (
                format!("UPPER.{}", ending.to_uppercase()),
                text.trim_end().into(),
            ),
            (format!("crlf.{ending}"), between_rows("\r\n").into()),
            (
                format!("blank.{ending}"),
                format!("\n{}", between_rows("\n\n")).into(),
            ),
            (format!("le.{ending}"), utf16(&marked, u16::to_le_bytes)),
            (format!("be.{ending}"), utf16(&marked, u16::to_be_bytes)),
            (format!("unmarked.{ending}"), utf16(text, u16::to_le_bytes)),
            (format!("bom.{ending}"), marked.into()),
        ]);
    }
    for (name, bytes) in &files {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    let mut names: Vec<String> = files.into_iter().map(|(name, _)| name).collect();
    for (format, compression, ending) in [
        ("csv", "gzip", "gz"),
        ("csv", "bzip2", "bz2"),
        ("json", "zstd", "zst"),
        ("json", "xz", "xz"),
    ] {
        let (name, folder) = (format!("packed.{format}.{ending}"), folder.path().display());
        let options = format!("STORED AS {format} OPTIONS ('format.compression' '{compression}')");
        run(
            &session,
            &format!("COPY (SELECT * FROM '{folder}/plain.csv') TO '{folder}/{name}' {options}"),
        )
        .await;
        names.push(name);
    }
    for name in names {
        let path = folder.path().join(&name).display().to_string();
        let sql = format!(
            "SELECT left_id + right_id, right_rowid, left_text, right_text, distance FROM vector_self_join('{path}', 5)"
        );
        assert_eq!(
            sorted_lines(&session, &sql).await,
            ["3 1 café, [1] two\nlines 5.0"],
            "{name}"
        );
        let sql = format!(
            "SELECT a.id, b.id FROM '{path}' a JOIN '{path}' b ON array_distance(a.v, b.v) <= 5 AND a.id < b.id"
        );
        assert_eq!(sorted_lines(&session, &sql).await, ["1 2"], "{name}");
        assert!(
            lines(&run(&session, &format!("EXPLAIN {sql}")).await)
                .concat()
                .contains("VectorSimilarityJoinExec"),
            "{name}"
        );
    }
}

#[tokio::test]
async fn a_fault_is_named_with_its_file_and_row() {
    let (folder, session) = (tempfile::tempdir().unwrap(), session());
    let cases: [(&str, &[u8], &str); 14] = [
        (
            "a.csv",
            b"v\n[1 2]\n[1 x]\n",
            "row 1 of '@' has no vector in \"v\": 'x' is not a number",
        ),
        ("b.csv", b"v\n[1 2 ... 3]\n", "cut short with '...'"),
        ("c.csv", b"v\n[1 2]\n[1 2 3]\n", "row 1 of '@' has 3 values"),
        (
            "d.csv",
            b"id,v\n1,[1 2]\n2,[1, 2]\n",
            "'@': line 3: the row has 3 fields",
        ),
        (
            "e.csv",
            b"v,text\n[1 2],\"open\n[1 2],b\n",
            "'@': line 2: a quote that opens",
        ),
        (
            "f.csv",
            b"text,v\n\xef\xf0\xe8\xe2\xe5\xf2,[1 2]\n",
            "line 2: its text is not UTF-8",
        ),
        ("g.csv", b"id;v\n1;[0,5 0,25]\n", "decimals with a point"),
        ("h.csv", b"a,b;v\n1,2;[1 2]\n", "could be its delimiter"),
        ("i.csv", b"", "it is empty"),
        ("j.csv", b"v,v\n[1],[2]\n", "two columns are called \"v\""),
        (
            "k.jsonl",
            b"{\"v\": [[1, 2], [3, 4]]}\n",
            "row 0 of '@' has no vector in \"v\": it is a nested list",
        ),
        (
            "l.jsonl",
            b"{\"v\": [1, 2]}\n{\"v\": [1,\n",
            "'@': line 2: the line is not one JSON object",
        ),
        (
            "m.json",
            b"[{\"v\": [1, 2]},\n{\"v\": [1, 2]}",
            "'@': line 1: the file ends within its array",
        ),
        (
            "n.jsonl",
            b"{\"a\": [1, 2], \"b\": \"[0.5]\"}\n",
            "several columns that could be vectors: \"a\", \"b\"",
        ),
    ];
    for (name, bytes, message) in cases {
        let path = folder.path().join(name).display().to_string();
        std::fs::write(&path, bytes).unwrap();
        assert_fails(
            &session,
            &format!("SELECT * FROM vector_self_join('{path}', 1)"),
            &message.replace('@', &path),
        )
        .await;
    }
}

#[tokio::test]
async fn types_change_no_value_and_folders_give_columns() {
    let (folder, session) = (tempfile::tempdir().unwrap(), session());
    let files = [
        ("year=2024/a.csv", "code,n,day,v\n007,1,2024-02-29,[1 2]\n"),
        ("year=2025/b.CSV", "v;n;code;day\n[1 2];2.5;12;\n"),
        ("_SUCCESS", ""),
        ("README.md", "Notes"),
    ];
    for (name, text) in files {
        std::fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let sql = format!(
        "SELECT *, arrow_typeof(left_day) FROM vector_self_join('{}', 0)",
        folder.path().display()
    );
    assert_eq!(
        sorted_lines(&session, &sql).await,
        ["0 007 1.0 2024-02-29 2024 1 12 2.5 NULL 2025 0.0 Date32"]
    );
    std::fs::write(folder.path().join("c.jsonl"), "{}").unwrap();
    assert_fails(&session, &sql, "files of several kinds").await;
}

#[tokio::test]
async fn text_columns_of_any_table_are_vectors_and_a_store_gives_them_back() {
    let (folder, session, rows) = (
        tempfile::tempdir().unwrap(),
        session(),
        random_rows(40, 300, 3),
    );
    let texts: StringArray = rows
        .iter()
        .map(|row| {
            Some(format!(
                "{:?}",
                row.iter().map(|&x| f64::from(x)).collect::<Vec<_>>()
            ))
        })
        .collect();
    let dictionary = DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8));
    for data_type in [
        DataType::LargeUtf8,
        DataType::Utf8View,
        dictionary,
        DataType::Utf8,
    ] {
        register(&session, "t", table(cast(&texts, &data_type).unwrap()));
        assert_same_pairs(
            &pairs(&session, "vector_self_join('t', 0.3)").await,
            &brute_force(&rows, 0.3),
        );
    }
    let store = folder.path().join("s").display().to_string();
    run(
        &session,
        &format!("COPY (SELECT *, 'title' AS title FROM t) TO '{store}' STORED AS VECTORS"),
    )
    .await;
    assert_same_pairs(
        &pairs(&session, &format!("vector_self_join('{store}', 0.3)")).await,
        &brute_force(&rows, 0.3),
    );
    assert_eq!(
        lines(&run(&session, &format!("SELECT id, v FROM '{store}'")).await),
        lines(&[table(Arc::new(texts))])
    );
    assert_eq!(
        sorted_lines(
            &session,
            "SELECT parse_vector('{1,2}'), dot_product('[1 2]', [3, 4])"
        )
        .await,
        ["[1.0, 2.0] 11.0"]
    );
}

#[tokio::test]
async fn no_integer_is_rounded_and_an_empty_file_says_so() {
    let (folder, session) = (tempfile::tempdir().unwrap(), session());
    let path = folder.path().join("t.csv");
    std::fs::write(
        &path,
        "id,whole\n9007199254740993,9007199254740993\n0.5,1\n",
    )
    .unwrap();
    let sql = format!("SELECT id, whole - 1 FROM '{}'", path.display());
    assert_eq!(
        sorted_lines(&session, &sql).await,
        ["0.5 0", "9007199254740993 9007199254740992"]
    );
    std::fs::write(&path, "id,v\n").unwrap();
    assert_fails(
        &session,
        &format!("SELECT * FROM vector_self_join('{}', 1)", path.display()),
        "has no values in",
    )
    .await;
}

#[tokio::test]
async fn every_line_is_a_row_and_keeps_its_text() {
    let sandbox = Sandbox::new();
    let cases: [(&str, &str, &[&str]); 16] = [
        (
            "stray.tsv",
            "id\ttext\tv\n1\t\"Hello\t[1,2]\n2\t\"Title\"\t[1,2]\n3\ta 5\" disk\t[3,4]\n",
            &["1 \"Hello [1,2]", "2 \"Title\" [1,2]", "3 a 5\" disk [3,4]"],
        ),
        (
            "closing.tsv",
            "text\tv\n\"Hello\t[1,2]\n5\"\t[3,4]\n",
            &["\"Hello [1,2]", "5\" [3,4]"],
        ),
        (
            "pandas.tsv",
            "v\ttext\n[1,2]\t\"\"\"Hello\"\n[3,4]\t\"two\nlines\twith a tab\tand one more\"\n",
            &[
                "[1,2] \"Hello",
                "[3,4] two\nlines\twith a tab\tand one more",
            ],
        ),
        (
            "dump.tsv",
            "1\t[0.1,0.2,0.3]\n2\t[0.4,0.5,0.6]\n",
            &["1 [0.1,0.2,0.3]", "2 [0.4,0.5,0.6]"],
        ),
        (
            "null.tsv",
            "1\t\\N\n2\t[0.4,0.5,0.6]\n",
            &["1 \\N", "2 [0.4,0.5,0.6]"],
        ),
        (
            "null.csv",
            "1,\n2,\"[0.4,0.5]\"\n",
            &["1 NULL", "2 [0.4,0.5]"],
        ),
        (
            "bare.csv",
            "1,0.1|0.2|0.3\n2,0.4|0.5|0.6\n",
            &["1 0.1|0.2|0.3", "2 0.4|0.5|0.6"],
        ),
        ("whole.csv", "5,0,7\n1,2,3\n", &["5 0 7", "1 2 3"]),
        (
            "ids.csv",
            "a,b,c\n12e345,123e45,1e5\n123e45,12345,20e3\n",
            &["12e345 123e45 100000.0", "123e45 12345 20000.0"],
        ),
        (
            "records.json",
            "[\n {\"id\": 1, \"t\": \"]\\\",\"},\n {\"id\": 2}\n]\n",
            &["1 ]\",", "2 NULL"],
        ),
        (
            "vectors.json",
            "[[1, 2.5], null, [3, NaN]]",
            &["[1.0, 2.5]", "NULL", "[3.0, NULL]"],
        ),
        (
            "vectors.jsonl",
            "[1, 2.5]\n[3, 4]\n",
            &["[1.0, 2.5]", "[3.0, 4.0]"],
        ),
        (
            "emoji.jsonl",
            "{\"t\": \"a\\ud83d b\\ud83d\\ude00\"}\n",
            &["a\u{fffd} b😀"],
        ),
        (
            "counts.vec",
            "3 2\n1 0.1 0.2 \n\" 0.3 0.4\n. . . 5 6\n",
            &["1 [0.1, 0.2]", "\" [0.3, 0.4]", ". . . [5.0, 6.0]"],
        ),
        (
            "glove.txt",
            "the 0.1 0.2\r\n# 0.3 0.4\r\n",
            &["the [0.1, 0.2]", "# [0.3, 0.4]"],
        ),
        (
            "savetxt.txt",
            "# x y\n1.0e+00 2.0e+00\n3.0e+00 4.0e+00\n",
            &["[1.0, 2.0]", "[3.0, 4.0]"],
        ),
    ];
    for (name, text, expected) in cases {
        sandbox.write(name, text);
        assert_eq!(
            sandbox.lines(&format!("SELECT * FROM '@/{name}'")).await,
            expected,
            "{name}"
        );
    }
    assert_eq!(
        sandbox
            .lines("SELECT word, embedding[2] FROM '@/glove.txt' LIMIT 1")
            .await,
        ["the 0.2"]
    );
    for (name, text, message) in [
        (
            "swallow.csv",
            "text,v\n\"Hello,[1 2]\na 5\" disk,[3 4]\n",
            "line 2: a quote that opens",
        ),
        (
            "short.vec",
            "3 2\na 0.1 0.2\n",
            "line 3: the file ends after 1 words, but its first line says 3",
        ),
        (
            "long.vec",
            "a 0.1 0.2\nb 0.1 0.2 0.3\n",
            "line 2: 'b 0.1 0.2 0.3' is not a word and 2 numbers",
        ),
        ("notes.txt", "Read me first\n", "it is not word vectors"),
    ] {
        sandbox.write(name, text);
        sandbox
            .fails(
                &format!("SELECT * FROM '@/{name}'"),
                &format!("'@/{name}': {message}"),
            )
            .await;
    }
}

#[tokio::test]
async fn threads_do_not_change_rowids() {
    let (sandbox, rows) = (Sandbox::new(), random_rows(42, 30_000, 8));
    let text = |each: &dyn Fn(usize, &Vec<f32>) -> String| {
        rows.iter()
            .enumerate()
            .map(|(id, row)| each(id, row))
            .collect::<String>()
    };
    sandbox.write(
        "a.csv",
        format!("id,v\n{}", text(&|id, row| format!("{id},\"{row:?}\"\n"))),
    );
    sandbox.write(
        "a.jsonl",
        text(&|id, row| format!("{{\"id\": {id}, \"v\": {row:?}}}\n")),
    );
    for name in ["a.csv", "a.jsonl"] {
        let sql = format!("SELECT count(*) FROM vector_groups('@/{name}', 0) WHERE rowid = id");
        assert_eq!(sandbox.lines(&sql).await, ["30000"], "{name}");
    }
}

#[tokio::test]
async fn a_row_past_a_limit_is_refused_for_that_limit() {
    let (sandbox, numbers) = (Sandbox::new(), "0.25,".repeat(1 << 20));
    for (name, text, message) in [
        (
            "a.csv",
            format!("v\n\"[{numbers}1]\"\n"),
            "line 2: \"v\" has 1048577 values, but a vector can have at most 131072",
        ),
        (
            "a.jsonl",
            format!("{{\"v\": [{numbers}1]}}"),
            "line 1: \"v\" has 1048577 values",
        ),
        (
            "b.csv",
            format!("{numbers}1\n"),
            "line 1: the row has 1048577 fields",
        ),
        (
            "b.jsonl",
            format!("{{}}\n{{\"v\": [{}1]}}", numbers.repeat(13)),
            "line 2: the row is longer than 64 MB",
        ),
    ] {
        sandbox.write(name, text);
        sandbox
            .fails(
                &format!("SELECT * FROM vector_self_join('@/{name}', 1)"),
                &format!("'@/{name}': {message}"),
            )
            .await;
    }
}

#[tokio::test]
async fn where_datafusions_reader_fails_the_error_says_to_use_the_path() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id;v\n1;[1, 2]\n");
    let create = "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '@/a.csv'";
    sandbox
        .fails(create, "use the path: SELECT * FROM '@/a.csv'")
        .await;
    sandbox
        .lines(
            "CREATE EXTERNAL TABLE t (id INT, v TEXT) STORED AS CSV LOCATION '@/a.csv' OPTIONS ('has_header' 'false')",
        )
        .await;
    sandbox
        .fails("SELECT * FROM vector_self_join('t', 1)", "use the path")
        .await;
}
