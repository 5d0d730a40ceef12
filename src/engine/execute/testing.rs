//! Small stores for the unit tests of this layer.

use std::sync::Arc;

use arrow::array::{Array, FixedSizeListArray, Float32Array};
use arrow::datatypes::{DataType, Field};

use super::Side;
use crate::engine::job::Job;
use crate::engine::kernel::Kernel;
use crate::engine::partition::CellCount;
use crate::engine::store::{Build, RowBatch, RowSource, Sorting, Store, build};
use crate::engine::vector::{Metric, VectorReader};

/// A store of points on a line. The row with rowid n lies at (n, 0).
pub fn store_of_line(job: &Job, rows: usize, is_sorted: bool) -> Store {
    let values = Float32Array::from_iter_values((0..rows).flat_map(|row| [row as f32, 0.0]));
    let field = Arc::new(Field::new_list_field(DataType::Float32, true));
    let vectors = FixedSizeListArray::new(field, 2, Arc::new(values), None);
    let types = vec![vectors.data_type().clone()];
    let batch = RowBatch {
        rowids: (0..rows as i64).collect(),
        vectors: Arc::new(vectors),
        attributes: Vec::new(),
    };
    let source = RowSource {
        partitions: vec![Box::new(std::iter::once(Ok(batch)))],
        reader: VectorReader::new("line", "v", Metric::L2, Kernel::for_job(job)),
        types,
        filter: None,
        keep_all: false,
        expected_rows: Some(rows),
        rereading: None,
    };
    let sorting = if is_sorted {
        Sorting::All
    } else {
        Sorting::None
    };
    build(
        job,
        source,
        Build::Train(Metric::L2, CellCount::Automatic),
        sorting,
    )
    .unwrap()
}

pub fn side_of<'a>(job: &Job, store: &'a Store) -> Side<'a> {
    Side::new(job, store, Vec::new(), None, store.element()).unwrap()
}
