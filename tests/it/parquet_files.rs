//! The paged Parquet reader, against the same rows in memory.

use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float32Type};
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{WriterProperties, WriterVersion};

use crate::support::*;

fn list_column(rows: impl Iterator<Item = Option<Vec<Option<f32>>>>) -> ArrayRef {
    Arc::new(ListArray::from_iter_primitive::<Float32Type, _, _>(rows))
}

#[tokio::test]
async fn every_encoding_and_layout_reads_like_the_table() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    run(&session, "SET datafusion.execution.target_partitions = 3").await;
    let small_pages = || {
        WriterProperties::builder()
            .set_data_page_row_count_limit(300)
            .set_write_batch_size(100)
    };
    let layouts = [
        WriterProperties::builder().set_compression(Compression::SNAPPY),
        small_pages()
            .set_dictionary_enabled(false)
            .set_max_row_group_row_count(Some(1500)),
        small_pages()
            .set_writer_version(WriterVersion::PARQUET_2_0)
            .set_dictionary_page_size_limit(2000),
        small_pages()
            .set_dictionary_enabled(false)
            .set_encoding(Encoding::BYTE_STREAM_SPLIT),
    ];
    let rows = random_rows(12, 3500, 5);
    let rounded = |steps: f32| {
        vectors(
            &rows
                .iter()
                .map(|row| {
                    row.iter()
                        .map(|value| (value.max(-0.5) * steps).round() / steps)
                        .collect()
                })
                .collect::<Rows>(),
        )
    };
    let holes = |hole: fn(&[f32]) -> Option<Vec<Option<f32>>>| {
        list_column(rows.iter().enumerate().map(|(at, row)| {
            if at % 1000 == 900 {
                hole(row)
            } else {
                Some(row.iter().copied().map(Some).collect())
            }
        }))
    };
    let columns = [
        vectors(&rows),
        rounded(8.0),
        rounded(150.0),
        cast(
            &vectors(&rows),
            &DataType::new_large_list(DataType::Float64, true),
        )
        .unwrap(),
        holes(|_| None),
        holes(|row| Some(vec![None; row.len()])),
    ];
    for (number, column) in columns.into_iter().enumerate() {
        let batch = table(column);
        register(&session, "t", batch.clone());
        let expected = sorted_lines(&session, "SELECT * FROM vector_self_join('t', 0.2)").await;
        assert!(expected.len() > 100);
        for (layout, properties) in layouts.iter().enumerate() {
            let path = folder.path().join(format!("{number}-{layout}.parquet"));
            write_parquet(&path, &batch, Some(properties.clone().build()));
            assert!(
                sorted_lines(
                    &session,
                    &format!("SELECT * FROM vector_self_join('{}', 0.2)", path.display())
                )
                .await
                    == expected,
                "{path:?}"
            );
        }
    }
}

#[tokio::test]
async fn ragged_rows_whose_lengths_cancel_out_are_an_error() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    let path = folder.path().join("ragged.parquet");
    let len = |row| match row {
        100 => 5,
        3000 => 3,
        _ => 4,
    };
    write_parquet(
        &path,
        &table(list_column(
            (0..4000).map(|row| Some(vec![Some(1.0); len(row)])),
        )),
        None,
    );
    assert_fails(
        &session,
        &format!("SELECT * FROM vector_self_join('{}', 0)", path.display()),
        "but earlier rows have 4",
    )
    .await;
}

#[tokio::test]
async fn a_folder_counts_rows_in_path_order_and_has_its_partition_columns() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    for (year, value) in [(2025, 2.0), (2024, 1.0), (2026, 3.0)] {
        write_parquet(
            &folder.path().join(format!("year={year}/part-0.parquet")),
            &table(vectors(&[vec![value], vec![100.0 * value]])),
            None,
        );
    }
    std::fs::write(folder.path().join("_SUCCESS"), "").unwrap();
    let sql = format!(
        "SELECT left_rowid, left_year, right_rowid, right_year FROM vector_self_join('{}', 1)",
        folder.path().display()
    );
    assert_eq!(
        sorted_lines(&session, &sql).await,
        ["0 2024 2 2025", "2 2025 4 2026"]
    );
}

#[tokio::test]
async fn a_glob_or_a_folder_has_the_files_that_it_says() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    let names = [
        "g/.hidden",
        "g/a/x",
        "g/b/_x",
        "g/b/x",
        "g/shard=1",
        "g/top",
        "h/city=New%20York/x",
        "h/city=Oslo/x",
        "i/id=7/x",
    ];
    for (value, name) in names.into_iter().enumerate() {
        let (batch, path) = (
            table(vectors(&[vec![value as f32]])),
            folder.path().join(name),
        );
        write_parquet(
            &PathBuf::from(format!("{}.parquet", path.display())),
            &batch,
            None,
        );
    }
    let root = folder.path().display();
    for (path, columns, expected) in [
        (
            "g/**/*.parquet",
            "v",
            &["[1.0]", "[3.0]", "[4.0]", "[5.0]"][..],
        ),
        ("g/*/*.parquet", "v", &["[1.0]", "[3.0]"]),
        ("g/*.parquet", "v", &["[4.0]", "[5.0]"]),
        ("g", "v", &["[4.0]", "[5.0]"]),
        ("h", "city", &["New York", "Oslo"]),
        ("h/city=*/*.parquet", "city", &["New York", "Oslo"]),
        ("i", "id, v", &["0 [8.0]"]),
    ] {
        assert_eq!(
            sorted_lines(&session, &format!("SELECT {columns} FROM '{root}/{path}'")).await,
            expected,
            "{path}"
        );
        let rows = run(
            &session,
            &format!("SELECT {columns} FROM vector_groups('{root}/{path}', 0) ORDER BY rowid"),
        )
        .await;
        assert_eq!(lines(&rows), expected, "{path}");
    }
}

#[tokio::test]
async fn a_damaged_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cut.parquet");
    std::fs::write(&path, "PAR1 and then nothing").unwrap();
    assert_fails(
        &session(),
        &format!("SELECT * FROM vector_self_join('{}', 0)", path.display()),
        "cut.parquet",
    )
    .await;
}
