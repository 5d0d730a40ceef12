//! Tables that only look like folders of files.

use crate::support::*;

/// Each format's name, a file of its log, and where it has its data.
const TABLES: [(&str, &str, &str); 4] = [
    (
        "Delta",
        "_delta_log/00000000000000000000.json",
        "year=2024/part-0.parquet",
    ),
    (
        "Iceberg",
        "metadata/00001-a.metadata.json",
        "data/part-0.parquet",
    ),
    ("Hudi", ".hoodie/hoodie.properties", "part-0.parquet"),
    ("Lance", "_versions/1.manifest", "data/part-0.lance"),
];

#[tokio::test]
async fn a_table_with_a_log_is_refused_by_name() {
    for (format, log, data) in TABLES {
        let sandbox = Sandbox::new();
        sandbox.write(&format!("lake/t/{log}"), "{}");
        write_parquet(
            &sandbox.path(&format!("lake/t/{data}")),
            &table(vectors(&random_rows(1, 50, 2))),
            None,
        );
        let data_folder = format!(
            "lake/t/{}",
            data.rsplit_once('/').map_or("", |(folder, _)| folder)
        );
        for path in [
            "lake/t",
            "lake/t/",
            "lake/t/*.parquet",
            "lake/t/**/*",
            "lake/**/part*",
            "lake/*/",
            &data_folder,
        ] {
            let sql = sandbox.expand(&format!("SELECT * FROM vector_dedup('@/{path}', 0)"));
            let error = try_run(&sandbox.session, &sql)
                .await
                .expect_err(path)
                .to_string();
            let is_named =
                error.contains(&format!(" {format} table")) && error.contains("In Python");
            assert!(
                (is_named && !error.contains("glob")) || error.contains("no file matches"),
                "{path}: {error}"
            );
        }
        sandbox.fails("SELECT * FROM '@/lake/t'", format).await;
        sandbox
            .fails(
                "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '@/lake/t/'",
                format,
            )
            .await;
        if data.ends_with("parquet") {
            assert_eq!(
                sandbox
                    .lines(&format!("SELECT count(*) FROM '@/lake/t/{data}'"))
                    .await,
                ["50"]
            );
        }
    }
}

#[tokio::test]
async fn a_folder_called_metadata_is_no_log() {
    let sandbox = Sandbox::new();
    for name in ["data/a.parquet", "metadata/a.parquet"] {
        write_parquet(
            &sandbox.path(name),
            &table(vectors(&random_rows(1, 5, 2))),
            None,
        );
    }
    assert_eq!(sandbox.lines("SELECT count(*) FROM '@/data'").await, ["5"]);
}
