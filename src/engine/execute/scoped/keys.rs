//! A row's key: a hash of the columns that name its group. With 128 bits, no two groups share one.

use std::sync::Arc;

use arrow::array::{
    ArrayData, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, UInt32Array, make_array,
};
use arrow::compute::take;
use arrow::datatypes::{DataType, Float16Type, Float32Type, Float64Type};
use arrow::row::{RowConverter, SortField};
use twox_hash::XxHash3_128;

use crate::engine::execute::Side;
use crate::engine::job::{Error, Result};
use crate::engine::store::{Chunk, Selection, cast_exactly, stored_type};

/// The type that holds all values of two columns as they are, if there is one. For any other two, the caller
/// casts the columns by its own rules.
pub fn key_type(left: &DataType, right: &DataType) -> Option<DataType> {
    let left = stored_type(left);
    let right = stored_type(right);
    let both = |test: fn(&DataType) -> bool| test(&left) && test(&right);
    let common = match (&left, &right) {
        (DataType::Null, other) | (other, DataType::Null) => other.clone(),
        _ if left.equals_datatype(&right) => left.clone(),
        _ if both(DataType::is_integer) => DataType::Decimal128(20, 0),
        _ if both(DataType::is_string) => DataType::LargeUtf8,
        _ if both(DataType::is_binary) => DataType::LargeBinary,
        _ => return None,
    };
    RowConverter::supports_fields(&[SortField::new(common.clone())]).then_some(common)
}

/// The same values with 0.0 for each -0.0, at any depth. The two are equal, and their bits are not.
fn without_negative_zeros(column: ArrayRef) -> Result<ArrayRef> {
    fn plus_zero<T: ArrowPrimitiveType>(column: &ArrayRef) -> ArrayRef {
        let zero = T::Native::ZERO;
        Arc::new(
            column
                .as_primitive::<T>()
                .unary::<_, T>(|value| if value.is_zero() { zero } else { value }),
        )
    }

    Ok(match column.data_type() {
        DataType::Float16 => plus_zero::<Float16Type>(&column),
        DataType::Float32 => plus_zero::<Float32Type>(&column),
        DataType::Float64 => plus_zero::<Float64Type>(&column),
        nested if nested.is_nested() => {
            let data = column.to_data();
            let child = |child: &ArrayData| {
                Ok(without_negative_zeros(make_array(child.clone()))?.to_data())
            };
            let children = data.child_data().iter().map(child).collect::<Result<_>>()?;
            make_array(data.into_builder().child_data(children).build()?)
        }
        _ => column,
    })
}

/// Makes keys that agree between the two sides of a join.
pub struct Keys {
    types: Vec<DataType>,
    converter: RowConverter,
}

impl Keys {
    pub fn new(left: &Side, right: &Side) -> Result<Self> {
        let common = |(&ours, &theirs): (&usize, &usize)| {
            key_type(
                &left.store.layout.types[ours],
                &right.store.layout.types[theirs],
            )
        };
        let types: Option<Vec<DataType>> = left.keys.iter().zip(&right.keys).map(common).collect();
        let types =
            types.ok_or_else(|| Error::Input("the columns of within cannot be compared".into()))?;
        Ok(Self {
            converter: RowConverter::new(types.iter().cloned().map(SortField::new).collect())?,
            types,
        })
    }

    /// What to read of a side for [`Self::of_columns`].
    pub fn selection(side: &Side) -> Selection {
        Selection {
            columns: side.keys.clone(),
            ..Selection::default()
        }
    }

    pub fn of_columns<'a>(
        &self,
        columns: impl IntoIterator<Item = &'a ArrayRef>,
    ) -> Result<Vec<u128>> {
        let columns = columns
            .into_iter()
            .zip(&self.types)
            .map(|(column, to)| without_negative_zeros(cast_exactly(column, to)?));
        let rows = self
            .converter
            .convert_columns(&columns.collect::<Result<Vec<_>>>()?)?;
        Ok(rows
            .iter()
            .map(|row| XxHash3_128::oneshot(row.data()))
            .collect())
    }

    /// The keys of a chunk that has the columns which `side` loads.
    pub fn of_loaded(&self, side: &Side, chunk: &Chunk) -> Result<Vec<u128>> {
        self.of_columns(loaded(side, chunk))
    }

    /// The same, for some of its rows.
    pub fn of_rows(&self, side: &Side, chunk: &Chunk, rows: &[u32]) -> Result<Vec<u128>> {
        let rows = UInt32Array::from(rows.to_vec());
        self.of_columns(
            &loaded(side, chunk)
                .map(|column| take(column, &rows, None))
                .collect::<Result<Vec<_>, _>>()?,
        )
    }
}

fn loaded<'a>(side: &'a Side, chunk: &'a Chunk) -> impl Iterator<Item = &'a ArrayRef> {
    side.keys.iter().map(|key| {
        &chunk.columns[side
            .selection
            .columns
            .iter()
            .take_while(|column| *column != key)
            .count()]
    })
}
