//! The files that `COPY` writes.

use arrow::datatypes::DataType;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::support::*;

const ROWS: &str = "CREATE TABLE t (id BIGINT, text TEXT, v DOUBLE[]) AS VALUES (1, 'a \"b\"\tc,\nd', [0.5, 1]), (2, 'e', [1, NULL]), (3, NULL, NULL)";

#[tokio::test]
async fn strings_and_bytes_keep_their_types_through_dedup() {
    let sandbox = Sandbox::new();
    let columns = "arrow_cast('a', 'Utf8') AS text, X'01' AS bytes, [1.0] AS v";
    write_parquet(
        &sandbox.path("in.parquet"),
        &run(&sandbox.session, &format!("SELECT {columns}")).await[0],
        None,
    );
    sandbox
        .lines("COPY (SELECT text, bytes FROM vector_dedup('@/in.parquet', 1)) TO '@/out.parquet'")
        .await;
    let written = ParquetRecordBatchReaderBuilder::try_new(
        std::fs::File::open(sandbox.path("out.parquet")).unwrap(),
    )
    .unwrap();
    assert_eq!(
        [0, 1].map(|at| written.schema().field(at).data_type()),
        [&DataType::Utf8, &DataType::Binary]
    );
}

#[tokio::test]
async fn the_named_file_is_written_in_the_format_of_its_ending() {
    let sandbox = Sandbox::new();
    sandbox.lines(ROWS).await;
    let expected = sandbox.lines("SELECT * FROM t").await;
    for (name, how, start) in [
        ("run[1].parquet", "", &b"PAR1"[..]),
        ("a?*.pq", "", b"PAR1"),
        ("a.jsonl", "", b"{\"id\""),
        ("a.tsv", "", b"id\ttext"),
        ("a.csv", "", b"id,text"),
        ("a.csv.gz", "", b"\x1f\x8b"),
        ("a.ndjson.zst", "", b"\x28\xb5"),
        ("a.feather", "", b"ARROW1"),
        ("a.arrows", "", b"\xff\xff"),
        ("a.arrow.xz", "", b"\xfd7z"),
        ("b.tsv", "STORED AS CSV", b"id,text"),
        ("c.tsv", "OPTIONS ('format.delimiter' ';')", b"id;text"),
        (
            "b.csv.gz",
            "OPTIONS ('format.compression' 'uncompressed')",
            b"id,text",
        ),
    ] {
        assert_eq!(
            sandbox.lines(&format!("COPY t TO '@/{name}' {how}")).await,
            ["3"]
        );
        assert!(
            std::fs::read(sandbox.path(name))
                .unwrap()
                .starts_with(start),
            "{name}"
        );
        let vectors = if name.contains("sv") {
            "parse_vector(v)"
        } else {
            "v"
        };
        assert_eq!(
            sandbox
                .lines(&format!("SELECT id, text, {vectors} FROM '@/{name}'"))
                .await,
            expected,
            "{name}"
        );
    }
}

#[tokio::test]
async fn a_npy_file_has_the_vectors_in_order_or_is_not_written() {
    let (sandbox, rows) = (Sandbox::new(), random_rows(1, 5000, 3));
    write_parquet(&sandbox.path("in.parquet"), &table(vectors(&rows)), None);
    sandbox
        .lines("COPY (SELECT v FROM '@/in.parquet') TO '@/out/a.npy'")
        .await;
    sandbox.lines(ROWS).await;
    sandbox
        .fails("COPY t TO '@/out/a.npy'", "a .npy file holds one column")
        .await;
    sandbox
        .fails(
            "COPY (SELECT v FROM t) TO '@/out/a.npy'",
            "row 1 is NULL or has a NULL value",
        )
        .await;
    sandbox
        .fails(
            "COPY (VALUES ([1]), ([1, 2])) TO '@/out/a.npy'",
            "row 1 has 2 values",
        )
        .await;
    assert_eq!(
        run(
            &sandbox.session,
            &sandbox.expand("SELECT * FROM '@/out/a.npy'")
        )
        .await[0]
            .column(0),
        &vectors(&rows)
    );
    assert_eq!(files(&sandbox.path("out")).len(), 1);
}

#[tokio::test]
async fn a_folder_with_files_gets_a_warning_and_a_store_an_error() {
    let sandbox = Sandbox::new();
    sandbox.lines(ROWS).await;
    for _ in 0..2 {
        sandbox
            .lines("COPY t TO '@/parts/' STORED AS PARQUET")
            .await;
    }
    sandbox.assert_warned(&["'@/parts/' has files already"]);
    std::fs::create_dir(sandbox.path("s")).unwrap();
    #[cfg(unix)]
    std::fs::set_permissions(
        sandbox.path("s"),
        std::os::unix::fs::PermissionsExt::from_mode(0o700),
    )
    .unwrap();
    sandbox.lines("COPY t TO '@/s' STORED AS VECTORS").await;
    #[cfg(unix)]
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&sandbox.path("s").metadata().unwrap()) & 0o777,
        0o700
    );
    for target in ["'@/s' STORED AS PARQUET", "'@/s/a.csv'"] {
        sandbox
            .fails(&format!("COPY t TO {target}"), "'@/s' is a store")
            .await;
    }
}
