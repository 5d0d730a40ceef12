//! Reads an Arrow column of vectors into a checked [`Matrix`], and turns a matrix back into one.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanBufferBuilder, FixedSizeListArray, LargeListArray, ListArray,
    PrimitiveArray, UInt64Array,
};
use arrow::buffer::{BooleanBuffer, Buffer, OffsetBuffer, ScalarBuffer};
use arrow::compute::{CastOptions, cast, cast_with_options, take};
use arrow::datatypes::{DataType, Float16Type, Float32Type, Float64Type, Int8Type, UInt8Type};

use super::bits::{self, HASH_BITS, Packed, holds_bits};
use super::lists::{element_field, element_type, lists};
use super::{Element, Matrix, Metric, Scalar, is_text, parse_vectors, with_scalar};
use crate::engine::job::{Error, Result};
use crate::engine::kernel::Kernel;

/// The longest vector. The dot product of two codes of this length still fits in 32 bits.
pub const MAX_DIMENSIONS: usize = 131_072;

/// How strongly a column's type suggests vectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Likelihood {
    Text,
    IntegerList,
    FloatList,
}

/// `None` if a column of this type cannot hold vectors.
pub fn likelihood(data_type: &DataType) -> Option<Likelihood> {
    if is_text(data_type) {
        return Some(Likelihood::Text);
    }
    match element_field(data_type)?.data_type() {
        element if element.is_integer() => Some(Likelihood::IntegerList),
        element if element.is_numeric() => Some(Likelihood::FloatList),
        _ => None,
    }
}

/// Whether a column of this type can hold vectors for `metric`.
pub fn can_measure(metric: Metric, data_type: &DataType) -> bool {
    if metric.counts_bits() {
        holds_bits(data_type)
    } else {
        likelihood(data_type).is_some()
    }
}

/// Whether [`restore`] gives back exactly the column that a matrix was read from.
pub fn is_restorable(metric: Metric, data_type: &DataType) -> bool {
    use DataType::{Int8, Int16, Int32, UInt8, UInt16, UInt32};
    if metric.counts_bits() {
        return bits::is_restorable(data_type);
    }
    element_type(data_type).is_some_and(|element| {
        element.is_floating() || matches!(element, Int8 | Int16 | Int32 | UInt8 | UInt16 | UInt32)
    })
}

/// The rows of `matrix` as a column of a type that [`is_restorable`].
pub fn restore(matrix: &Matrix, data_type: &DataType) -> Result<ArrayRef> {
    let Some(field) = element_field(data_type) else {
        return bits::restore(matrix, data_type);
    };
    let data = matrix.data().clone();
    let values: ArrayRef = match matrix.element() {
        Element::U8 => Arc::new(PrimitiveArray::<UInt8Type>::new(
            ScalarBuffer::from(data),
            None,
        )),
        Element::I8 => Arc::new(PrimitiveArray::<Int8Type>::new(
            ScalarBuffer::from(data),
            None,
        )),
        Element::F16 => Arc::new(PrimitiveArray::<Float16Type>::new(
            ScalarBuffer::from(data),
            None,
        )),
        Element::F32 => Arc::new(PrimitiveArray::<Float32Type>::new(
            ScalarBuffer::from(data),
            None,
        )),
        Element::F64 => Arc::new(PrimitiveArray::<Float64Type>::new(
            ScalarBuffer::from(data),
            None,
        )),
    };
    let values = cast(&values, field.data_type())?;
    let lists =
        FixedSizeListArray::try_new(Arc::clone(field), matrix.dimensions() as i32, values, None)?;
    Ok(cast_with_options(
        &lists,
        data_type,
        &CastOptions {
            safe: false,
            ..CastOptions::default()
        },
    )?)
}

/// Reads the batches of one vector column, and holds them to one length.
#[derive(Clone)]
pub struct VectorReader {
    source: String,
    column: String,
    metric: Metric,
    kernel: Kernel,
    /// The length of the vectors, and the first row that had it.
    first: Option<(usize, i64)>,
    /// Whether any row of its own has had that length.
    has_sound_row: bool,
    /// What messages call the rows that set the length.
    others: String,
    /// The rowid of the source's first row.
    base: i64,
    extremes_apart: bool,
    /// Whether values get a narrower type if that holds them all.
    narrows: bool,
}

