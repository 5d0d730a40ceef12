//! The readers of archives and of Arrow's messages, on sound and on damaged files.

use std::io::Read;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use rand::prelude::*;

use super::support::{batch, uniform};
use crate::engine::{fuzz_rounds, mutate};
use crate::formats::{DataFile, FileError, FileSet, format_with_extension};

fn read(extension: &str, bytes: &[u8]) -> Result<Vec<RecordBatch>, FileError> {
    let (file, format) = (
        tempfile::NamedTempFile::new().unwrap(),
        format_with_extension(extension).unwrap(),
    );
    std::fs::write(&file, bytes).unwrap();
    let files = vec![DataFile::at(file.path())];
    let schema = Arc::new(format.schema(&files)?);
    Arc::new(FileSet::open(format, files)?)
        .read(
            schema,
            None,
            |_, _| Err("no cast is needed".into()),
            Arc::new(|_| ()),
        )
        .collect()
}

/// An archive of one deflated matrix of bytes, which claims to have `rows` rows of two values.
fn npz(rows: usize, order: &str, values: &[u8]) -> Vec<u8> {
    let header = format!("{{'descr': '|u1', 'fortran_order': {order}, 'shape': ({rows}, 2), }}");
    let (npy, mut packed) = (
        [
            b"\x93NUMPY\x01\0",
            &[header.len() as u8, 0][..],
            header.as_bytes(),
            values,
        ]
        .concat(),
        Vec::new(),
    );
    flate2::read::DeflateEncoder::new(&npy[..], Default::default())
        .read_to_end(&mut packed)
        .unwrap();
    let sizes = [
        crc32fast::hash(&npy),
        packed.len() as u32,
        (npy.len() - values.len() + 2 * rows) as u32,
    ];
    let entry = [
        &[20, 0, 0, 0, 8, 0, 0, 0, 33, 0][..],
        &sizes.map(u32::to_le_bytes).concat(),
        &[5, 0, 0, 0],
    ]
    .concat();
    let local = [&b"PK\x03\x04"[..], &entry, b"x.npy", &packed].concat();
    let central = [&b"PK\x01\x02\x14\0"[..], &entry, &[0; 14], b"x.npy"].concat();
    let places = [central.len() as u32, local.len() as u32]
        .map(u32::to_le_bytes)
        .concat();
    [
        &local[..],
        &central,
        b"PK\x05\x06\0\0\0\0\x01\0\x01\0",
        &places,
        &[0, 0],
    ]
    .concat()
}

#[test]
fn a_compressed_npz_streams_in_either_order_and_an_absurd_one_is_refused() {
    let by_row: Vec<u8> = (0..600_000)
        .flat_map(|row| [row as u8, (row / 7) as u8])
        .collect();
    let by_column: Vec<u8> = [0, 1]
        .iter()
        .flat_map(|&column| by_row.iter().skip(column).step_by(2).copied())
        .collect();
    let batches = read("npz", &npz(600_000, "False", &by_row)).unwrap();
    assert!(
        batches.len() > 1 && batches == read("npz", &npz(600_000, "True", &by_column)).unwrap()
    );
    let values =
        |batch: &RecordBatch| batch.column(0).to_data().child_data()[0].buffers()[0].to_vec();
    assert!(batches.iter().flat_map(values).eq(by_row));
    for (rows, fault) in [
        (1 << 30, "claims that"),
        (3, "it is damaged"),
        (1, "it is damaged"),
    ] {
        let error = read("npz", &npz(rows, "False", &[1, 2, 3, 4]))
            .unwrap_err()
            .to_string();
        assert!(error.contains(fault), "{error}");
    }
}

#[test]
fn a_fuzzed_container_is_read_or_refused() {
    let rows = batch(&uniform(1, 3, 2));
    let options = IpcWriteOptions::default()
        .try_with_compression(Some(CompressionType::LZ4_FRAME))
        .unwrap();
    let mut stream =
        StreamWriter::try_new_with_options(Vec::new(), &rows.schema(), options).unwrap();
    stream.write(&rows).unwrap();
    let header = br#"{"x":{"dtype":"U8","shape":[2,2],"data_offsets":[0,4]}}"#;
    let seeds = [
        ("npz", npz(2, "False", &[1, 2, 3, 4])),
        (
            "safetensors",
            [
                &(header.len() as u64).to_le_bytes(),
                &header[..],
                &[1, 2, 3, 4],
            ]
            .concat(),
        ),
        ("arrow", stream.into_inner().unwrap()),
    ];
    let (mut random, mut outcomes) = (StdRng::seed_from_u64(6), [0; 2]);
    for _ in 0..fuzz_rounds() / 5 {
        let (extension, seed) = seeds.choose(&mut random).unwrap();
        let found = read(
            extension,
            &mutate(
                &mut random,
                seed,
                &[b"\xff\xff\xff\x7f", b"\0\0\0\0", b"99999999999", b"\x40"],
            ),
        );
        outcomes[usize::from(found.is_ok())] += 1;
        // Of the three, only the archive has a checksum.
        if let (Ok(found), "npz") = (found, *extension) {
            assert_eq!(found, read(extension, seed).unwrap());
        }
    }
    assert!(outcomes.iter().all(|&count| count > 100), "{outcomes:?}");
}
