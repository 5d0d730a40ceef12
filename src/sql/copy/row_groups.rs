//! Lets DataFusion's Parquet writer encode wide rows on many threads.
//!
//! By default it encodes one row group at a time, with a thread for each column, and a group has a million rows. So a
//! column of vectors keeps one thread busy, and gigabytes of it wait in memory. Small groups can be encoded side by side.

use arrow::array::RecordBatch;
use datafusion::config::ParquetOptions;
use datafusion::datasource::file_format::parquet::ParquetSink;
use datafusion::datasource::physical_plan::FileSink;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexRequirement, PhysicalSortExpr};
use parquet::file::metadata::SortingColumn;

use crate::engine::columns::array_bytes;

/// The size of a row group before it is encoded.
const GROUP_BYTES: usize = 32 << 20;
/// Narrower rows are left as they are.
const WIDE_ROW_BYTES: usize = 256;
/// One thread feeds all groups, and it cannot keep more than this many busy.
const MOST_GROUPS: usize = 16;

/// A sink like `sink` for rows like those of `first`, which come in this `order`. `None` if they are narrow, or if the
/// user or a memory limit has set how row groups are written.
pub fn for_wide_rows(
    sink: &ParquetSink,
    order: Option<&LexRequirement>,
    first: &RecordBatch,
    threads: usize,
) -> Option<ParquetSink> {
    let bytes: usize = first
        .columns()
        .iter()
        .map(|column| array_bytes(column))
        .sum();
    let row_bytes = bytes
        .checked_div(first.num_rows())
        .filter(|&bytes| bytes >= WIDE_ROW_BYTES)?;
    let settings = |options: &ParquetOptions| {
        (
            options.allow_single_file_parallelism,
            options.max_row_group_size,
            options.maximum_parallel_row_group_writers,
            options.maximum_buffered_record_batches_per_stream,
        )
    };
    let mut options = sink.parquet_options().clone();
    if settings(&options.global) != settings(&ParquetOptions::default()) {
        return None;
    }
    let rows = GROUP_BYTES.div_ceil(row_bytes);
    options.global.max_row_group_size = rows;
    options.global.maximum_parallel_row_group_writers = threads.min(MOST_GROUPS);
    // The next group starts only once all batches of this one are queued, and a batch may have a single row.
    options.global.maximum_buffered_record_batches_per_stream = rows;
    let sorting = order.and_then(|order| sorting_columns(sink, order));
    Some(ParquetSink::new(sink.config().clone(), options).with_sorting_columns(sorting))
}

/// The order as a file's footer notes it. `None` unless it is by plain columns, all of which are written.
fn sorting_columns(sink: &ParquetSink, order: &LexRequirement) -> Option<Vec<SortingColumn>> {
    if !sink.config().table_partition_cols.is_empty() {
        return None;
    }
    let noted = |PhysicalSortExpr { expr, options }| {
        Some(SortingColumn {
            column_idx: expr.downcast_ref::<Column>()?.index().try_into().ok()?,
            descending: options.descending,
            nulls_first: options.nulls_first,
        })
    };
    order.iter().cloned().map(Into::into).map(noted).collect()
}