impl VectorReader {
    /// `source` and `column` are names for messages.
    pub fn new(source: &str, column: &str, metric: Metric, kernel: Kernel) -> Self {
        Self {
            source: source.to_owned(),
            column: column.to_owned(),
            metric,
            kernel,
            first: None,
            has_sound_row: false,
            others: "earlier rows".to_owned(),
            base: 0,
            extremes_apart: false,
            narrows: true,
        }
    }

    /// Holds all rows to the length of some `others`, such as "the store's rows".
    pub fn expecting(self, length: usize, others: &str) -> Self {
        Self {
            first: Some((length, -1)),
            others: others.to_owned(),
            ..self
        }
    }

    /// Holds all rows to the length that the first ones are known to have.
    pub fn starting_with(self, length: usize) -> Self {
        Self {
            first: Some((length, -1)),
            has_sound_row: true,
            ..self
        }
    }

    /// Treats a row as having no distance if the plain formula would overflow or vanish on it.
    pub fn setting_extremes_apart(self, extremes_apart: bool) -> Self {
        Self {
            extremes_apart,
            ..self
        }
    }

    /// Leaves the values in their type, so that a row reads the same in any batch.
    pub fn keeping_types(self) -> Self {
        Self {
            narrows: false,
            ..self
        }
    }

    /// Messages count rows from this rowid.
    pub fn counting_from(self, base: i64) -> Self {
        Self { base, ..self }
    }

    /// An error about the row with this rowid.
    pub fn error(&self, rowid: i64, fault: impl std::fmt::Display) -> Error {
        Error::Input(format!(
            "row {} of '{}' {fault}",
            rowid - self.base,
            self.source
        ))
    }

    /// The column as a list of type `to`. A value that the type cannot hold is an error; rounding to a
    /// shorter float is not. Arrow's own cast would make such a value infinite, and it misplaces the
    /// values of a sliced list.
    pub fn conform(&self, column: &ArrayRef, rowids: &[i64], to: &DataType) -> Result<ArrayRef> {
        let elements = [column.data_type(), to]
            .map(|data_type| element_type(data_type).map(DataType::is_integer));
        if self.metric.counts_bits() && (elements[0] != elements[1] || elements[0].is_none()) {
            return bits::convert(column, to).ok_or_else(|| {
                let Self {
                    column: name,
                    source,
                    ..
                } = self;
                Error::Input(format!(
                    "\"{name}\" of '{source}' is {}, but the store keeps its bits as {to}",
                    column.data_type()
                ))
            });
        }
        let Some(field) = element_field(to).filter(|_| column.data_type() != to) else {
            return Ok(cast(column, to)?);
        };
        let parsed = self.parse(column, rowids)?;
        let column: &dyn Array = parsed.as_ref().map_or(column, |lists| lists);
        let (values, ranges) = lists(column)?;
        let fixed = if let DataType::FixedSizeList(_, len) = to {
            Some(*len as usize)
        } else {
            None
        };
        let mut checker = fixed.map(|len| {
            Self {
                metric: Metric::L2,
                ..self.clone()
            }
            .expecting(len, "the store's rows")
        });
        let mut places = Vec::new();
        let mut lengths = Vec::new();
        let mut present = Vec::new();
        for (row, range) in ranges.into_iter().enumerate() {
            let is_absent =
                column.is_null(row) || (fixed > Some(1) && is_placeholder(values, &range));
            let range = if is_absent { 0..0 } else { range };
            checker
                .as_mut()
                .filter(|_| !range.is_empty())
                .map_or(Ok(()), |checker| {
                    checker.check_length(range.len(), rowids[row])
                })?;
            present.push(column.is_valid(row) && (fixed.is_none() || !range.is_empty()));
            lengths.push(fixed.unwrap_or(range.len()));
            places.extend(
                (0..fixed.unwrap_or(range.len()))
                    .map(|at| (at < range.len()).then_some((range.start + at) as u64)),
            );
        }
        let given = take(values, &UInt64Array::from(places), None)?;
        let offsets = OffsetBuffer::<i64>::from_lengths(lengths);
        let values = cast(&given, field.data_type())?;
        let before = cast(&given, &DataType::Float64)?;
        let after = cast(&values, &DataType::Float64)?;
        let lost = |pair: &(Option<f64>, Option<f64>)| match *pair {
            (Some(before), Some(after)) if field.data_type().is_floating() => {
                before.is_finite() != after.is_finite()
            }
            (before, after) => before != after,
        };
        if let Some((at, (value, _))) = before
            .as_primitive::<Float64Type>()
            .iter()
            .zip(after.as_primitive::<Float64Type>())
            .enumerate()
            .find(|(_, pair)| lost(pair))
        {
            let rowid = rowids[offsets.partition_point(|&offset| offset <= at as i64) - 1];
            let column = &self.column;
            let value = value.unwrap_or_default();
            let element = field.data_type();
            return Err(self.error(
                rowid,
                format!("has the value {value:?} in \"{column}\", which the store's {element} cannot hold"),
            ));
        }
        Ok(match fixed {
            Some(len) => Arc::new(FixedSizeListArray::try_new(
                Arc::clone(field),
                len as i32,
                values,
                Some(present.into()),
            )?),
            None => cast(
                &LargeListArray::try_new(Arc::clone(field), offsets, values, Some(present.into()))?,
                to,
            )?,
        })
    }

