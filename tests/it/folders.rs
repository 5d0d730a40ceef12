//! Which files a path stands for, and how they become one table.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field};
use rand::prelude::*;

use crate::support::*;

fn row(id: i64) -> RecordBatch {
    let ids: ArrayRef = Arc::new(Int64Array::from(vec![id]));
    RecordBatch::try_from_iter([("id", ids), ("v", vectors(&[vec![id as f32, 1.0]]))]).unwrap()
}

/// A file of one row, in the format of its ending.
fn save(sandbox: &Sandbox, name: &str, id: i64) {
    match name.rsplit('.').next().unwrap() {
        "csv" => sandbox.write(name, format!("id,v\n{id},[{id} 1]\n")),
        "arrow" => sandbox.write(name, arrow_stream(&[row(id)])),
        _ => write_parquet(&sandbox.path(name), &row(id), None),
    }
}

#[tokio::test]
async fn a_select_a_join_and_a_copy_see_the_rows_that_the_rules_give() {
    let mut random = StdRng::seed_from_u64(16);
    for round in 0..24 {
        let (sandbox, ending) = (Sandbox::new(), ["parquet", "csv", "arrow"][round % 3]);
        let folders = ["a", "b c", "k=1", "k=2", "j=%41", "_tmp", ".git"];
        let mut name = |id: i64| {
            let depth = if id == 0 {
                0
            } else {
                random.random_range(0..3)
            };
            let mut parts: Vec<String> = (0..depth)
                .map(|_| folders.choose(&mut random).unwrap().to_string())
                .collect();
            parts.push(format!(
                "{}{id}.{ending}",
                if id == 0 {
                    "x"
                } else {
                    ["x", "n=", "_", "[y]"].choose(&mut random).unwrap()
                }
            ));
            (parts.join("/"), id)
        };
        let mut files: Vec<(String, i64)> = (0..14).map(&mut name).collect();
        files
            .iter()
            .for_each(|(name, id)| save(&sandbox, &format!("d/{name}"), *id));
        files.retain(|(name, _)| !name.split('/').any(|part| part.starts_with(['_', '.'])));
        files.sort();
        for (glob, is_recursive) in [("", false), ("/*.#", false), ("/**/*.#", true)] {
            let is_meant = |name: &str| {
                is_recursive || name.rsplit('/').skip(1).all(|folder| folder.contains('='))
            };
            let partition = |name: &str| {
                name.rsplit('/')
                    .find_map(|folder| folder.strip_prefix("k="))
                    .unwrap_or("NULL")
                    .to_owned()
            };
            let meant: Vec<_> = files.iter().filter(|(name, _)| is_meant(name)).collect();
            let column = if meant.iter().any(|(name, _)| name.contains("k=")) {
                "k"
            } else {
                "NULL AS k"
            };
            let mut expected: Vec<String> = meant
                .iter()
                .map(|(name, id)| format!("{id} {}", partition(name)))
                .collect();
            let path = format!("'@/d{}'", glob.replace('#', ending));
            let joined = sandbox
                .lines(&format!(
                    "SELECT id, {column} FROM vector_groups({path}, 0) ORDER BY rowid"
                ))
                .await;
            assert_eq!(joined, expected, "{path} of {files:?}");
            sandbox
                .lines(&format!("COPY (SELECT * FROM {path}) TO '@/copy.parquet'"))
                .await;
            expected.sort();
            for from in [&path, "'@/copy.parquet'"] {
                let sql = sandbox.expand(&format!("SELECT id, {column} FROM {from}"));
                assert_eq!(
                    sorted_lines(&sandbox.session, &sql).await,
                    expected,
                    "{from} of {files:?}"
                );
            }
        }
    }
}

