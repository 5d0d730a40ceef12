//! A row's key: a hash of the columns that name its group. With 128 bits, no two groups share one.

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::take;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use twox_hash::XxHash3_128;

use crate::engine::execute::Side;
use crate::engine::job::{Error, Result};
use crate::engine::store::{Chunk, Selection, cast_exactly, stored_type};

/// The type in which values of two columns are compared, if they can be.
pub fn key_type(left: &DataType, right: &DataType) -> Option<DataType> {
    let (left, right) = (stored_type(left), stored_type(right));
    let both = |test: fn(&DataType) -> bool| test(&left) && test(&right);
    let common = match (&left, &right) {
        (DataType::Null, other) | (other, DataType::Null) => other.clone(),
        _ if left.equals_datatype(&right) => left.clone(),
        _ if both(DataType::is_integer) => DataType::Decimal128(20, 0),
        _ if both(DataType::is_numeric) => DataType::Float64,
        _ if both(DataType::is_string) => DataType::LargeUtf8,
        _ if both(DataType::is_binary) => DataType::LargeBinary,
        (DataType::Timestamp(own, zone), DataType::Timestamp(other, _)) => {
            DataType::Timestamp(*own.max(other), zone.clone())
        }
        _ => return None,
    };
    RowConverter::supports_fields(&[SortField::new(common.clone())]).then_some(common)
}

/// Makes keys that agree between the two sides of a join.
pub struct Keys {
    types: Vec<DataType>,
    converter: RowConverter,
}

impl Keys {
    pub fn new(left: &Side, right: &Side) -> Result<Self> {
        let common = |(&ours, &theirs): (&usize, &usize)| {
            key_type(&left.store.layout.types[ours], &right.store.layout.types[theirs])
        };
        let types: Option<Vec<DataType>> = left.keys.iter().zip(&right.keys).map(common).collect();
        let types = types.ok_or_else(|| Error::Input("the columns of within cannot be compared".into()))?;
        Ok(Self { converter: RowConverter::new(types.iter().cloned().map(SortField::new).collect())?, types })
    }

    /// What to read of a side for [`Self::of_columns`].
    pub fn selection(side: &Side) -> Selection {
        Selection { columns: side.keys.clone(), ..Selection::default() }
    }

    pub fn of_columns<'a>(&self, columns: impl IntoIterator<Item = &'a ArrayRef>) -> Result<Vec<u128>> {
        let columns = columns.into_iter().zip(&self.types).map(|(column, to)| cast_exactly(column, to));
        let rows = self.converter.convert_columns(&columns.collect::<Result<Vec<_>>>()?)?;
        Ok(rows.iter().map(|row| XxHash3_128::oneshot(row.data())).collect())
    }

    /// Of a chunk that has the columns which `side` loads.
    pub fn of_loaded(&self, side: &Side, chunk: &Chunk) -> Result<Vec<u128>> {
        self.of_columns(loaded(side, chunk))
    }

    /// The same, for some of its rows.
    pub fn of_rows(&self, side: &Side, chunk: &Chunk, rows: &[u32]) -> Result<Vec<u128>> {
        let rows = UInt32Array::from(rows.to_vec());
        self.of_columns(&loaded(side, chunk).map(|column| take(column, &rows, None)).collect::<Result<Vec<_>, _>>()?)
    }
}

fn loaded<'a>(side: &'a Side, chunk: &'a Chunk) -> impl Iterator<Item = &'a ArrayRef> {
    side.keys
        .iter()
        .map(|key| &chunk.columns[side.selection.columns.iter().take_while(|column| *column != key).count()])
}