    /// `None` unless the column is text.
    fn parse(&self, texts: &dyn Array, rowids: &[i64]) -> Result<Option<ListArray>> {
        is_text(texts.data_type())
            .then(|| parse_vectors(texts))
            .transpose()
            .map_err(|(row, fault)| {
                self.error(
                    rowids[row],
                    format!("has no vector in \"{}\": {fault}", self.column),
                )
            })
    }

    /// `None` until a row with a vector has been read.
    pub fn length(&self) -> Option<usize> {
        self.first.map(|(length, _)| length)
    }

    /// Checks that a reader of other rows of the same column saw the same length.
    pub fn agree_with(&mut self, other: &Self) -> Result<()> {
        let mut seen: Vec<_> = self.first.take().into_iter().chain(other.first).collect();
        seen.sort_by_key(|&(_, rowid)| rowid);
        seen.into_iter()
            .try_for_each(|(len, rowid)| self.check_length(len, rowid))
    }

    fn check_length(&mut self, len: usize, rowid: i64) -> Result<()> {
        let Self { column, others, .. } = &*self;
        let units = self.metric.units();
        let (expected, _) = self.first.unwrap_or((len, rowid));
        match len {
            _ if len != expected => {
                let advice = match self.has_sound_row {
                    true => "All vectors must have one length: correct that row or filter it out in a view",
                    false => "The two sources differ, so they cannot be compared. Check that one model made both",
                };
                Err(self
                    .error(rowid, format!("has {len} {units} in \"{column}\", but {others} have {expected}. {advice}")))
            }
            _ if len > MAX_DIMENSIONS => Err(self.error(
                rowid,
                format!(
                    "has {len} {units} in \"{column}\", but a vector can have at most {MAX_DIMENSIONS}. \
                 Reduce the dimensions first"
                ),
            )),
            _ => {
                self.first.get_or_insert((len, rowid));
                self.has_sound_row = true;
                Ok(())
            }
        }
    }

    fn read_bits(&mut self, column: &dyn Array, rowids: &[i64]) -> Result<(Matrix, BooleanBuffer)> {
        let packed = Packed::of(column).map_err(|(row, fault)| {
            self.error(
                rowids[row],
                format!("has no bits in \"{}\": {fault}", self.column),
            )
        })?;
        // If the longest number lacks at most one digit of a hash, all are hashes.
        let is_nearly_hash = |longest: &usize| (HASH_BITS - 4..=HASH_BITS).contains(longest);
        let are_hashes = match self.length() {
            Some(length) => length == HASH_BITS,
            None => packed.lengths.iter().max().is_some_and(is_nearly_hash),
        };
        let Packed { bytes, lengths, .. } = if packed.are_numbers && are_hashes {
            packed.padded_to_hashes()
        } else {
            packed
        };
        for (&length, &rowid) in lengths
            .iter()
            .zip(rowids)
            .filter(|(length, _)| **length > 0)
        {
            self.check_length(length, rowid).map_err(|error| match is_text(column.data_type()) {
                true => Error::Input(format!(
                    "{error}. Text is read as hexadecimal: cast decimal numbers to BIGINT UNSIGNED"
                )),
                false => error,
            })?;
        }
        let matrix = Matrix::new(
            Element::U8,
            self.metric.dimensions(self.length().unwrap_or(0)),
            Buffer::from_vec(bytes),
        );
        Ok((matrix, lengths.iter().map(|&length| length > 0).collect()))
    }