#[tokio::test]
async fn no_file_of_an_uneven_tree_is_lost() {
    let sandbox = Sandbox::new();
    for (id, name) in (0..).zip([
        "a.parquet/year=2023/p",
        "a.parquet/year=2023/q",
        "b.parquet/year=2024/p",
        "b.parquet/year=2024/q",
    ]) {
        save(&sandbox, &format!("top/d/{name}.parquet"), id);
    }
    for path in ["top/d/**/*.parquet", "top/d/*.parquet", "top/*/*.parquet"] {
        assert_eq!(
            sandbox
                .lines(&format!("SELECT count(*), max(year) FROM '@/{path}'"))
                .await,
            ["4 2024"],
            "{path}"
        );
    }
    (0..40).for_each(|day| save(&sandbox, &format!("e/day={day}/a.parquet"), day));
    save(&sandbox, "e/top.parquet", 40);
    assert_eq!(
        sandbox
            .lines("SELECT count(*), count(day), sum(id) FROM '@/e'")
            .await,
        ["41 40 820"]
    );
    let plan = sandbox
        .lines("EXPLAIN SELECT * FROM '@/e' WHERE day = '7' AND id > 2")
        .await
        .concat();
    assert!(
        plan.contains("day=7/a.parquet")
            && !plan.contains("day=8")
            && plan.contains("pruning_predicate"),
        "{plan}"
    );
}

#[tokio::test]
async fn hives_default_partition_is_null() {
    for ending in ["parquet", "csv", "arrow"] {
        let sandbox = Sandbox::new();
        save(
            &sandbox,
            &format!("d/lang=__HIVE_DEFAULT_PARTITION__/a.{ending}"),
            1,
        );
        save(&sandbox, &format!("d/lang=en/a.{ending}"), 2);
        for from in ["'@/d'", "'@/d/*/*'", "vector_groups('@/d', 0)"] {
            assert_eq!(
                sandbox
                    .lines(&format!("SELECT id FROM {from} WHERE lang IS NULL"))
                    .await,
                ["1"],
                "{ending} {from}"
            );
        }
    }
}

#[cfg(unix)]
#[tokio::test]
async fn what_cannot_be_read_is_named_unless_it_is_out_of_reach() {
    let (sandbox, link) = (Sandbox::new(), std::os::unix::fs::symlink);
    save(&sandbox, "d/a.parquet", 1);
    save(&sandbox, "d/b\r.pq", 2);
    sandbox.write("d/empty.parquet", "");
    sandbox.write("d/labels.txt", "cat");
    sandbox.write("d/other/Icon\r", "");
    link(sandbox.path("d"), sandbox.path("d/other/loop")).unwrap();
    assert_eq!(sandbox.lines("SELECT sum(id) FROM '@/d'").await, ["3"]);
    sandbox.assert_warned(&["'@/d/empty.parquet' is empty"]);
    assert_eq!(sandbox.lines("SELECT id FROM '@/d/*.parquet'").await, ["1"]);
    sandbox
        .fails(
            "SELECT * FROM '@/d/**/*.parquet'",
            "'@/d/other/loop': it is a link to '@/d'",
        )
        .await;
    link(sandbox.path("gone"), sandbox.path("d/c.parquet")).unwrap();
    sandbox
        .fails(
            "SELECT * FROM '@/d'",
            "'@/d/c.parquet': it is a link to '@/gone'",
        )
        .await;

    sandbox
        .fails(
            "SELECT * FROM '@/gone.parquet'",
            "the path '@/gone.parquet' does not exist",
        )
        .await;
    sandbox
        .fails(
            "SELECT * FROM 'gone.parquet'",
            "the path 'gone.parquet' does not exist",
        )
        .await;
    sandbox
        .fails(
            "SELECT * FROM vector_dedup('gone.csv', 1)",
            "the path 'gone.csv' does not exist",
        )
        .await;
    sandbox
        .fails(
            "SELECT * FROM vector_dedup('@/d/*.csv', 1)",
            "no file matches the path '@/d/*.csv'",
        )
        .await;
    sandbox
        .fails(
            "SELECT * FROM '@'",
            "has no data files. Name a subfolder, such as '@/d'",
        )
        .await;
}

