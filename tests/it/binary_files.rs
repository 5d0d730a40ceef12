//! Arrow IPC files and raw vector files.

use std::io::Write;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};

use crate::support::*;

#[tokio::test]
async fn every_binary_format_gives_the_same_pairs() {
    let (folder, session) = (tempfile::tempdir().unwrap(), session());
    let rows: Rows = random_rows(41, 2500, 3)
        .iter()
        .map(|row| row.iter().map(|x| (x * 60.0 + 60.0).round()).collect())
        .collect();
    let values = rows.concat();
    let (singles, bytes): (Vec<u8>, Vec<u8>) = (
        values.iter().flat_map(|x| x.to_le_bytes()).collect(),
        values.iter().map(|&x| x as u8).collect(),
    );
    let by_column: Vec<u8> = (0..3)
        .flat_map(|at| {
            rows.iter()
                .flat_map(move |row| f64::from(row[at]).to_be_bytes())
        })
        .collect();
    let vecs = |data: &[u8], width: usize| {
        data.chunks(3 * width)
            .flat_map(|row| [&[3, 0, 0, 0], row].concat())
            .collect::<Vec<u8>>()
    };
    let bin = |data: &[u8]| [&2500_u32.to_le_bytes()[..], &3_u32.to_le_bytes(), data].concat();

    let plain = table(vectors(&rows));
    let tensor = [
        ("ARROW:extension:name", "arrow.fixed_shape_tensor"),
        ("ARROW:extension:metadata", "{\"shape\":[3]}"),
    ];
    let tensor = plain.schema().field(1).clone().with_metadata(
        tensor
            .map(|(key, value)| (key.to_owned(), value.to_owned()))
            .into(),
    );
    let batch = RecordBatch::try_new(
        Arc::new(Schema::new(vec![plain.schema().field(0).clone(), tensor])),
        plain.columns().to_vec(),
    )
    .unwrap();
    let options = IpcWriteOptions::default()
        .try_with_compression(Some(CompressionType::LZ4_FRAME))
        .unwrap();
    let mut file = FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
    let mut stream = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    for part in [batch.slice(0, 7), batch.slice(7, 0), batch.slice(7, 2493)] {
        file.write(&part).unwrap();
        stream.write(&part).unwrap();
    }
    let (file, stream) = (file.into_inner().unwrap(), stream.into_inner().unwrap());
    write_parquet(&folder.path().join("tensor.PARQUET"), &batch, None);
    let parquet = std::fs::read(folder.path().join("tensor.PARQUET")).unwrap();

    let expected = brute_force(&rows, 5.0);
    for (name, bytes) in [
        ("a.npy", npy("<f4", "False", "2500, 3", &singles)),
        ("b.NPY", npy(">f8", "True", "2500, 3", &by_column)),
        ("a.fvecs", vecs(&singles, 4)),
        ("a.bvecs", vecs(&bytes, 1)),
        ("a.fbin", bin(&singles)),
        ("a.u8bin", bin(&bytes)),
        ("a.i8bin", bin(&bytes)),
        ("a.feather", file.clone()),
        ("a.arrow", stream.clone()),
        ("tensor.PARQUET", parquet.clone()),
        ("pandas.parquet.gzip", parquet),
    ] {
        let path = folder.path().join(name).display().to_string();
        std::fs::write(&path, bytes).unwrap();
        assert_same_pairs(
            &pairs(&session, &format!("vector_self_join('{path}', 5)")).await,
            &expected,
        );
        assert_eq!(
            number(&session, &format!("SELECT count(*) FROM '{path}'")).await,
            2500
        );
    }
    run(
        &session,
        &format!(
            "CREATE EXTERNAL TABLE t STORED AS FVECS LOCATION '{}'",
            folder.path().display()
        ),
    )
    .await;
    assert_eq!(
        number(&session, "SELECT embedding[2] FROM t LIMIT 1 OFFSET 2000").await,
        rows[2000][1] as i64
    );
    let both = format!(
        "SELECT count(*) FROM '{}/*.[nN][pP][yY]'",
        folder.path().display()
    );
    assert_eq!(number(&session, &both).await, 5000);
    for whole in [file, stream] {
        let path = folder.path().join("cut.arrow");
        std::fs::write(&path, &whole[..whole.len() / 2]).unwrap();
        assert_fails(
            &session,
            &format!("SELECT * FROM '{}'", path.display()),
            "cut short",
        )
        .await;
    }
}

#[tokio::test]
async fn a_bad_raw_file_is_refused_with_its_name() {
    let (folder, session) = (tempfile::tempdir().unwrap(), session());
    for (name, bytes, message) in [
        (
            "a.npy",
            npy("<f4", "False", "99999999999999, 2", &[0; 16]),
            "its header claims 99999999999999 rows of 2 values, but the file ends at row 2",
        ),
        (
            "b.npy",
            npy("|O", "False", "2,", &[0; 16]),
            "it holds pickled",
        ),
        (
            "c.npy",
            npy("<f4", "False", "1, 2, 2", &[0; 16]),
            "its shape is (1,2,2)",
        ),
        (
            "d.npy",
            npy("<c8", "False", "1, 2", &[0; 16]),
            "its values have the type 'c8'",
        ),
        ("a.fbin", vec![0xff; 64], "it claims 4294967295 values"),
        (
            "a.u8bin",
            vec![1, 0, 0, 0, 1, 0, 0, 0, 5, 5, 5, 5],
            "its header claims 1 rows of 1 values, which take 9 bytes",
        ),
        (
            "a.bvecs",
            vec![1, 0, 0, 0, 5, 2, 0, 0, 0, 5],
            "row 1 claims 2 values",
        ),
        ("b.bvecs", vec![1, 0, 0, 0, 5, 1], "it ends within row 1"),
        ("a.fvecs", vec![1], "it is too short"),
    ] {
        let path = folder.path().join(name).display().to_string();
        std::fs::write(&path, bytes).unwrap();
        assert_fails(
            &session,
            &format!("SELECT * FROM vector_self_join('{path}', 1)"),
            &format!("'{path}': {message}"),
        )
        .await;
    }
}