    /// The rows that have a distance, and a mask of which rows those are.
    pub fn read(&mut self, column: &dyn Array, rowids: &[i64]) -> Result<(Matrix, BooleanBuffer)> {
        if self.metric.counts_bits() {
            return self.read_bits(column, rowids);
        }
        let parsed = self.parse(column, rowids)?;
        let column: &dyn Array = parsed.as_ref().map_or(column, |lists| lists);
        let (values, ranges) = lists(column)?;
        let mut usable = BooleanBufferBuilder::new(column.len());
        let mut kept: Vec<Range<usize>> = Vec::new();
        for (row, range) in ranges.into_iter().enumerate() {
            let present =
                column.is_valid(row) && !range.is_empty() && !is_placeholder(values, &range);
            if present {
                self.check_length(range.len(), rowids[row])?;
            }
            let whole = present
                && values.nulls().is_none_or(|nulls| {
                    nulls.null_count() == 0
                        || nulls.slice(range.start, range.len()).null_count() == 0
                });
            usable.append(whole);
            match kept.last_mut() {
                Some(last) if whole && last.end == range.start => last.end = range.end,
                _ if whole => kept.push(range),
                _ => {}
            }
        }
        let values = match kept.as_slice() {
            [] => values.slice(0, 0),
            [range] => values.slice(range.start, range.len()),
            _ => take(
                values,
                &UInt64Array::from_iter_values(kept.into_iter().flatten().map(|at| at as u64)),
                None,
            )?,
        };
        let mut matrix = to_matrix(&values, self.length().unwrap_or(0))?;

        let has_distance = self.kernel.vectorised(
            #[inline(always)]
            || with_scalar!(matrix.element(), T => rows_with_distance::<T>(&matrix, self.metric, self.extremes_apart)),
        );
        let mut usable = usable.finish();
        if has_distance.contains(&false) {
            matrix = matrix.take((0..matrix.len()).filter(|&row| has_distance[row]));
            let mut verdicts = has_distance.into_iter();
            usable = usable
                .iter()
                .map(|whole| whole && verdicts.next() == Some(true))
                .collect();
        }
        let narrowed = self.kernel.vectorised(
            #[inline(always)]
            || match matrix.element() {
                _ if !self.narrows => None,
                Element::F32 => narrow_to_bytes::<f32>(&matrix),
                Element::F64 => {
                    narrow_to_bytes::<f64>(&matrix).or_else(|| narrow::<f64, f32>(&matrix))
                }
                _ => None,
            },
        );
        Ok((narrowed.unwrap_or(matrix), usable))
    }
}

/// Whether a row is `[NaN]` or `[NULL]`, which scripts write for an embedding that has failed.
fn is_placeholder(values: &ArrayRef, row: &Range<usize>) -> bool {
    row.len() == 1
        && (values.is_null(row.start)
            || match values.data_type() {
                DataType::Float16 => values
                    .as_primitive::<Float16Type>()
                    .value(row.start)
                    .is_nan(),
                DataType::Float32 => values
                    .as_primitive::<Float32Type>()
                    .value(row.start)
                    .is_nan(),
                DataType::Float64 => values
                    .as_primitive::<Float64Type>()
                    .value(row.start)
                    .is_nan(),
                _ => false,
            })
}

fn to_matrix(values: &ArrayRef, dimensions: usize) -> Result<Matrix> {
    let (element, data) = match values.data_type() {
        DataType::UInt8 => (
            Element::U8,
            values.as_primitive::<UInt8Type>().values().inner(),
        ),
        DataType::Int8 => (
            Element::I8,
            values.as_primitive::<Int8Type>().values().inner(),
        ),
        DataType::Float16 => (
            Element::F16,
            values.as_primitive::<Float16Type>().values().inner(),
        ),
        DataType::Float32 => (
            Element::F32,
            values.as_primitive::<Float32Type>().values().inner(),
        ),
        DataType::Float64 => (
            Element::F64,
            values.as_primitive::<Float64Type>().values().inner(),
        ),
        _ => return to_matrix(&cast(values, &DataType::Float64)?, dimensions),
    };
    Ok(Matrix::new(element, dimensions, data.clone()))
}

