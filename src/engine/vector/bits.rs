//! Columns of bits, hashes and bytes. In every form the most significant bit comes first.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, FixedSizeBinaryArray, Int64Array, UInt64Array};
use arrow::buffer::NullBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, UInt8Type, UInt64Type};

use super::lists::{element_type, lists};
use super::{Matrix, is_missing, is_text, shortened};
use crate::engine::job::Result;
use crate::engine::kernel::differing_bytes;

fn is_hash(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Int64 | DataType::UInt64)
}

pub fn is_bytes(data_type: &DataType) -> bool {
    data_type.is_binary()
        || matches!(data_type, DataType::Dictionary(_, values) if values.is_binary())
}

/// Whether a column of this type can hold vectors of bits.
pub fn holds_bits(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => holds_bits(values),
        _ if data_type.is_binary() || is_hash(data_type) || is_text(data_type) => true,
        _ => element_type(data_type)
            .is_some_and(|element| element.is_integer() || *element == DataType::Boolean),
    }
}

/// Whether the packed bytes of a column are all there is to it.
pub(super) fn is_restorable(data_type: &DataType) -> bool {
    data_type.is_binary() || is_hash(data_type) || element_type(data_type) == Some(&DataType::UInt8)
}

/// Rows of bytes as a column of such a type that is no list.
pub(super) fn restore(matrix: &Matrix, data_type: &DataType) -> Result<ArrayRef> {
    let words = || {
        matrix
            .data()
            .as_chunks()
            .0
            .iter()
            .map(|&bytes| u64::from_be_bytes(bytes))
    };
    Ok(match data_type {
        DataType::UInt64 => Arc::new(UInt64Array::from_iter_values(words())),
        DataType::Int64 => Arc::new(Int64Array::from_iter_values(words().map(u64::cast_signed))),
        _ => cast(
            &FixedSizeBinaryArray::try_new(
                matrix.dimensions() as i32,
                matrix.data().clone(),
                None,
            )?,
            data_type,
        )?,
    })
}

/// The same bits in a column of another type that is no list, if a conversion is known that keeps them.
pub(super) fn convert(column: &ArrayRef, to: &DataType) -> Option<ArrayRef> {
    let from = if let DataType::Dictionary(_, values) = column.data_type() {
        values
    } else {
        column.data_type()
    };
    let both = |test: fn(&DataType) -> bool| test(from) && test(to);
    match (column.data_type(), to) {
        (DataType::Int64, DataType::UInt64) => Some(Arc::new(
            column
                .as_primitive::<Int64Type>()
                .unary::<_, UInt64Type>(i64::cast_unsigned),
        )),
        (DataType::UInt64, DataType::Int64) => Some(Arc::new(
            column
                .as_primitive::<UInt64Type>()
                .unary::<_, Int64Type>(u64::cast_signed),
        )),
        _ if from == to || from.is_null() || both(DataType::is_binary) || both(is_text) => {
            cast(column, to)
                .ok()
                .filter(|converted| converted.logical_null_count() == column.logical_null_count())
        }
        _ => None,
    }
}

/// The rows of a column, one after another, each filled up to whole bytes with zeros.
#[derive(Default)]
pub struct Packed {
    pub bytes: Vec<u8>,
    /// In bits. A row that is NULL or empty, or has a NULL in it, has 0.
    pub lengths: Vec<usize>,
    /// Whether the rows were hexadecimal numbers, which may lack their leading zeros.
    pub are_numbers: bool,
}

/// The bits of the usual hash.
pub const HASH_BITS: usize = 64;

/// A row of at most [`HASH_BITS`] as a number.
fn as_number(bits: usize, bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
        >> (8 * bytes.len() - bits)
}

/// The number of a row, and what is wrong with it.
type Fault = (usize, String);

impl Packed {
    pub fn of(column: &dyn Array) -> Result<Self, Fault> {
        let mut packed = Self::default();
        let plain = |to: &DataType| cast(column, to).map_err(|error| (0, error.to_string()));
        let word = |packed: &mut Self, word: Option<u64>| {
            packed.push(word.map(u64::to_be_bytes).as_ref().map(|it| &it[..]))
        };
        match column.data_type() {
            DataType::Null => packed.lengths = vec![0; column.len()],
            DataType::Dictionary(_, values) => return Self::of(&plain(values)?),
            DataType::UInt64 => column
                .as_primitive::<UInt64Type>()
                .iter()
                .for_each(|hash| word(&mut packed, hash)),
            DataType::Int64 => column
                .as_primitive::<Int64Type>()
                .iter()
                .for_each(|hash| word(&mut packed, hash.map(i64::cast_unsigned))),
            DataType::FixedSizeBinary(_) => column
                .as_fixed_size_binary()
                .iter()
                .for_each(|bytes| packed.push(bytes)),
            other if other.is_binary() => plain(&DataType::LargeBinary)?
                .as_binary::<i64>()
                .iter()
                .for_each(|bytes| packed.push(bytes)),
            other if is_text(other) => {
                packed.are_numbers = true;
                for (row, text) in plain(&DataType::Utf8View)?
                    .as_string_view()
                    .iter()
                    .enumerate()
                {
                    packed
                        .push_text(text.unwrap_or_default().trim())
                        .map_err(|fault| (row, fault))?;
                }
            }
            other if holds_bits(other) => packed.push_lists(column)?,
            other => return Err((0, format!("{other} holds no bits"))),
        }
        Ok(packed)
    }

