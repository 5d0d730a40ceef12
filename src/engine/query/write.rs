//! Writes rows to a store, new or existing.

use std::path::{Path, PathBuf};

use arrow::datatypes::SchemaRef;

use super::Input;
use crate::engine::job::{Error, Job, Result};
use crate::engine::partition::CellCount;
use crate::engine::store::{Build, Manifest, Snapshot, Sorting, StoreSettings, Transaction, write_segment};
use crate::engine::vector::{Metric, Points, Space};

/// What messages call the rows that a store has already.
pub(super) const STORED_ROWS: &str = "the store's rows";

#[derive(Clone, Debug)]
pub enum StoreTarget {
    New { path: PathBuf, metric: Metric, settings: StoreSettings },
    Existing(Snapshot),
}

impl StoreTarget {
    pub fn path(&self) -> &Path {
        let (Self::New { path, .. } | Self::Existing(Snapshot { path, .. })) = self;
        path
    }

    /// Waits until no other writer has the store.
    pub fn begin(&self, job: &Job) -> Result<StoreWrite> {
        let planned = match self {
            &Self::New { ref path, metric, settings } => {
                return Ok(StoreWrite { transaction: Transaction::create(path)?, before: None, metric, settings });
            }
            Self::Existing(planned) => planned,
        };
        let (transaction, now) = Transaction::append(job, &planned.path)?;
        let Manifest { metric, vector_column, sort_by, wanted_cells, .. } = now.manifest;
        if (&now.schema, metric, vector_column)
            != (&planned.schema, planned.manifest.metric, planned.manifest.vector_column)
        {
            return Err(Error::Input(format!(
                "the store at '{}' has been replaced. Drop the table and create it again",
                now.path.display()
            )));
        }
        let settings = StoreSettings { vector_column, sort_by, wanted_cells };
        Ok(StoreWrite { transaction, before: Some(now), metric, settings })
    }
}

/// A write that has the store to itself. Dropping it changes nothing.
pub struct StoreWrite {
    transaction: Transaction,
    before: Option<Snapshot>,
    pub(super) metric: Metric,
    settings: StoreSettings,
}

impl StoreWrite {
    /// Adds the rows of a [whole](super::Source::of_whole_batches) source, and returns their number.
    pub fn write(self, job: &Job, input: Input) -> Result<u64> {
        let (schema, layout) = (&input.source.schema, self.trained().map(|store| store.layout(job)).transpose()?);
        let train = Build::Train(self.metric, self.cell_count());
        let how = layout.as_ref().map_or(train, |layout| Build::Reuse(layout, STORED_ROWS));
        let rows = input.bucket(job, self.metric, how, self.first_rowid(), None, Sorting::All)?;
        let mut draft = match self.trained() {
            Some(store) => store.clone(),
            None => self.first_draft(job, schema, &rows.layout.space, &rows.layout.centres)?,
        };
        let segment = write_segment(job, &draft, &rows.layout, &rows.segments)?;
        draft.manifest.segments.extend(segment);
        self.commit(job, &draft.manifest)
    }

    /// The store so far, if it has cells.
    pub(super) fn trained(&self) -> Option<&Snapshot> {
        self.before.as_ref().filter(|store| store.is_trained())
    }

    pub(super) fn first_draft(
        &self,
        job: &Job,
        schema: &SchemaRef,
        space: &Space,
        centres: &Points,
    ) -> Result<Snapshot> {
        self.transaction.draft(job, schema, self.settings, self.before.as_ref(), (space, centres))
    }

    pub(super) fn cell_count(&self) -> CellCount {
        self.settings.wanted_cells.map_or(CellCount::Automatic, CellCount::Exactly)
    }

    pub(super) fn first_rowid(&self) -> u64 {
        self.before.as_ref().map_or(0, |store| store.manifest.rows())
    }

    /// Returns the number of new rows.
    pub(super) fn commit(self, job: &Job, manifest: &Manifest) -> Result<u64> {
        let skipped_before = self.before.as_ref().map_or(0, |store| store.manifest.skipped());
        job.stats.skipped_rows.set(manifest.skipped() - skipped_before);
        let added = manifest.rows() - self.first_rowid();
        self.transaction.commit(job, manifest).map(|()| added)
    }
}
