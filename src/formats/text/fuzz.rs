//! The text readers on damaged input, against general parsers, and on several threads.

use std::io::Cursor;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use rand::prelude::*;

use super::fields::Dialect;
use super::input::Ahead;
use super::json::Json;
use super::words::Words;
use super::*;
use crate::engine::{fuzz_rounds, mutate};

const TOKENS: &[&[u8]] = &[
    b"\"",
    b"\"\"",
    b",",
    b"\t",
    b"\n",
    b"\r\n",
    b" ",
    b"[",
    b"]",
    b"{",
    b"}",
    b"\\",
    b"null",
    b"1e9",
    b"#",
    "é".as_bytes(),
];

fn read<S: Syntax>(bytes: &[u8], threads: usize) -> Result<RecordBatch, ReadError> {
    let stream = || Box::new(Cursor::new(bytes.to_vec()));
    let mut guesses = Guesses::default();
    TextFormat::<S>::sample(stream(), &mut guesses)?;
    let columns = Arc::new(guesses.schema());
    let request = Request {
        columns: Arc::clone(&columns),
        is_every_column: true,
        rows: 0..usize::MAX,
        vector: None,
        threads,
        warn: Arc::new(|_| ()),
    };
    let batches: Vec<RecordBatch> =
        TextFormat::<S>::batches(stream(), &request)?.collect::<Result<_, _>>()?;
    Ok(concat_batches(&columns, &batches)?)
}

/// Calls `check` with changed copies of the seeds. It says whether it has compared anything.
fn fuzz(seeds: &[&str], mut check: impl FnMut(&[u8]) -> bool) {
    let mut random = StdRng::seed_from_u64(5);
    let mut compared = 0;
    for _ in 0..fuzz_rounds() / 4 {
        let seed = seeds.choose(&mut random).unwrap();
        compared += usize::from(check(&mutate(&mut random, seed.as_bytes(), TOKENS)));
    }
    assert!(compared > 100, "{compared}");
}

#[test]
fn fuzzed_csv_is_refused_or_split_as_the_csv_crate_does() {
    let seeds = [
        "id,text,v\n1,\"a \"\"b\"\",\nc\",\"[1, 2]\"\r\n2,5\" x,[3 4]\n",
        "1\t\"a\t[1,2]\n2\tb\"\t[3,4]\n",
    ];
    fuzz(&seeds, |bytes| {
        read::<csv::Csv>(bytes, 1).ok();
        let (Ok(mut text), mut rows) = (str::from_utf8(bytes), Vec::new()) else {
            return false;
        };
        let dialect = Dialect {
            delimiter: b',',
            quotes: true,
            width: 0,
        };
        while !text.is_empty() {
            let Ok(Some(len)) = dialect.row_len(Ahead::whole(text.as_bytes())) else {
                return false;
            };
            let row;
            (row, text) = text.split_at(len);
            rows.extend(
                (!matches!(row, "\n" | "\r"))
                    .then(|| dialect.fields(row).map(String::from).collect::<Vec<_>>()),
            );
        }
        let mut reference = ::csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .from_reader(bytes);
        assert_eq!(
            reference.records().map(Result::unwrap).collect::<Vec<_>>(),
            rows
        );
        true
    });
}

#[test]
fn a_fuzzed_json_array_is_refused_or_has_the_rows_that_serde_finds() {
    let seeds = [
        r#"[{"a": "x\",]", "v": [1, 2]}, null, {"v": [3.5, 4], "o": {"k": [[]]}}]"#,
        "[[1, 2],\n [3, 4], [5, 6]]",
    ];
    fuzz(&seeds, |bytes| {
        let found = read::<Json>(bytes, 1);
        let expected = serde_json::from_slice::<Vec<serde_json::Value>>(bytes);
        let Some(rows) = expected.ok().filter(|rows| {
            rows.iter()
                .all(|row| row.is_object() || row.is_array() || row.is_null())
        }) else {
            return false;
        };
        match found {
            Ok(found) => assert_eq!(found.num_rows(), rows.len()),
            Err(error) => assert!(error.to_string().contains("occurs twice"), "{error}"),
        }
        true
    });
}

#[test]
fn fuzzed_word_vectors_are_refused_or_keep_every_line() {
    fuzz(
        &[
            "2 3\nthe 0.1 0.2 0.3\n. . 1 2.5 3\n",
            "a 0.5 1\nb 1.5 2\n",
            "# x y\n1.0 2.0\n3.0 4.0\n",
        ],
        |bytes| {
            let Some(found) = read::<Words>(bytes, 1).ok().filter(|_| !bytes.contains(&0)) else {
                return false;
            };
            let lines = bytes
                .split(|&byte| byte == b'\n')
                .filter(|line| !line.trim_ascii().is_empty() && line[0] != b'#');
            assert!(found.num_rows() + 1 >= lines.count());
            true
        },
    );
}

#[test]
fn threads_change_neither_the_rows_nor_the_line_of_a_fault() {
    let rows: String = (0..60_000)
        .map(|row| format!("{row},\"two\nlines {row}\",\"[{row}, 0.5]\"\n"))
        .collect();
    let text = format!("id,text,v\n{rows}");
    let [one, many] = [1, 5].map(|threads| read::<csv::Csv>(text.as_bytes(), threads).unwrap());
    assert!(one == many && one.num_rows() == 60_000);
    let error = read::<csv::Csv>(format!("{text}1,2\n{rows}3\n").as_bytes(), 5).unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("line 120002: the row has 2 fields"),
        "{error}"
    );
}
