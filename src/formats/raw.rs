//! Files that hold one matrix: NumPy's, and those of the TEXMEX and Big ANN benchmarks.

use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayData, ArrayRef, FixedSizeListArray, make_array};
use arrow::datatypes::{DataType, Field, Schema};

use super::format::{BATCH_BYTES, FileBatches, ReadError, Request, shared_schema};
use super::mapped::Mapped;
use super::{FileError, Format};
use crate::engine::columns::{BufferBuilder, MAX_DIMENSIONS, batch_of, shortened};

/// No header of a matrix is longer.
const HEADER_BYTES: u64 = 1 << 16;

/// Element types go by NumPy's codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RawKind {
    Npy,
    /// Each row starts with its length.
    Vecs(&'static str),
    /// The file starts with the number of rows and their length.
    Bin(&'static str),
}

/// A format whose name is its one extension.
pub struct RawFormat(pub [&'static str; 1], pub RawKind);

impl Format for RawFormat {
    fn name(&self) -> &'static str {
        self.0[0]
    }

    fn extensions(&self) -> &[&'static str] {
        &self.0
    }

    fn may_be_compressed(&self) -> bool {
        false
    }

    fn schema(&self, paths: &[&Path]) -> Result<Schema, FileError> {
        shared_schema(paths, |path| Ok(RawFile::open(path, self.1)?.schema()))
    }

    fn count_rows(&self, path: &Path) -> Result<Option<usize>, ReadError> {
        Ok(Some(RawFile::open(path, self.1)?.rows))
    }

    fn read(&self, path: &Path, request: Request) -> Result<FileBatches, ReadError> {
        let file = RawFile::open(path, self.1)?;
        let wanted = request.columns.index_of(COLUMN).is_ok();
        file.read(path, request.rows, if wanted { file.schema() } else { Schema::empty() })
    }
}

const COLUMN: &str = "embedding";

static ELEMENTS: [(&str, DataType); 11] = [
    ("f2", DataType::Float16),
    ("f4", DataType::Float32),
    ("f8", DataType::Float64),
    ("i1", DataType::Int8),
    ("i2", DataType::Int16),
    ("i4", DataType::Int32),
    ("i8", DataType::Int64),
    ("u1", DataType::UInt8),
    ("u2", DataType::UInt16),
    ("u4", DataType::UInt32),
    ("u8", DataType::UInt64),
];

/// A header that has been checked against the file's length.
#[derive(Clone, Copy, Debug)]
struct RawFile {
    rows: usize,
    dimensions: usize,
    element: &'static DataType,
    /// The bytes before the first row, and before the values of each row.
    start: usize,
    row_prefix: usize,
    big_endian: bool,
    by_column: bool,
}

impl RawFile {
    fn open(path: &Path, kind: RawKind) -> Result<Self, ReadError> {
        let (file, mut head) = (std::fs::File::open(path)?, Vec::new());
        let len = file.metadata()?.len();
        file.take(HEADER_BYTES).read_to_end(&mut head)?;
        Self::parse(&head, usize::try_from(len)?, kind)
    }

    fn new(code: &str, rows: usize, dimensions: usize, start: usize) -> Result<Self, ReadError> {
        let element = ELEMENTS.iter().find(|(known, _)| *known == code).map(|(_, element)| element);
        let element =
            element.ok_or_else(|| format!("its values have the type '{}', not floats or integers", shortened(code)))?;
        if !(1..=MAX_DIMENSIONS).contains(&dimensions) {
            return Err(format!(
                "it claims {dimensions} values in row 0, but a vector has from 1 to {MAX_DIMENSIONS}. \
                 Check that the file's extension names its format"
            )
            .into());
        }
        Ok(Self { rows, dimensions, element, start, row_prefix: 0, big_endian: false, by_column: false })
    }

    /// `head` is the start of a file of `len` bytes.
    fn parse(head: &[u8], len: usize, kind: RawKind) -> Result<Self, ReadError> {
        let file = match kind {
            RawKind::Npy => Self::parse_npy(head)?,
            RawKind::Bin(code) => Self::new(code, number(head, 0, 4)?, number(head, 4, 4)?, 8)?,
            RawKind::Vecs(code) => {
                let file = Self { row_prefix: 4, ..Self::new(code, 0, number(head, 0, 4)?, 0)? };
                Self { rows: len.div_ceil(file.row_bytes()), ..file }
            }
        };
        let (Self { rows, dimensions, .. }, needed) = (file, file.len());
        let whole_rows = len.saturating_sub(file.start) / file.row_bytes();
        match kind {
            _ if needed == len as u128 => Ok(file),
            RawKind::Vecs(_) => Err(format!(
                "it ends within row {whole_rows}, if all rows have the {dimensions} values of row 0. \
                 It is cut short, or its rows differ in length"
            )
            .into()),
            _ if needed > len as u128 => Err(format!(
                "its header claims {rows} rows of {dimensions} values, but the file ends at row {whole_rows}. \
                 It is cut short: get it again, or correct the header"
            )
            .into()),
            _ => Err(format!(
                "its header claims {rows} rows of {dimensions} values, which take {needed} bytes, but the file has {len}. \
                 Check that its extension names its format, and that it holds one matrix"
            )
            .into()),
        }
    }

    fn parse_npy(head: &[u8]) -> Result<Self, ReadError> {
        const PICKLED: &str =
            "it holds pickled Python objects, not a matrix of numbers. Save it with np.save(path, np.stack(rows))";
        let width = match head {
            [0x93, b'N', b'U', b'M', b'P', b'Y', 1, ..] => 2,
            [0x93, b'N', b'U', b'M', b'P', b'Y', 2 | 3, ..] => 4,
            [0x80, 2..=5, ..] => return Err(PICKLED.into()),
            [b'P', b'K', ..] => return Err("it is a zip archive, as np.savez writes. Unzip it first".into()),
            _ => return Err("it does not start as a NumPy file does".into()),
        };
        let start = (8 + width) + number(head, 8, width)?.min(HEADER_BYTES as usize);
        let header = head.get(8 + width..start).ok_or("its header claims more bytes than it has")?;
        // The header is a Python dict with these three keys.
        let header: String = String::from_utf8_lossy(header).replace('"', "'").split_whitespace().collect();
        let entry = |key: &str, open: &str, close: [char; 2]| {
            let value = header.split_once(&format!("'{key}':{open}")).and_then(|(_, rest)| rest.split_once(close));
            value
                .map(|(value, _)| value)
                .ok_or_else(|| format!("its header has no plain '{key}', as that of a matrix has"))
        };
        let (code, shape) = (entry("descr", "'", ['\''; 2])?, entry("shape", "(", [')'; 2])?);
        if code.contains('O') {
            return Err(PICKLED.into());
        }
        let sizes: Result<Vec<usize>, _> =
            shape.split_terminator(',').map(|size| size.trim_end_matches('L').parse()).collect();
        let Ok(&[rows, dimensions]) = sizes.as_deref() else {
            let shape = shortened(shape);
            return Err(format!("its shape is ({shape}), but it must have two axes: a row for each vector").into());
        };
        let by_column = match entry("fortran_order", "", [',', '}'])? {
            "True" => true,
            "False" => false,
            _ => return Err("the 'fortran_order' of its header is neither True nor False".into()),
        };
        let file = Self::new(code.strip_prefix(['<', '>', '|', '=']).unwrap_or(code), rows, dimensions, start)?;
        Ok(Self { big_endian: code.starts_with('>'), by_column, ..file })
    }

    fn width(&self) -> usize {
        self.element.primitive_width().unwrap_or(1)
    }

    fn row_bytes(&self) -> usize {
        self.row_prefix + self.dimensions * self.width()
    }

    fn len(&self) -> u128 {
        self.start as u128 + self.rows as u128 * self.row_bytes() as u128
    }

    fn schema(&self) -> Schema {
        let vectors = DataType::new_fixed_size_list(self.element.clone(), self.dimensions as i32, true);
        Schema::new(vec![Field::new(COLUMN, vectors, false)])
    }

    /// `wanted` has the one column, or none.
    fn read(self, path: &Path, rows: Range<usize>, wanted: Schema) -> Result<FileBatches, ReadError> {
        let (map, schema, step) = (Mapped::open(path)?, Arc::new(wanted), BATCH_BYTES.div_ceil(self.row_bytes()));
        Ok(Box::new(rows.clone().step_by(step).map(move |first| {
            let (rows, bytes) = (first..rows.end.min(first + step), map.bytes()?);
            if bytes.len() as u128 != self.len() {
                return Err("it has changed since the query was planned".into());
            }
            let vectors = schema.fields().iter().map(|_| self.copy(&bytes, rows.clone(), &|range| map.release(range)));
            Ok(batch_of(&schema, vectors.collect::<Result<_, _>>()?, rows.len())?)
        })))
    }

    /// Calls `done` with each range of `bytes` that it has finished with.
    fn copy(&self, bytes: &[u8], rows: Range<usize>, done: &dyn Fn(Range<usize>)) -> Result<ArrayRef, ReadError> {
        let (width, len) = (self.width(), self.dimensions * self.width());
        let mut values = BufferBuilder::new(rows.len() * len);
        if self.by_column {
            values.pad_to(rows.len() * len);
            for column in 0..self.dimensions {
                let start = self.start + (column * self.rows + rows.start) * width;
                let places = values.bytes_mut().chunks_exact_mut(len).map(|row| &mut row[column * width..][..width]);
                places.zip(bytes[start..].chunks_exact(width)).for_each(|(place, value)| place.copy_from_slice(value));
                done(start..start + rows.len() * width);
            }
        } else {
            let span = self.start + rows.start * self.row_bytes()..self.start + rows.end * self.row_bytes();
            for (row, stored) in rows.clone().zip(bytes[span.clone()].chunks_exact(self.row_bytes())) {
                let own = if self.row_prefix > 0 { number(stored, 0, 4)? } else { self.dimensions };
                if own != self.dimensions {
                    return Err(
                        format!("row {row} claims {own} values, but earlier rows have {}", self.dimensions).into()
                    );
                }
                values.extend(&stored[self.row_prefix..]);
            }
            done(span);
        }
        if self.big_endian {
            values.bytes_mut().chunks_exact_mut(width).for_each(<[u8]>::reverse);
        }
        let values =
            ArrayData::builder(self.element.clone()).len(rows.len() * self.dimensions).add_buffer(values.finish());
        let field = Arc::new(Field::new_list_field(self.element.clone(), true));
        Ok(Arc::new(FixedSizeListArray::try_new(field, self.dimensions as i32, make_array(values.build()?), None)?))
    }
}

/// A little-endian number of `width` bytes.
fn number(bytes: &[u8], at: usize, width: usize) -> Result<usize, ReadError> {
    let bytes = bytes.get(at..at + width).ok_or("it is too short to have a header")?;
    Ok(bytes.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::engine::{fuzz_rounds, mutate};

    #[test]
    fn a_fuzzed_file_is_refused_or_read_whole() {
        let npy =
            |header: &str| [b"\x93NUMPY\x01\0", &[header.len() as u8, 0][..], header.as_bytes(), &[7; 12]].concat();
        let seeds = [
            (RawKind::Npy, npy("{'descr': '<f2', 'fortran_order': False, 'shape': (2, 3), }")),
            (RawKind::Npy, npy("{'descr': '>i4', 'fortran_order': True, 'shape': (3, 1), }")),
            (RawKind::Vecs("u1"), [2, 0, 0, 0, 8, 9].repeat(3)),
            (RawKind::Bin("i1"), vec![2, 0, 0, 0, 2, 0, 0, 0, 1, 2, 3, 4]),
        ];
        let tokens: &[&[u8]] = &[b"\xff\xff\xff\xff", b"\0", b"0", b"99999999999", b"-", b",", b"'", b"\x02"];
        let (mut random, mut read) = (StdRng::seed_from_u64(2), 0);
        for _ in 0..fuzz_rounds() {
            let (kind, seed) = seeds.choose(&mut random).unwrap();
            let bytes = mutate(&mut random, seed, tokens);
            let Ok(file) = RawFile::parse(&bytes, bytes.len(), *kind) else { continue };
            assert_eq!(file.len(), bytes.len() as u128);
            if let Ok(vectors) = file.copy(&bytes, 0..file.rows, &|_| ()) {
                assert_eq!(vectors.len(), file.rows);
                read += 1;
            }
        }
        assert!(read > 100);
    }
}
