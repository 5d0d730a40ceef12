//! Finds the column of a source that holds its bits.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, Int64Type, Schema};
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use super::layout::{Layout, Place};
use super::{SourceTable, ordered_plan, plain_scan};
use crate::engine::columns::{element_type, holds_bits, is_text, listed};
use crate::formats::VECTOR_COLUMN;

const FORMS: &str = "bytes, a list of bytes or of booleans, a 64-bit integer or hexadecimal text";

/// Most integers and texts are no hashes, so those must be named, unless they have the name that an array gets.
pub fn detect_bits(schema: &Schema, source: &str, argument: &str) -> Result<Layout, String> {
    let possible = Vec::from_iter((0..schema.fields().len()).filter(|&at| holds_bits(schema.field(at).data_type())));
    let is_likely = |at: &usize| {
        let (name, data_type) = (schema.field(*at).name(), schema.field(*at).data_type());
        name == VECTOR_COLUMN || !(data_type.is_integer() || is_text(data_type))
    };
    let likely = Vec::from_iter(possible.iter().copied().filter(is_likely));
    let names = |columns: &[usize]| listed(columns.iter().map(|&at| format!("\"{}\"", schema.field(at).name())));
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
        ([], _, None) => Err(format!("'{source}' has no column of bits. The metric 'hamming' takes {FORMS}")),
    }
}

/// Why these columns cannot be bits, if they cannot.
pub fn bits_fault(layout: &Layout, source: &str) -> Option<String> {
    let found = match &layout.place {
        Place::Column(.., data_type) if holds_bits(data_type) => return None,
        Place::Column(.., data_type) => data_type.to_string(),
        Place::Dimensions(_) => "several columns".to_owned(),
    };
    Some(format!("\"{}\" of '{source}' is {found}, but the metric 'hamming' takes {FORMS}", layout.name))
}

/// Whether a table's vectors are integers whose first values have only the digits 0 and 1, as bits written out do.
pub async fn spells_bits(session: &dyn Session, source: &SourceTable) -> Result<bool> {
    if *source.schema().field(source.vector.0).data_type() != DataType::Int64
        || plain_scan(&source.plan, source.vector.0).is_none()
    {
        return Ok(false);
    }
    let plan = ordered_plan(session, &source.plan, &[source.vector], false).await?;
    let Some(batch) = execute_stream(plan, session.task_ctx())?.try_next().await? else { return Ok(false) };
    let mut values = batch.column(0).as_primitive::<Int64Type>().iter().flatten();
    Ok(values.clone().any(|value| value > 1)
        && values.all(|value| value.to_string().bytes().all(|digit| b"01".contains(&digit))))
}
