//! Finds the column of a source that holds its bits.

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, Schema};
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use super::layout::{Layout, Place};
use super::{SourceTable, ordered_plan, plain_scan};
use crate::engine::columns::{element_type, holds_bits, is_text, listed, lists};
use crate::formats::VECTOR_COLUMN;
use crate::sql::error::to_datafusion;

const FORMS: &str = "bytes, a list of bytes or of booleans, a 64-bit integer or hexadecimal text";

/// Most integers and texts are no hashes, so those must be named, unless they have the name that an array gets.
pub fn detect_bits(schema: &Schema, source: &str, argument: &str) -> Result<Layout, String> {
    let possible = Vec::from_iter(
        (0..schema.fields().len()).filter(|&at| holds_bits(schema.field(at).data_type())),
    );
    let is_likely = |at: &usize| {
        let name = schema.field(*at).name();
        let data_type = schema.field(*at).data_type();
        name == VECTOR_COLUMN || !(data_type.is_integer() || is_text(data_type))
    };
    let likely = Vec::from_iter(possible.iter().copied().filter(is_likely));
    let names = |columns: &[usize]| {
        listed(
            columns
                .iter()
                .map(|&at| format!("\"{}\"", schema.field(at).name())),
        )
    };
    let floats = (0..schema.fields().len())
        .find(|&at| element_type(schema.field(at).data_type()).is_some_and(DataType::is_floating));
    match (&likely[..], floats, possible.last()) {
        // The fault of a column of floats says what is wrong.
        (&[only], ..) | ([], Some(only), _) => Ok(Layout::of_column(schema, only)),
        ([first, ..], ..) => Err(format!(
            "'{source}' has several columns that could be bits: {}. Choose one with {argument} '{}'",
            names(&likely),
            schema.field(*first).name()
        )),
        ([], _, Some(&last)) => Err(format!(
            "name the column of '{source}' that holds the bits, as in {argument} '{}'. It could be {}",
            schema.field(last).name(),
            names(&possible)
        )),
        ([], _, None) => Err(format!(
            "'{source}' has no column of bits. The metric 'hamming' takes {FORMS}"
        )),
    }
}

/// Why these columns cannot be bits, if they cannot.
pub fn bits_fault(layout: &Layout, source: &str) -> Option<String> {
    let found = match &layout.place {
        Place::Column(.., data_type) if holds_bits(data_type) => return None,
        Place::Column(.., data_type) => data_type.to_string(),
        Place::Dimensions(_) => "several columns".to_owned(),
    };
    let mut fault = format!(
        "\"{}\" of '{source}' is {found}, but the metric 'hamming' takes {FORMS}",
        layout.name
    );
    if matches!(&layout.place, Place::Column(.., data_type) if element_type(data_type).is_some_and(DataType::is_floating))
    {
        fault += &format!(
            ". Its values may be -1 and 1. {}",
            signs_advice(&layout.name)
        );
    }
    Some(fault)
}

/// What the user should know of a table whose first rows look as if they were not meant to be read as they will be.
/// It is worded to follow the name of the column.
pub async fn doubt_about_bits(
    session: &dyn Session,
    source: &SourceTable,
) -> Result<Option<String>> {
    let field = source.schema().field(source.vector.0);
    let has_signed_lists = element_type(field.data_type()).is_some_and(DataType::is_signed_integer);
    let may_mislead =
        has_signed_lists || *field.data_type() == DataType::Int64 || is_text(field.data_type());
    if !may_mislead || plain_scan(&source.plan, source.vector.0).is_none() {
        return Ok(None);
    }
    let plan = ordered_plan(session, &source.plan, &[source.vector], false).await?;
    let Some(batch) = execute_stream(plan, session.task_ctx())?.try_next().await? else {
        return Ok(None);
    };
    let column = batch.column(0);
    Ok(if has_signed_lists {
        let (values, _) = lists(column).map_err(|error| to_datafusion("hamming", error))?;
        let values = cast(values, &DataType::Int64)?;
        let values = values.as_primitive::<Int64Type>().iter().flatten();
        let are_signs = values.clone().any(|value| value == -1)
            && values.clone().all(|value| value.abs_diff(0) == 1);
        are_signs.then(|| {
            format!(
                "has only -1 and 1, but each value is read as a byte of 8 bits. {}",
                signs_advice(field.name())
            )
        })
    } else if let Some(numbers) = column.as_primitive_opt::<Int64Type>() {
        let mut values = numbers.iter().flatten();
        let spells_bits = values.clone().any(|value| value > 1)
            && values.all(|value| {
                value
                    .to_string()
                    .bytes()
                    .all(|digit| b"01".contains(&digit))
            });
        spells_bits.then(|| {
            "has only the digits 0 and 1, but it is read as 64-bit integers. If its digits are the bits, cast it to VARCHAR in a view".to_owned()
        })
    } else {
        let texts = cast(column, &DataType::Utf8View)?;
        let mut texts = texts.as_string_view().iter().flatten();
        let is_long = |text: &str| text.len() > 16 && text.bytes().any(|digit| digit > b'1');
        let are_decimal =
            texts.clone().any(is_long) && texts.all(|text| text.parse::<u64>().is_ok());
        are_decimal.then(|| {
            "has only decimal digits, but text is read as hexadecimal. If it holds numbers, cast it to BIGINT UNSIGNED in a view".to_owned()
        })
    })
}

/// How to make bits of a column of -1 and 1.
fn signs_advice(column: &str) -> String {
    format!(
        "For one bit from each, use CAST(array_replace_all(\"{column}\", -1, 0) AS BOOLEAN[]) in a view, or array > 0 in NumPy"
    )
}
