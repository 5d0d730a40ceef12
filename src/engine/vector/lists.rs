//! Arrow's five kinds of list, seen as one.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field};

use crate::engine::job::{Error, Result};

pub fn element_field(data_type: &DataType) -> Option<&Arc<Field>> {
    use DataType::{FixedSizeList, LargeList, LargeListView, List, ListView};
    match data_type {
        List(field)
        | LargeList(field)
        | ListView(field)
        | LargeListView(field)
        | FixedSizeList(field, _) => Some(field),
        _ => None,
    }
}

pub fn element_type(data_type: &DataType) -> Option<&DataType> {
    element_field(data_type).map(|field| field.data_type())
}

/// The child values of a list column, and the range of each row in them.
pub fn lists(column: &dyn Array) -> Result<(&ArrayRef, Vec<Range<usize>>)> {
    macro_rules! by_offsets {
        ($list:expr) => {
            (
                $list.values(),
                $list
                    .value_offsets()
                    .windows(2)
                    .map(|ends| ends[0] as usize..ends[1] as usize)
                    .collect(),
            )
        };
    }
    macro_rules! by_views {
        ($list:expr) => {
            (
                $list.values(),
                $list
                    .offsets()
                    .iter()
                    .zip($list.sizes())
                    .map(|(&start, &len)| start as usize..(start + len) as usize)
                    .collect(),
            )
        };
    }
    Ok(match column.data_type() {
        DataType::List(_) => by_offsets!(column.as_list::<i32>()),
        DataType::LargeList(_) => by_offsets!(column.as_list::<i64>()),
        DataType::ListView(_) => by_views!(column.as_list_view::<i32>()),
        DataType::LargeListView(_) => by_views!(column.as_list_view::<i64>()),
        DataType::FixedSizeList(_, len) => {
            let len = *len as usize;
            (
                column.as_fixed_size_list().values(),
                (0..column.len())
                    .map(|row| row * len..(row + 1) * len)
                    .collect(),
            )
        }
        other => {
            return Err(Error::Input(format!(
                "a vector column must be a list of numbers, got {other}"
            )));
        }
    })
}
