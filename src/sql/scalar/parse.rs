//! `parse_vector`.

use std::sync::Arc;

use arrow::array::{ArrayData, ArrayRef, AsArray, ListArray, make_array};
use arrow::buffer::{MutableBuffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::{Engine, alphabet};
use datafusion::common::{exec_datafusion_err, exec_err, internal_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::ScalarUDF;

use super::function::function;
use crate::engine::columns::{
    element_field, is_bytes, is_missing, is_text, parse_vectors, shortened,
};

const ELEMENTS: [(&str, DataType); 5] = [
    ("float16", DataType::Float16),
    ("float32", DataType::Float32),
    ("float64", DataType::Float64),
    ("int8", DataType::Int8),
    ("uint8", DataType::UInt8),
];

/// `parse_vector(text)`: the list of numbers that the text spells. `parse_vector(value, element)`: the list in
/// little-endian bytes, or in base64 text of them.
pub fn parse_vector() -> ScalarUDF {
    function(
        "parse_vector",
        typing,
        |arguments, element, to| match arguments {
            [texts] => parse_text(texts),
            _ => parse_bytes(&arguments[0], element.unwrap_or_default(), to),
        },
    )
}

fn typing(types: &[&DataType], element: Option<&str>) -> Result<DataType> {
    let known = ELEMENTS
        .iter()
        .find(|(name, _)| element.is_some_and(|element| element.eq_ignore_ascii_case(name)));
    match (types, known) {
        ([given], _) if !given.is_nested() => Ok(DataType::new_list(DataType::Float64, true)),
        ([given, _], Some((_, element)))
            if is_text(given) || is_bytes(given) || given.is_null() =>
        {
            Ok(DataType::new_list(element.clone(), true))
        }
        ([_, _], None) => {
            plan_err!(
                "parse_vector: the element must be 'float16', 'float32', 'float64', 'int8' or 'uint8'"
            )
        }
        _ => plan_err!(
            "parse_vector takes text, or else bytes or base64 text and an element such as 'float32'"
        ),
    }
}

pub fn parse_text(texts: &ArrayRef) -> Result<ArrayRef> {
    let lists = parse_vectors(texts).map_err(|(row, fault)| {
        let text = arrow::util::display::array_value_to_string(texts, row).unwrap_or_default();
        exec_datafusion_err!("'{}' cannot be read as a vector: {fault}", shortened(&text))
    })?;
    Ok(Arc::new(lists))
}

fn decode_base64(text: &[u8]) -> Result<Vec<u8>> {
    let lenient =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    let letters = if text.iter().any(|byte| b"-_".contains(byte)) {
        &alphabet::URL_SAFE
    } else {
        &alphabet::STANDARD
    };
    let unwrapped: Vec<u8> = text
        .iter()
        .copied()
        .filter(|byte| !byte.is_ascii_whitespace())
        .collect();
    GeneralPurpose::new(letters, lenient)
        .decode(unwrapped)
        .map_err(|error| {
            exec_datafusion_err!(
                "parse_vector: '{}' is not base64: {error}",
                shortened(&String::from_utf8_lossy(text))
            )
        })
}

fn parse_bytes(column: &ArrayRef, element: &str, to: &DataType) -> Result<ArrayRef> {
    let field = element_field(to).ok_or_else(|| internal_datafusion_err!("{to} is not a list"))?;
    let width = field.data_type().primitive_width().unwrap_or(1);
    let is_base64 = is_text(column.data_type());
    let mut values = MutableBuffer::new(0);
    let mut lengths = Vec::new();
    let mut known = Vec::new();
    for given in cast(column, &DataType::LargeBinary)?.as_binary::<i64>() {
        let given =
            given.filter(|given| !is_base64 || !str::from_utf8(given).is_ok_and(is_missing));
        let decoded = given.filter(|_| is_base64).map(decode_base64).transpose()?;
        let bytes = decoded.as_deref().or(given).unwrap_or_default();
        if !bytes.len().is_multiple_of(width) {
            return exec_err!(
                "parse_vector: {} bytes are not a whole number of {element} values",
                bytes.len()
            );
        }
        values.extend_from_slice(bytes);
        lengths.push(bytes.len() / width);
        known.push(given.is_some());
    }
    let values = ArrayData::builder(field.data_type().clone())
        .len(values.len() / width)
        .add_buffer(values.into())
        .build()?;
    if i32::try_from(values.len()).is_err() {
        return exec_err!(
            "parse_vector: one batch holds too many values. Lower datafusion.execution.batch_size"
        );
    }
    let offsets = OffsetBuffer::from_lengths(lengths);
    Ok(Arc::new(ListArray::try_new(
        Arc::clone(field),
        offsets,
        make_array(values),
        Some(known.into()),
    )?))
}
