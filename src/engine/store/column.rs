//! How attribute columns of any Arrow type are kept.
//!
//! Dictionaries, views and run-end arrays share buffers between rows, so a few of their rows can
//! weigh as much as all. They are stored in the plain type of their values, and cast back on the way out.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array, make_array,
};
use arrow::buffer::Buffer;
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DataType, Field, FieldRef, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::MetadataVersion;
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow::row::{RowConverter, SortField};

use super::page::PageBuffer;
use crate::engine::job::Result;

/// The first byte of a stored column: fixed-width values without NULLs, or an Arrow IPC stream.
const RAW: u8 = 0;
const IPC: u8 = 1;

/// The type in which a column is stored.
pub fn stored_type(data_type: &DataType) -> DataType {
    let child = |field: &FieldRef| {
        Arc::new(
            field
                .as_ref()
                .clone()
                .with_data_type(stored_type(field.data_type())),
        )
    };
    match data_type {
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        DataType::Dictionary(_, values) => stored_type(values),
        DataType::RunEndEncoded(_, values) => stored_type(values.data_type()),
        DataType::List(field) | DataType::ListView(field) => DataType::List(child(field)),
        DataType::LargeList(field) | DataType::LargeListView(field) => {
            DataType::LargeList(child(field))
        }
        DataType::FixedSizeList(field, len) => DataType::FixedSizeList(child(field), *len),
        DataType::Map(field, sorted) => DataType::Map(child(field), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(child).collect()),
        other => other.clone(),
    }
}

/// Casts to a stored type or back, and fails rather than lose a value.
pub fn cast_exactly(array: &ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    let error = match cast_with_options(
        array,
        data_type,
        &CastOptions {
            safe: false,
            ..CastOptions::default()
        },
    ) {
        Ok(cast) => return Ok(cast),
        Err(error) => error,
    };
    // Arrow makes dictionaries of only some types, so the others are made here, at any depth.
    let children = match (array.data_type(), data_type) {
        (_, DataType::Dictionary(keys, values)) => return make_dictionary(array, keys, values),
        (DataType::Struct(_), DataType::Struct(fields)) => &fields[..],
        (DataType::List(_), DataType::List(field))
        | (DataType::LargeList(_), DataType::LargeList(field))
        | (DataType::FixedSizeList(..), DataType::FixedSizeList(field, _))
        | (DataType::Map(..), DataType::Map(field, _)) => std::slice::from_ref(field),
        _ => return Err(error.into()),
    };
    // A copy has only the children of its own rows.
    let data = take(
        array,
        &UInt32Array::from_iter_values(0..array.len() as u32),
        None,
    )?
    .to_data();
    let convert = |(child, field): (&ArrayData, &FieldRef)| {
        cast_exactly(&make_array(child.clone()), field.data_type()).map(|child| child.to_data())
    };
    let children = data
        .child_data()
        .iter()
        .zip(children)
        .map(convert)
        .collect::<Result<_>>()?;
    Ok(make_array(
        data.into_builder()
            .data_type(data_type.clone())
            .child_data(children)
            .build()?,
    ))
}

fn make_dictionary(
    array: &ArrayRef,
    key_type: &DataType,
    value_type: &DataType,
) -> Result<ArrayRef> {
    let converter = RowConverter::new(vec![SortField::new(array.data_type().clone())])?;
    let rows = converter.convert_columns(std::slice::from_ref(array))?;
    let mut known = HashMap::new();
    let mut firsts = Vec::new();
    let mut key = |at: usize| {
        *known.entry(rows.row(at)).or_insert_with(|| {
            firsts.push(at as u32);
            firsts.len() as u32 - 1
        })
    };
    let keys: UInt32Array = (0..array.len())
        .map(|at| array.is_valid(at).then(|| key(at)))
        .collect();
    let keys = cast_exactly(&(Arc::new(keys) as ArrayRef), key_type)?.to_data();
    let values =
        cast_exactly(&take(array, &UInt32Array::from(firsts), None)?, value_type)?.to_data();
    let data_type = DataType::Dictionary(Box::new(key_type.clone()), Box::new(value_type.clone()));
    Ok(make_array(
        keys.into_builder()
            .data_type(data_type)
            .child_data(vec![values])
            .build()?,
    ))
}

/// Emits `rows` rows of stored columns as batches of `schema`. Rows from many source batches can hold
/// more distinct values than a dictionary's keys can count; those come in several batches.
pub fn emit_restored(
    schema: &SchemaRef,
    columns: &[ArrayRef],
    rows: usize,
    emit: &dyn Fn(RecordBatch) -> Result<()>,
) -> Result<()> {
    let restore = |(column, field): (&ArrayRef, &FieldRef)| cast_exactly(column, field.data_type());
    match columns.iter().zip(schema.fields()).map(restore).collect() {
        Ok(restored) => emit(batch_of(schema, restored, rows)?),
        Err(_) if rows > 1 => [0..rows / 2, rows / 2..rows]
            .into_iter()
            .try_for_each(|half| {
                let columns: Vec<ArrayRef> = columns
                    .iter()
                    .map(|column| column.slice(half.start, half.len()))
                    .collect();
                emit_restored(schema, &columns, half.len(), emit)
            }),
        Err(error) => Err(error),
    }
}

