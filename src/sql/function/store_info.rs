//! `vector_store_info`.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use datafusion::error::Result;

use super::arguments::Arguments;
use crate::sql::blocking::block_on;
use crate::sql::stores::StoreTable;

pub fn store_info(arguments: &Arguments) -> Result<Arc<dyn TableProvider>> {
    let (name, table) = arguments.table("store")?;
    let table = table
        .downcast_ref::<StoreTable>()
        .ok_or_else(|| arguments.error(format!("'{name}' is not a store")))?;
    let store = block_on(table.snapshot(arguments.session))?;
    let manifest = &store.manifest;
    let number = |value: u64| Arc::new(Int64Array::from(vec![value as i64])) as ArrayRef;
    let text = |value: Option<&str>| Arc::new(StringArray::from(vec![value])) as ArrayRef;
    let column = |at: usize| store.schema.field(at).name().as_str();
    let batch = RecordBatch::try_from_iter([
        ("rows", number(manifest.rows())),
        ("skipped_rows", number(manifest.skipped())),
        ("dimensions", number(manifest.dimensions as u64)),
        ("metric", text(Some(manifest.metric.name()))),
        ("vector_column", text(Some(column(manifest.vector_column)))),
        ("sort_by", text(manifest.sort_by.map(column))),
        ("buckets", number(manifest.cells.into())),
        ("segments", number(manifest.segments.len() as u64)),
        ("bytes", number(store.bytes())),
        ("format_version", number(manifest.version.into())),
        ("deleted_rows", number(manifest.deleted_rows())),
    ])?;
    Ok(Arc::new(MemTable::try_new(
        batch.schema(),
        vec![vec![batch]],
    )?))
}
