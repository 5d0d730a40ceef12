//! Puts the rows of a file of metadata beside those of a file of vectors.

use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;

use super::format::{FileBatches, ReadError};
use crate::engine::columns::batch_of;

pub fn unequal_rows(vectors: usize, metadata: usize, path: &Path) -> ReadError {
    format!(
        "it has {vectors} rows, but its metadata '{}' has {metadata}",
        path.display()
    )
    .into()
}

/// Batches, and what is left of the latest.
struct Rest {
    batches: FileBatches,
    rest: Option<RecordBatch>,
}

impl Rest {
    fn next(&mut self) -> Result<Option<RecordBatch>, ReadError> {
        let has_rows = |batch: &Result<RecordBatch, _>| {
            !batch.as_ref().is_ok_and(|batch| batch.num_rows() == 0)
        };
        self.rest
            .take()
            .map(Ok)
            .into_iter()
            .chain(&mut self.batches)
            .find(has_rows)
            .transpose()
    }

    /// Its first `rows` rows. The others come next.
    fn start_of(&mut self, batch: &RecordBatch, rows: usize) -> RecordBatch {
        self.rest = Some(batch.slice(rows, batch.num_rows() - rows));
        batch.slice(0, rows)
    }

    /// The rows from `latest` on.
    fn count(&mut self, latest: Option<RecordBatch>) -> Result<usize, ReadError> {
        latest
            .map(Ok)
            .into_iter()
            .chain(&mut self.batches)
            .map(|batch| Ok(batch?.num_rows()))
            .sum()
    }
}

/// Batches with the columns of both. `path` is that of the metadata.
pub fn side_by_side(vectors: FileBatches, metadata: FileBatches, path: &Path) -> FileBatches {
    let (path, name) = (path.to_owned(), path.display().to_string());
    let named = metadata
        .map(move |batch| batch.map_err(|error| format!("its metadata '{name}': {error}").into()));
    let [mut vectors, mut metadata] = [vectors, Box::new(named)].map(|batches| Rest {
        batches,
        rest: None,
    });
    let mut done = 0;
    let mut next = move || match (vectors.next()?, metadata.next()?) {
        (None, None) => Ok(None),
        (Some(ours), Some(theirs)) => {
            let rows = ours.num_rows().min(theirs.num_rows());
            let ours = vectors.start_of(&ours, rows);
            let theirs = metadata.start_of(&theirs, rows);
            let fields = [
                &ours.schema_ref().fields()[..],
                theirs.schema_ref().fields(),
            ]
            .concat();
            done += rows;
            Ok(Some(batch_of(
                &Arc::new(Schema::new(fields)),
                [ours.columns(), theirs.columns()].concat(),
                rows,
            )?))
        }
        (ours, theirs) => Err(unequal_rows(
            done + vectors.count(ours)?,
            done + metadata.count(theirs)?,
            &path,
        )),
    };
    Box::new(std::iter::from_fn(move || next().transpose()))
}