/// A batch that may have no columns.
pub fn batch_of(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch, ArrowError> {
    RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )
}

/// The bytes of the rows of an array of a stored type, however large the buffers that it is a slice of.
pub fn array_bytes(array: &dyn Array) -> usize {
    let span = |first: Option<usize>, last: Option<usize>| {
        (first.unwrap_or(0), last.unwrap_or(0) - first.unwrap_or(0))
    };
    let listed = |values: &dyn Array, (start, len): (usize, usize)| {
        8 * array.len() + array_bytes(&values.slice(start, len))
    };
    let small = |offsets: &[i32]| {
        span(
            offsets.first().map(|&at| at as usize),
            offsets.last().map(|&at| at as usize),
        )
    };
    let large = |offsets: &[i64]| {
        span(
            offsets.first().map(|&at| at as usize),
            offsets.last().map(|&at| at as usize),
        )
    };
    match array.data_type() {
        DataType::List(_) => listed(
            array.as_list::<i32>().values(),
            small(array.as_list::<i32>().value_offsets()),
        ),
        DataType::LargeList(_) => listed(
            array.as_list::<i64>().values(),
            large(array.as_list::<i64>().value_offsets()),
        ),
        DataType::Map(..) => listed(
            array.as_map().entries(),
            small(array.as_map().value_offsets()),
        ),
        DataType::FixedSizeList(..) => array_bytes(array.as_fixed_size_list().values()),
        DataType::Struct(_) => array
            .as_struct()
            .columns()
            .iter()
            .map(|column| array_bytes(column))
            .sum(),
        DataType::Utf8View => 16 * array.len() + array.as_string_view().total_buffer_bytes_used(),
        DataType::BinaryView => 16 * array.len() + array.as_binary_view().total_buffer_bytes_used(),
        DataType::Dictionary(..) => {
            array.len()
                * (8 + array_bytes(array.as_any_dictionary().values())
                    / array.as_any_dictionary().values().len().max(1))
        }
        other => match other.primitive_width() {
            Some(width) => width * array.len(),
            None => array
                .to_data()
                .get_slice_memory_size()
                .unwrap_or_else(|_| array.get_buffer_memory_size()),
        },
    }
}

/// The bytes of the largest row. A join can repeat that one row many times in a batch.
pub fn widest_row(array: &dyn Array) -> usize {
    match array.data_type() {
        DataType::Utf8 => {
            16 + array
                .as_string::<i32>()
                .offsets()
                .lengths()
                .max()
                .unwrap_or(0)
        }
        DataType::Binary => {
            16 + array
                .as_binary::<i32>()
                .offsets()
                .lengths()
                .max()
                .unwrap_or(0)
        }
        DataType::Boolean | DataType::Null => 1,
        other => other
            .primitive_width()
            .or_else(|| {
                (0..array.len())
                    .map(|row| array_bytes(&array.slice(row, 1)))
                    .max()
            })
            .unwrap_or(0),
    }
}

pub(super) fn encode(array: &ArrayRef, out: &mut PageBuffer) -> Result<()> {
    if let Some(width) = array
        .data_type()
        .primitive_width()
        .filter(|_| array.null_count() == 0)
    {
        let data = array.to_data();
        out.extend(&[RAW]);
        out.extend(&data.buffers()[0][data.offset() * width..][..data.len() * width]);
        return Ok(());
    }
    let schema = Arc::new(arrow::datatypes::Schema::new(vec![Field::new(
        "",
        array.data_type().clone(),
        true,
    )]));
    let options = IpcWriteOptions::try_new(8, false, MetadataVersion::V5)?;
    let mut writer = StreamWriter::try_new_with_options(vec![IPC], &schema, options)?;
    writer.write(&RecordBatch::try_new(schema, vec![Arc::clone(array)])?)?;
    out.extend(&writer.into_inner()?);
    Ok(())
}

/// Decodes a stored column, given its first byte and the rest.
pub(super) fn decode(
    tag: u8,
    mut body: Buffer,
    data_type: &DataType,
    rows: usize,
) -> Result<ArrayRef, ArrowError> {
    let array = match tag {
        RAW if data_type.is_primitive() => Some(make_array(
            ArrayData::builder(data_type.clone())
                .len(rows)
                .add_buffer(body)
                .build()?,
        )),
        IPC => StreamDecoder::new()
            .decode(&mut body)?
            .and_then(|batch| batch.columns().first().cloned()),
        _ => None,
    };
    array
        .filter(|array| array.len() == rows && array.data_type() == data_type)
        .ok_or_else(|| ArrowError::IpcError(format!("a column is not {rows} rows of {data_type}")))
}
