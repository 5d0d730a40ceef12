//! A quick reader for the usual vector column: float lists of one length, without NULLs.
//!
//! Arrow's reader expands two levels for every value. Here the levels are only checked, a run at
//! a time. On anything unusual this reader gives up, and Arrow's takes over.

use std::fs::File;
use std::sync::Arc;

use arrow::array::{ArrayRef, FixedSizeListArray, Float32Array, Float64Array, LargeListArray, ListArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::DataType;
use bytemuck::Pod;
use bytes::Bytes;
use parquet::basic::{Encoding, Type};
use parquet::column::page::{Page, PageReader};
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::serialized_reader::SerializedPageReader;

use super::hybrid::{Hybrid, Run, unpack};
use crate::vector::MAX_DIMENSIONS;

pub struct VectorPages {
    pages: SerializedPageReader<File>,
    data_type: DataType,
    double: bool,
    dimensions: usize,
    full_definition: u32,
    dictionary: Vec<u64>,
    dictionary_bytes: usize,
    /// The values of the column chunk before the next page.
    position: usize,
    /// The values to pass over before the first row.
    skip: usize,
    values: Values,
    /// The values left in the current page.
    left: usize,
}

enum Values {
    Plain(Bytes),
    Indexed(Hybrid),
}

impl VectorPages {
    pub fn open(
        file: File,
        group: &RowGroupMetaData,
        leaf: usize,
        data_type: &DataType,
        first_row: usize,
    ) -> Option<Self> {
        let (DataType::FixedSizeList(element, _) | DataType::List(element) | DataType::LargeList(element)) = data_type
        else {
            return None;
        };
        let column = group.column(leaf);
        let double = match (element.data_type(), column.column_type()) {
            (DataType::Float32, Type::FLOAT) => false,
            (DataType::Float64, Type::DOUBLE) => true,
            _ => return None,
        };
        let (rows, values) = (usize::try_from(group.num_rows()).ok()?, usize::try_from(column.num_values()).ok()?);
        let dimensions =
            values.checked_div(rows).filter(|&len| len * rows == values && (1..=MAX_DIMENSIONS).contains(&len))?;
        let agrees = !matches!(data_type, DataType::FixedSizeList(_, len) if *len as usize != dimensions);
        let offsets =
            [column.dictionary_page_offset().unwrap_or(0), column.data_page_offset(), column.compressed_size()];
        if !agrees || column.column_descr().max_rep_level() != 1 || offsets.iter().any(|&offset| offset < 0) {
            return None;
        }
        Some(Self {
            pages: SerializedPageReader::new(Arc::new(file), column, rows, None).ok()?,
            data_type: data_type.clone(),
            double,
            dimensions,
            full_definition: column.column_descr().max_def_level() as u32,
            dictionary: Vec::new(),
            dictionary_bytes: 0,
            position: 0,
            skip: first_row * dimensions,
            values: Values::Plain(Bytes::new()),
            left: 0,
        })
    }

    /// The next `rows` rows, or `None` if they are unusual in any way.
    pub fn read(&mut self, rows: usize) -> Option<ArrayRef> {
        let len = rows * self.dimensions;
        let values: ArrayRef = if self.double {
            Arc::new(Float64Array::from(self.take::<f64>(len)?))
        } else {
            Arc::new(Float32Array::from(self.take::<f32>(len)?))
        };
        Some(match &self.data_type {
            DataType::FixedSizeList(field, len) => {
                Arc::new(FixedSizeListArray::try_new(Arc::clone(field), *len, values, None).ok()?)
            }
            DataType::List(field) => Arc::new(
                ListArray::try_new(
                    Arc::clone(field),
                    OffsetBuffer::from_repeated_length(self.dimensions, rows),
                    values,
                    None,
                )
                .ok()?,
            ),
            DataType::LargeList(field) => Arc::new(
                LargeListArray::try_new(
                    Arc::clone(field),
                    OffsetBuffer::from_repeated_length(self.dimensions, rows),
                    values,
                    None,
                )
                .ok()?,
            ),
            _ => return None,
        })
    }

    fn take<T: Pod>(&mut self, len: usize) -> Option<Vec<T>> {
        let mut out = Vec::with_capacity(len);
        while out.len() < len {
            if self.left == 0 {
                self.next_page()?;
                continue;
            }
            let count = self.left.min(if self.skip > 0 { self.skip.min(len) } else { len - out.len() });
            let dictionary: &[T] = bytemuck::cast_slice(&self.dictionary);
            match &mut self.values {
                Values::Plain(bytes) if bytes.len() < count * size_of::<T>() => return None,
                Values::Plain(bytes) => out.extend(
                    bytes
                        .split_to(count * size_of::<T>())
                        .chunks_exact(size_of::<T>())
                        .map(bytemuck::pod_read_unaligned::<T>),
                ),
                Values::Indexed(indices) => {
                    look_up(indices, dictionary, self.dictionary_bytes / size_of::<T>(), count, &mut out)?
                }
            }
            self.left -= count;
            if self.skip > 0 {
                self.skip -= count;
                out.clear();
            }
        }
        Some(out)
    }

    fn next_page(&mut self) -> Option<()> {
        while self.skip > 0
            && let Some(len) = self.pages.peek_next_page().ok()??.num_levels.filter(|&len| len <= self.skip)
        {
            self.pages.skip_next_page().ok()?;
            (self.skip, self.position) = (self.skip - len, self.position + len);
        }
        let split = |data: &mut Bytes, len: usize| (len <= data.len()).then(|| data.split_to(len));
        let (len, encoding, repetitions, definitions, mut data) = match self.pages.get_next_page().ok()?? {
            Page::DictionaryPage { buf, .. } => {
                // Room for 256 entries lets one-byte indices go unchecked until the end of a batch.
                self.dictionary = vec![0; buf.len().div_ceil(8).max(256)];
                bytemuck::cast_slice_mut(&mut self.dictionary)[..buf.len()].copy_from_slice(&buf);
                self.dictionary_bytes = buf.len();
                return Some(());
            }
            Page::DataPage {
                mut buf,
                num_values,
                encoding,
                def_level_encoding: Encoding::RLE,
                rep_level_encoding: Encoding::RLE,
                ..
            } => {
                let mut levels = || {
                    let len = u32::from_le_bytes(*split(&mut buf, 4)?.first_chunk()?);
                    split(&mut buf, len as usize)
                };
                (num_values, encoding, levels()?, levels()?, buf)
            }
            Page::DataPageV2 { mut buf, num_values, encoding, rep_levels_byte_len, def_levels_byte_len, .. } => (
                num_values,
                encoding,
                split(&mut buf, rep_levels_byte_len as usize)?,
                split(&mut buf, def_levels_byte_len as usize)?,
                buf,
            ),
            Page::DataPage { .. } => return None,
        };
        self.left = len as usize;
        check_repetitions(Hybrid::new(repetitions, 1), self.left, self.position % self.dimensions, self.dimensions)?;
        check_definitions(
            Hybrid::new(definitions, (32 - self.full_definition.leading_zeros()) as usize),
            self.left,
            self.full_definition,
        )?;
        self.position += self.left;
        self.values = match encoding {
            Encoding::PLAIN => Values::Plain(data),
            Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY => {
                let width = usize::from(split(&mut data, 1)?[0]);
                Values::Indexed((width <= 32).then(|| Hybrid::new(data, width))?)
            }
            _ => return None,
        };
        Some(())
    }
}

/// A row must start, with level 0, exactly every `dimensions` values. `phase` is the place in its row
/// of the first value.
fn check_repetitions(mut levels: Hybrid, mut left: usize, mut phase: usize, dimensions: usize) -> Option<()> {
    let mut pass = |level: u32, len: usize| {
        let fits = if level == 0 {
            phase == 0 && (len == 1 || dimensions == 1)
        } else {
            phase > 0 && phase + len <= dimensions
        };
        phase = if phase + len >= dimensions { 0 } else { phase + len };
        fits
    };
    while left > 0 {
        let (fits, len) = match levels.run(left)? {
            Run::Repeat { value, len } => (pass(value, len), len),
            Run::Packed { bytes, skip, len } => {
                ((skip..skip + len).all(|at| pass(u32::from(bytes[at / 8] >> (at % 8) & 1), 1)), len)
            }
        };
        left = fits.then_some(left - len)?;
    }
    Some(())
}

/// Every value must be there.
fn check_definitions(mut levels: Hybrid, mut left: usize, full: u32) -> Option<()> {
    let width = levels.width();
    while left > 0 {
        let (fits, len) = match levels.run(left)? {
            Run::Repeat { value, len } => (value == full, len),
            Run::Packed { bytes, skip, len } => ((skip..skip + len).all(|at| unpack(bytes, width, at) == full), len),
        };
        left = fits.then_some(left - len)?;
    }
    Some(())
}

/// Appends `count` values. Only the first `entries` of `dictionary` are real, but it has 256 or more.
fn look_up<T: Pod>(
    indices: &mut Hybrid,
    dictionary: &[T],
    entries: usize,
    count: usize,
    out: &mut Vec<T>,
) -> Option<()> {
    let (width, end, small) = (indices.width(), out.len() + count, dictionary.first_chunk::<256>()?);
    let mut highest = 0;
    while out.len() < end {
        match indices.run(end - out.len())? {
            Run::Repeat { value, len } => {
                highest = highest.max(value);
                out.extend(std::iter::repeat_n(*dictionary.get(value as usize)?, len));
            }
            Run::Packed { bytes, skip, len } if width == 8 => {
                let bytes = &bytes[skip..skip + len];
                if entries < 256 {
                    highest = highest.max(bytes.iter().fold(0, |highest, &index| index.max(highest)).into());
                }
                out.extend(bytes.iter().map(|&index| small[usize::from(index)]));
            }
            Run::Packed { bytes, skip, len } => out.extend((skip..skip + len).map(|at| {
                let index = unpack(bytes, width, at);
                highest = highest.max(index);
                dictionary[(index as usize).min(dictionary.len() - 1)]
            })),
        }
    }
    ((highest as usize) < entries).then_some(())
}
