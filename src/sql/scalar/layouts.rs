//! Turns the other layouts of vectors into lists, and lists into text. Plans use these, and no manual names them.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeListArray, ListArray, PrimitiveArray, StringArray,
    StructArray, UInt64Array,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{cast, is_null, nullif, take};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Field, Float32Type, Float64Type, Int32Type};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{exec_datafusion_err, exec_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::ScalarUDF;
use serde_json::value::RawValue;

use super::function::function;
use crate::engine::columns::{
    Likelihood, MAX_DIMENSIONS, element_type, is_text, likelihood, lists, number_in_text, shortened,
};
use crate::formats::is_spark_vector;
use crate::sql::error::to_datafusion;

/// The vector whose dimensions are its arguments.
pub fn vector_of_columns() -> ScalarUDF {
    let typing = |types: &[&DataType], _: Option<&str>| {
        let is_narrow = |given: &&DataType| {
            **given == DataType::Float32 || given.primitive_width().is_some_and(|width| width <= 2)
        };
        let element = if types.iter().all(is_narrow) {
            DataType::Float32
        } else {
            DataType::Float64
        };
        Ok(DataType::new_fixed_size_list(
            element,
            types.len() as i32,
            true,
        ))
    };
    function(
        "vector_of_columns",
        typing,
        |columns, _, to| match element_type(to) {
            Some(DataType::Float32) => transpose::<Float32Type>(columns),
            _ => transpose::<Float64Type>(columns),
        },
    )
}

/// A row that lacks a value is NULL.
fn transpose<T: ArrowPrimitiveType>(columns: &[ArrayRef]) -> Result<ArrayRef> {
    let mut values = vec![T::Native::default(); columns.len() * columns[0].len()];
    let mut known = None;
    for (dimension, column) in columns.iter().enumerate() {
        let numbers = is_text(column.data_type())
            .then(|| parse_dimension(column, dimension))
            .transpose()?;
        let column = cast(numbers.as_ref().unwrap_or(column), &T::DATA_TYPE)?;
        let places = values.iter_mut().skip(dimension).step_by(columns.len());
        places
            .zip(column.as_primitive::<T>().values())
            .for_each(|(place, value)| *place = *value);
        known = NullBuffer::union(known.as_ref(), column.nulls());
    }
    let field = Field::new_list_field(T::DATA_TYPE, true);
    let values = PrimitiveArray::<T>::new(values.into(), None);
    Ok(Arc::new(FixedSizeListArray::try_new(
        Arc::new(field),
        columns.len() as i32,
        Arc::new(values),
        known,
    )?))
}

/// A column of text that holds one `dimension`, as numbers.
fn parse_dimension(column: &ArrayRef, dimension: usize) -> Result<ArrayRef> {
    let parse = |text: Option<&str>| {
        let text = text.unwrap_or_default();
        number_in_text(text).ok_or_else(|| {
            exec_datafusion_err!(
                "'{}' is no number, but its column is dimension {} of the vectors",
                shortened(text),
                dimension + 1
            )
        })
    };
    let texts = cast(column, &DataType::Utf8View)?;
    Ok(Arc::new(
        texts
            .as_string_view()
            .iter()
            .map(parse)
            .collect::<Result<PrimitiveArray<Float64Type>>>()?,
    ))
}

/// Whether [`as_vector`] takes this type: Spark ML's struct, or a list that holds one list of numbers.
pub fn is_wrapped_vector(data_type: &DataType) -> bool {
    let is_numbers = |list: &DataType| likelihood(list) > Some(Likelihood::Text);
    is_spark_vector(data_type) || element_type(data_type).is_some_and(is_numbers)
}

pub fn as_vector() -> ScalarUDF {
    let typing = |types: &[&DataType], _: Option<&str>| match types {
        [given] if is_wrapped_vector(given) => Ok(element_type(given)
            .cloned()
            .unwrap_or(DataType::new_list(DataType::Float64, true))),
        _ => plan_err!("as_vector takes one of Spark's vectors, or a list of one list"),
    };
    function("as_vector", typing, |arguments, _, _| {
        arguments[0]
            .as_struct_opt()
            .map_or_else(|| only_row(&arguments[0]), dense)
    })
}

fn only_row(column: &ArrayRef) -> Result<ArrayRef> {
    let (rows, ranges) = lists(column).map_err(|error| to_datafusion("as_vector", error))?;
    let place = |(at, range): (usize, std::ops::Range<usize>)| match range.len() {
        len if len == 0 || column.is_null(at) => Ok(None),
        1 => Ok(Some(range.start as u64)),
        len => exec_err!(
            "a row has a nested list of {len} vectors, and can have one. Make it one list in a view, with flatten or unnest"
        ),
    };
    Ok(take(
        rows,
        &ranges
            .into_iter()
            .enumerate()
            .map(place)
            .collect::<Result<UInt64Array>>()?,
        None,
    )?)
}

/// Spark's `type` is 0 for a sparse row, which has a `size` and `indices`, and 1 for a dense one.
fn dense(vectors: &StructArray) -> Result<ArrayRef> {
    let [integers, floats] =
        [DataType::Int32, DataType::Float64].map(|element| DataType::new_list(element, true));
    let column = |at: usize, to: &DataType| cast(vectors.column(at), to);
    let kinds = column(0, &DataType::Int32)?;
    let sizes = column(1, &DataType::Int32)?;
    let indices = column(2, &integers)?;
    let given = column(3, &floats)?;
    let mut values = Vec::new();
    let mut lengths = Vec::new();
    let known = NullBuffer::union(vectors.nulls(), given.nulls());
    for row in 0..vectors.len() {
        let start = values.len();
        let own = given.as_list::<i32>().value(row);
        let own = own
            .as_primitive::<Float64Type>()
            .iter()
            .map(|value| value.unwrap_or(f64::NAN));
        match (
            known.as_ref().is_none_or(|known| known.is_valid(row)),
            kinds.as_primitive::<Int32Type>().value(row),
        ) {
            (false, _) => {}
            (true, 0) => {
                let size = sizes.as_primitive::<Int32Type>().value(row);
                let places = indices.as_list::<i32>().value(row);
                if size as usize > MAX_DIMENSIONS {
                    return exec_err!(
                        "sparse vectors of {size} dimensions are too wide to be joined as dense ones. Reduce the dimensions first"
                    );
                }
                values.resize(start + size as usize, 0.0);
                let damaged = || {
                    exec_datafusion_err!(
                        "the indices of a sparse vector do not fit its size of {size}, or its values"
                    )
                };
                (places.len() == own.len())
                    .then_some(())
                    .ok_or_else(damaged)?;
                for (&place, value) in places.as_primitive::<Int32Type>().values().iter().zip(own) {
                    *values[start..]
                        .get_mut(place as usize)
                        .ok_or_else(damaged)? = value;
                }
            }
            (true, _) => values.extend(own),
        }
        if i32::try_from(values.len()).is_err() {
            return exec_err!(
                "a batch of sparse vectors is too large to be made dense. Lower datafusion.execution.batch_size"
            );
        }
        lengths.push(values.len() - start);
    }
    let field = Field::new_list_field(DataType::Float64, true);
    let values = PrimitiveArray::<Float64Type>::from(values);
    Ok(Arc::new(ListArray::try_new(
        Arc::new(field),
        OffsetBuffer::from_lengths(lengths),
        Arc::new(values),
        known,
    )?))
}

/// A field of a struct, or the text of an entry of a JSON object. It is NULL where they are.
pub fn vector_field() -> ScalarUDF {
    let typing = |types: &[&DataType], key: Option<&str>| match (types, key) {
        ([DataType::Struct(fields), _], Some(key)) if fields.find(key).is_some() => Ok(fields
            .find(key)
            .map_or(DataType::Null, |(_, field)| field.data_type().clone())),
        ([given, _], Some(_)) if is_text(given) => Ok(DataType::Utf8),
        _ => plan_err!(
            "vector_field takes a struct and the name of one of its fields, or JSON text and a key"
        ),
    };
    function("vector_field", typing, |arguments, key, _| {
        let whole = &arguments[0];
        let key = key.unwrap_or_default();
        if let Some(field) = whole
            .as_struct_opt()
            .and_then(|whole| whole.column_by_name(key))
        {
            return Ok(nullif(field, &is_null(whole)?)?);
        }
        let entry = |text: &str| {
            let entries: HashMap<String, &RawValue> = serde_json::from_str(text).map_err(|_| {
                exec_datafusion_err!(
                    "'{}' is not a JSON object, so it has no \"{key}\"",
                    shortened(text)
                )
            })?;
            let value = entries
                .get(key)
                .map(|value| value.get())
                .filter(|&value| value != "null");
            Ok(value.map(|value| serde_json::from_str(value).unwrap_or_else(|_| value.to_owned())))
        };
        let texts = cast(whole, &DataType::Utf8View)?;
        Ok(Arc::new(
            texts
                .as_string_view()
                .iter()
                .map(|text| text.map_or(Ok(None), entry))
                .collect::<Result<StringArray>>()?,
        ))
    })
}

/// A list as text that is read back as that list. A cast would leave nothing in the place of a NULL.
pub fn vector_text() -> ScalarUDF {
    function(
        "vector_text",
        |_, _| Ok(DataType::Utf8),
        |arguments, _, _| {
            let column = &arguments[0];
            let options = FormatOptions::new().with_null("null");
            let formatter = ArrayFormatter::try_new(column, &options)?;
            let text = |row| {
                column
                    .is_valid(row)
                    .then(|| formatter.value(row).try_to_string())
                    .transpose()
            };
            Ok(Arc::new(
                (0..column.len())
                    .map(text)
                    .collect::<Result<StringArray, _>>()?,
            ))
        },
    )
}