#[tokio::test]
async fn shards_that_differ_a_little_are_one_table() {
    let element = |name, data_type| Arc::new(Field::new(name, data_type, true));
    let shards = [
        (
            DataType::Int32,
            DataType::FixedSizeList(element("item", DataType::Float32), 2),
        ),
        (
            DataType::Int64,
            DataType::List(element("element", DataType::Float64)),
        ),
        (
            DataType::UInt8,
            DataType::LargeList(element("array", DataType::Float32)),
        ),
    ];
    for ending in ["parquet", "arrow"] {
        let sandbox = Sandbox::new();
        let save = |id: i64, (ids, lists): &(DataType, DataType)| {
            let columns = [
                ("v", cast(row(id).column(1), lists).unwrap()),
                ("id", cast(row(id).column(0), ids).unwrap()),
            ];
            let (batch, name) = (
                RecordBatch::try_from_iter(columns).unwrap(),
                format!("{id}.{ending}"),
            );
            if ending == "arrow" {
                sandbox.write(&name, arrow_stream(&[batch]))
            } else {
                write_parquet(&sandbox.path(&name), &batch, None)
            }
        };
        (0..).zip(&shards).for_each(|(id, types)| save(id, types));
        let rows =
            sandbox.lines("SELECT id, v, arrow_typeof(id), arrow_typeof(v[1]) FROM '@' WHERE id > 0 ORDER BY id").await;
        assert_eq!(
            rows,
            ["1 [1.0, 1.0] Int64 Float64", "2 [2.0, 1.0] Int64 Float64"]
        );
        assert_eq!(
            sandbox
                .lines("SELECT left_id, right_id FROM vector_self_join('@', 1) ORDER BY 1")
                .await,
            ["0 1", "1 2"]
        );
        save(3, &(DataType::Utf8, shards[0].1.clone()));
        sandbox
            .fails(
                "SELECT * FROM '@'",
                &format!(
                    "'@/3.{ending}': its column \"id\" is Utf8, but that of '@/0.{ending}' is Int32"
                ),
            )
            .await;
    }
}