    /// The bits in which each row differs from the same row of `other`. Fails with the lengths of the first two that have not the same.
    pub fn distances(&self, other: &Self) -> Result<Int64Array, (usize, usize)> {
        let may_be_hash =
            |rows: &Self, bits: usize| bits == HASH_BITS || (rows.are_numbers && bits < HASH_BITS);
        let distance = |((ours, x), (theirs, y))| match (ours, theirs) {
            (0, _) | (_, 0) => Ok(None),
            _ if ours != theirs && may_be_hash(self, ours) && may_be_hash(other, theirs) => {
                Ok(Some(
                    (as_number(ours, x) ^ as_number(theirs, y))
                        .count_ones()
                        .into(),
                ))
            }
            _ if ours != theirs => Err((ours, theirs)),
            _ => Ok(Some(i64::from(differing_bytes(x, y)))),
        };
        self.rows().zip(other.rows()).map(distance).collect()
    }

    /// Gives each number of fewer than [`HASH_BITS`] its leading zeros.
    pub(super) fn padded_to_hashes(&self) -> Self {
        let mut padded = Self::default();
        for (bits, bytes) in self.rows() {
            if (1..HASH_BITS).contains(&bits) {
                padded.push(Some(&as_number(bits, bytes).to_be_bytes()));
            } else {
                padded.bytes.extend_from_slice(bytes);
                padded.lengths.push(bits);
            }
        }
        padded
    }

    fn rows(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let mut rest = &self.bytes[..];
        self.lengths
            .iter()
            .map(move |&bits| (bits, rest.split_off(..bits.div_ceil(8)).unwrap_or_default()))
    }

    fn push(&mut self, bytes: Option<&[u8]>) {
        self.bytes.extend_from_slice(bytes.unwrap_or_default());
        self.lengths.push(8 * bytes.unwrap_or_default().len());
    }

    /// Adds a row of digits of `width` bits each, which divides 8.
    fn push_digits(
        &mut self,
        width: usize,
        digits: impl Iterator<Item = Result<u8, String>>,
    ) -> Result<(), String> {
        let start = self.bytes.len();
        let mut bits = 0;
        for digit in digits {
            self.bytes.resize(start + bits / 8 + 1, 0);
            self.bytes[start + bits / 8] |= digit? << (8 - width - bits % 8);
            bits += width;
        }
        self.lengths.push(bits);
        Ok(())
    }

    /// Hexadecimal digits, or bytes in brackets.
    fn push_text(&mut self, text: &str) -> Result<(), String> {
        if let Some(inner) = text
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            self.are_numbers = false;
            let words = inner
                .split(|letter: char| letter == ',' || letter.is_whitespace())
                .filter(|word| !word.is_empty());
            return self.push_digits(
                8,
                words.map(|word| {
                    word.parse()
                        .ok()
                        .and_then(byte)
                        .ok_or_else(|| no_byte(shortened(word)))
                }),
            );
        }
        let digits = if is_missing(text) {
            ""
        } else {
            text.strip_prefix("0x")
                .or(text.strip_prefix("0X"))
                .unwrap_or(text)
        };
        let digit = |letter: char| match letter.to_digit(16) {
            Some(digit) => Ok(digit as u8),
            None => Err(format!(
                "'{}' has '{letter}', which is no hexadecimal digit",
                shortened(text)
            )),
        };
        self.push_digits(4, digits.chars().map(digit))
    }

    fn push_lists(&mut self, column: &dyn Array) -> Result<(), Fault> {
        let (values, ranges) = lists(column).map_err(|error| (0, error.to_string()))?;
        let is_plain = matches!(values.data_type(), DataType::UInt8 | DataType::Boolean);
        let wide = (!is_plain)
            .then(|| cast(values, &DataType::Int64))
            .transpose()
            .map_err(|error| (0, error.to_string()))?;
        for (row, range) in ranges.into_iter().enumerate() {
            let has_null =
                |nulls: &NullBuffer| nulls.slice(range.start, range.len()).null_count() > 0;
            let pushed = match (&wide, values.as_boolean_opt()) {
                _ if column.is_null(row) || values.nulls().is_some_and(has_null) => {
                    self.push_digits(8, std::iter::empty())
                }
                (_, Some(flags)) => self.push_digits(1, range.map(|at| Ok(flags.value(at).into()))),
                (Some(wide), _) => {
                    let wide = wide.as_primitive::<Int64Type>();
                    // The cast has made NULL of what is too large.
                    let number = |at: usize| {
                        if wide.is_valid(at) {
                            wide.value(at)
                        } else {
                            i64::MAX
                        }
                    };
                    self.push_digits(
                        8,
                        range
                            .map(number)
                            .map(|number| byte(number).ok_or_else(|| no_byte(number))),
                    )
                }
                (None, None) => {
                    self.push(Some(&values.as_primitive::<UInt8Type>().values()[range]));
                    Ok(())
                }
            };
            pushed.map_err(|fault| (row, fault))?;
        }
        Ok(())
    }
}

/// Signed or not.
fn byte(number: i64) -> Option<u8> {
    (-128..256).contains(&number).then_some(number as u8)
}

fn no_byte(value: impl std::fmt::Display) -> String {
    format!("{value} is no byte. A list of bits holds booleans, or whole numbers from -128 to 255")
}