#[tokio::test]
async fn a_compressed_arrow_stream_that_is_cut_or_changed_is_refused() {
    let (sandbox, batch) = (Sandbox::new(), table(vectors(&random_rows(1, 500, 4))));
    let (one, two) = (
        arrow_stream(std::slice::from_ref(&batch)),
        arrow_stream(&[batch.clone(), batch]),
    );
    let (first, rest) = two.split_at(one.len() - 8);
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    let mut zstd = zstd::Encoder::new(Vec::new(), 0).unwrap();
    zstd.include_checksum(true).unwrap();
    gzip.write_all(first)
        .and_then(|()| gzip.flush())
        .and_then(|()| zstd.write_all(first))
        .and_then(|()| zstd.flush())
        .unwrap();
    let cuts = [gzip.get_ref().len(), zstd.get_ref().len()];
    gzip.write_all(rest)
        .and_then(|()| zstd.write_all(rest))
        .unwrap();
    for ((name, whole), cut) in [
        ("a.arrow.gz", gzip.finish().unwrap()),
        ("a.arrow.zst", zstd.finish().unwrap()),
    ]
    .into_iter()
    .zip(cuts)
    {
        let (sql, mut changed) = (format!("SELECT count(v) FROM '@/{name}'"), whole.clone());
        sandbox.write(name, &whole);
        assert_eq!(sandbox.lines(&sql).await, ["1000"]);
        changed[cut / 2] ^= 4;
        for bytes in [&whole[..cut], &changed] {
            sandbox.write(name, bytes);
            sandbox
                .fails(&sql, &format!("cannot read '@/{name}'"))
                .await;
        }
    }
    sandbox.write("open.arrow", first);
    assert_eq!(
        sandbox.lines("SELECT count(v) FROM '@/open.arrow'").await,
        ["500"]
    );
    sandbox.assert_warned(&["'@/open.arrow' has no end mark"]);
}

#[tokio::test]
async fn arrays_of_other_shapes_and_in_containers_are_vectors() {
    let (sandbox, values) = (Sandbox::new(), [1.0_f32, 2.0, 3.0, 4.0]);
    let singles: Vec<u8> = values
        .iter()
        .flat_map(|value| value.to_le_bytes())
        .collect();
    let halves: Vec<u8> = singles
        .chunks(4)
        .flat_map(|bytes| [bytes[2], bytes[3]])
        .collect();
    let tensors = |header: &str, data: &[u8]| {
        [
            &(header.len() as u64).to_le_bytes(),
            header.as_bytes(),
            data,
        ]
        .concat()
    };
    let npz = |arrays: &[(&str, &str)]| {
        let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
        for (name, shape) in arrays {
            archive
                .start_file(
                    format!("{name}.npy"),
                    zip::write::SimpleFileOptions::default(),
                )
                .unwrap();
            archive
                .write_all(&npy("<f4", "False", shape, &singles))
                .unwrap();
        }
        archive.finish().unwrap().into_inner()
    };
    sandbox.write("pooled.npy", npy("<f4", "False", "2, 1, 2", &singles));
    sandbox.write("each/0.npy", npy("<f4", "False", "2,", &singles[..8]));
    sandbox.write("each/1.npy", npy("<f4", "False", "2,", &singles[8..]));
    sandbox.write("one.npz", npz(&[("ids", "4,"), ("x", "2, 2")]));
    sandbox.write("two.npz", npz(&[("x", "1, 4"), ("y", "2, 2")]));
    let header = r#"{"ids":{"dtype":"U8","shape":[2],"data_offsets":[0,2]},"x":{"dtype":"F32","shape":[2,2],"data_offsets":[2,18]}}"#;
    sandbox.write(
        "a.safetensors",
        tensors(header, &[&[7, 8], &singles[..]].concat()),
    );
    sandbox.write(
        "b.safetensors",
        tensors(
            r#"{"x":{"dtype":"BF16","shape":[2,2],"data_offsets":[0,8]}}"#,
            &halves,
        ),
    );
    for from in [
        "'@/pooled.npy'",
        "'@/each'",
        "'@/one.npz'",
        "read_vectors('@/two.npz', array => 'y')",
        "'@/a.safetensors'",
        "'@/b.safetensors'",
    ] {
        assert_eq!(
            sandbox
                .lines(&format!("SELECT embedding FROM {from}"))
                .await,
            ["[1.0, 2.0]", "[3.0, 4.0]"],
            "{from}"
        );
    }
    sandbox
        .fails(
            "SELECT * FROM '@/two.npz'",
            "several matrices: 'x', 'y'. Choose one with read_vectors(path, array => 'x')",
        )
        .await;
    sandbox
        .fails(
            "SELECT * FROM read_vectors('@/two.npz', array => 'z')",
            "it has no array 'z'",
        )
        .await;
    sandbox.write(
        "b.safetensors",
        tensors(
            r#"{"x":{"dtype":"F32","shape":[99999999,2],"data_offsets":[0,799999992]}}"#,
            &halves,
        ),
    );
    sandbox
        .fails(
            "SELECT * FROM '@/b.safetensors'",
            "'@/b.safetensors': it is cut short",
        )
        .await;
}