#[inline(always)]
fn rows_with_distance<T: Scalar>(
    matrix: &Matrix,
    metric: Metric,
    extremes_apart: bool,
) -> Vec<bool> {
    // `as_f32` carries the infinities and NaNs of f16 to numbers from 65,536 up.
    let limit = if T::ELEMENT == Element::F16 {
        65_536.0
    } else {
        f32::INFINITY
    };
    let mut verdicts = Vec::with_capacity(matrix.len());
    for row in matrix
        .values::<T>()
        .chunks_exact(matrix.dimensions().max(1))
    {
        let (finite, nonzero) = if T::ELEMENT == Element::F64 {
            let mut largest = 0;
            for value in row {
                largest = largest.max(value.as_f64().abs().to_bits());
            }
            let (least, most) = if extremes_apart {
                (1e-140, 1e140)
            } else {
                (f64::MIN_POSITIVE, f64::INFINITY)
            };
            (largest < f64::to_bits(most), largest >= f64::to_bits(least))
        } else {
            let mut largest = 0;
            for value in row {
                largest = largest.max(value.as_f32().abs().to_bits());
            }
            (largest < limit.to_bits(), largest > 0)
        };
        verdicts.push(finite && (nonzero || !metric.is_normalised()));
    }
    verdicts
}

#[inline(always)]
fn narrow_to_bytes<From: Scalar>(matrix: &Matrix) -> Option<Matrix> {
    match narrow::<From, u8>(matrix) {
        None => narrow::<From, i8>(matrix),
        unsigned => unsigned,
    }
}

/// The matrix with elements of type `To`, if that changes no bit of any value.
#[inline(always)]
fn narrow<From: Scalar, To: Scalar + arrow::datatypes::ArrowNativeType>(
    matrix: &Matrix,
) -> Option<Matrix> {
    const PIECE: usize = 1024;
    let values = matrix.values::<From>();
    let mut narrowed = Vec::new();
    let mut piece = [To::zeroed(); PIECE];
    for wide in values.chunks(PIECE) {
        let mut changed = 0;
        for (narrow, wide) in piece.iter_mut().zip(wide) {
            *narrow = <To as Scalar>::from_f64(wide.as_f64());
            changed |= if From::ELEMENT == Element::F64 {
                u32::from(narrow.as_f64().to_bits() != wide.as_f64().to_bits())
            } else {
                narrow.as_f32().to_bits() ^ wide.as_f32().to_bits()
            };
        }
        if changed != 0 {
            return None;
        }
        narrowed.reserve_exact(values.len() - narrowed.len());
        narrowed.extend_from_slice(&piece[..wide.len()]);
    }
    Some(Matrix::new(
        To::ELEMENT,
        matrix.dimensions(),
        Buffer::from_vec(narrowed),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(metric: Metric, rows: Vec<Option<Vec<Option<f64>>>>) -> Result<(Matrix, Vec<bool>)> {
        let rowids: Vec<i64> = (0..rows.len() as i64).collect();
        let column = ListArray::from_iter_primitive::<Float64Type, _, _>(rows);
        let (matrix, usable) =
            VectorReader::new("t", "v", metric, Kernel::select(None)).read(&column, &rowids)?;
        Ok((matrix, usable.iter().collect()))
    }

    #[test]
    fn rows_without_a_distance_are_left_out() {
        let row = |x: f64| Some(vec![Some(x), Some(0.0)]);
        let rows = vec![
            None,
            row(1.0),
            Some(vec![]),
            row(f64::NAN),
            Some(vec![None, Some(1.0)]),
            row(0.0),
            row(f64::INFINITY),
            row(2.0),
        ];
        let (matrix, usable) = read(Metric::Cosine, rows).unwrap();
        assert_eq!(
            usable,
            [false, true, false, false, false, false, false, true]
        );
        assert_eq!(matrix.values::<u8>(), [1, 0, 2, 0]);
    }

    #[test]
    fn values_narrow_only_when_no_bit_is_lost() {
        let cases = [
            (255.0, Element::U8),
            (-128.0, Element::I8),
            (256.0, Element::F32),
            (-0.0, Element::F32),
            (0.1, Element::F64),
            (1e300, Element::F64),
        ];
        for (value, element) in cases {
            let (matrix, _) = read(Metric::L2, vec![Some(vec![Some(value), Some(1.0)])]).unwrap();
            assert_eq!(matrix.element(), element, "{value}");
        }
    }

    #[test]
    fn another_length_is_an_error() {
        let error = read(
            Metric::L2,
            vec![None, Some(vec![Some(1.0); 3]), Some(vec![Some(1.0); 2])],
        )
        .unwrap_err();
        assert!(
            error
                .to_string()
                .starts_with("row 2 of 't' has 2 values in \"v\", but earlier rows have 3")
        );
    }
}