#[tokio::test]
async fn a_hugging_face_folder_has_the_rows_that_its_state_lists() {
    let sandbox = Sandbox::new();
    for (id, name) in (0..).zip(["data-1", "data-0", "cache-ab12"]) {
        save(&sandbox, &format!("train/{name}.arrow"), id);
    }
    sandbox.write(
        "train/state.json",
        r#"{"_data_files": [{"filename": "data-1.arrow"}, {"filename": "data-0.arrow"}], "_split": null}"#,
    );
    sandbox.write("train/dataset_info.json", "{}");
    sandbox.write("dataset_dict.json", r#"{"splits": ["train"]}"#);
    for path in ["@", "@/train"] {
        assert_eq!(
            sandbox
                .lines(&format!("SELECT rowid, id FROM vector_groups('{path}', 0)"))
                .await,
            ["0 0", "1 1"]
        );
    }
    sandbox.write("dataset_dict.json", r#"{"splits": ["train", "test"]}"#);
    sandbox
        .fails(
            "SELECT * FROM '@'",
            "several splits. Name one: '@/train', '@/test'",
        )
        .await;
}

#[tokio::test]
async fn metadata_stands_beside_its_own_vectors() {
    let sandbox = Sandbox::new();
    for shard in 0..12 {
        let ids = shard * 1000..shard * 1000 + 200 + shard;
        let values: Vec<u8> = ids
            .clone()
            .flat_map(|id| (id as f32).to_le_bytes())
            .collect();
        sandbox.write(
            &format!("img_emb/img_emb_{shard}.npy"),
            npy("<f4", "False", &format!("{}, 1", 200 + shard), &values),
        );
        let batch = RecordBatch::try_from_iter([(
            "id",
            Arc::new(Int64Array::from_iter_values(ids.clone())) as _,
        )])
        .unwrap();
        write_parquet(
            &sandbox.path(&format!("metadata/metadata_{shard}.parquet")),
            &batch,
            None,
        );
        sandbox.write(
            &format!("text/{shard:04}.csv"),
            format!(
                "id\n{}",
                ids.map(|id| format!("{id}\n")).collect::<String>()
            ),
        );
    }
    for metadata in ["metadata", "text/*.csv"] {
        let source =
            format!("(SELECT * FROM read_vectors('@/img_emb', metadata => '@/{metadata}'))");
        for from in [source.clone(), format!("vector_dedup({source}, 0)")] {
            assert_eq!(
                sandbox
                    .lines(&format!(
                        "SELECT count(*) FROM {from} WHERE id = embedding[1]"
                    ))
                    .await,
                ["2466"]
            );
        }
    }
    sandbox
        .fails(
            "SELECT * FROM vector_dedup('@', 0)",
            "read_vectors('@/img_emb', metadata => '@/metadata')",
        )
        .await;
    sandbox.write("text/0003.csv", "id\n1\n");
    save(&sandbox, "metadata/metadata_3.parquet", 1);
    for (metadata, file) in [("metadata", "metadata_3.parquet"), ("text", "0003.csv")] {
        let message = format!(
            "'@/img_emb/img_emb_3.npy': it has 203 rows, but its metadata '@/{metadata}/{file}' has 1"
        );
        sandbox
            .fails(
                &format!(
                    "SELECT count(*) FROM read_vectors('@/img_emb', metadata => '@/{metadata}')"
                ),
                &message,
            )
            .await;
    }
    std::fs::rename(sandbox.path("text/0003.csv"), sandbox.path("text/0012.csv")).unwrap();
    sandbox
        .fails(
            "SELECT * FROM read_vectors('@/img_emb', metadata => '@/text')",
            "A file is missing",
        )
        .await;
}

#[tokio::test]
async fn a_parquet_folder_takes_inserts_and_a_repeated_name_keeps_both_columns() {
    let sandbox = Sandbox::new();
    save(&sandbox, "d/a.parquet", 1);
    let folder = sandbox
        .session
        .table_provider(datafusion::common::TableReference::bare(
            sandbox.expand("@/d/"),
        ))
        .await
        .unwrap();
    sandbox.session.register_table("t", folder).unwrap();
    sandbox.lines("INSERT INTO t SELECT id + 1, v FROM t").await;
    assert_eq!(sandbox.lines("SELECT sum(id) FROM t").await, ["3"]);
    sandbox.assert_warned(&["'@/d/' is not a store, so the rows become a new file"]);
    for statement in ["INSERT OVERWRITE t", "INSERT INTO '@/d/a.parquet'"] {
        sandbox
            .fails(
                &format!("{statement} SELECT id, v FROM t"),
                "is not a store. Name one",
            )
            .await;
    }

    let columns = [
        ("id", row(1).column(0).clone()),
        ("v", row(1).column(1).clone()),
        ("id", row(2).column(0).clone()),
    ];
    write_parquet(
        &sandbox.path("twice.parquet"),
        &RecordBatch::try_from_iter(columns).unwrap(),
        None,
    );
    for from in ["'@/twice.parquet'", "vector_dedup('@/twice.parquet', 1)"] {
        assert_eq!(
            sandbox.lines(&format!("SELECT id_1, id FROM {from}")).await,
            ["2 1"]
        );
    }
}

#[tokio::test]
async fn an_object_store_is_listed_by_the_same_rules() {
    let sandbox = Sandbox::new();
    let store = Arc::new(datafusion::object_store::memory::InMemory::new());
    sandbox
        .session
        .register_object_store(&"memory://bucket".parse().unwrap(), store);
    for (id, name) in ["k=1/a", "top", "other/a", "_tmp"].into_iter().enumerate() {
        sandbox
            .lines(&format!(
                "COPY (SELECT {id} AS id, [1.0] AS v) TO 'memory://bucket/d/{name}.parquet'"
            ))
            .await;
    }
    for from in [
        "'memory://bucket/d'",
        "vector_groups('memory://bucket/d/', 0)",
    ] {
        assert_eq!(
            sandbox
                .lines(&format!("SELECT id, k FROM {from} ORDER BY id"))
                .await,
            ["0 1", "1 NULL"]
        );
    }
}
