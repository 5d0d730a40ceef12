//! Writes rows to a store: a new one, after the rows of one, or in their place.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;

use super::Input;
use super::input::Intake;
use crate::engine::job::{Error, Job, Result};
use crate::engine::partition::CellCount;
use crate::engine::store::{
    Build, FORMAT_VERSION, Location, Manifest, SegmentEntry, Snapshot, StoreSettings, Transaction,
    compact, write_layout, write_segment,
};
use crate::engine::vector::{Metric, Points, Space};

/// What messages call the rows that a store has already.
pub(super) const STORED_ROWS: &str = "the store's rows";

/// A snapshot is the store as the statement reads it. It is released before the commit, so that what this replaces can go.
#[derive(Clone, Debug)]
pub enum StoreTarget {
    New {
        location: Location,
        metric: Metric,
        settings: StoreSettings,
    },
    Append(Arc<Snapshot>),
    Overwrite(Arc<Snapshot>),
}

impl StoreTarget {
    pub fn location(&self) -> &Location {
        match self {
            Self::New { location, .. } => location,
            Self::Append(planned) | Self::Overwrite(planned) => &planned.location,
        }
    }

    pub fn metric(&self) -> Metric {
        match self {
            Self::New { metric, .. } => *metric,
            Self::Append(planned) | Self::Overwrite(planned) => planned.manifest.metric,
        }
    }

    pub fn planned(&self) -> Option<&Snapshot> {
        if let Self::Append(planned) | Self::Overwrite(planned) = self {
            Some(planned)
        } else {
            None
        }
    }

    /// In a folder, it waits until no other writer has the store.
    pub fn begin(&self, job: &Job) -> Result<StoreWrite<'_>> {
        let planned = match self {
            &Self::New {
                ref location,
                metric,
                settings,
            } => {
                let transaction = Transaction::create(job, location)?;
                return Ok(StoreWrite {
                    target: self,
                    transaction,
                    before: None,
                    metric,
                    settings,
                });
            }
            Self::Append(planned) | Self::Overwrite(planned) => planned,
        };
        let transaction = Transaction::open(job, &planned.location)?;
        let now = transaction.present()?.ok_or_else(|| planned.changed())?;
        let Manifest {
            metric,
            vector_column,
            sort_by,
            wanted_cells,
            ..
        } = now.manifest;
        if (&now.schema, metric, vector_column)
            != (
                &planned.schema,
                planned.manifest.metric,
                planned.manifest.vector_column,
            )
        {
            return Err(Error::Input(format!(
                "the store at '{}' has been replaced. Drop the table and create it again",
                now.location
            )));
        }
        let before = match self {
            Self::Overwrite(_) if now.manifest != planned.manifest => return Err(planned.changed()),
            Self::Overwrite(_) => None,
            _ => Some(now),
        };
        let settings = StoreSettings {
            vector_column,
            sort_by,
            wanted_cells,
        };
        Ok(StoreWrite {
            target: self,
            transaction,
            before,
            metric,
            settings,
        })
    }
}

/// A write that has begun. Dropping it changes nothing.
pub struct StoreWrite<'a> {
    target: &'a StoreTarget,
    transaction: Transaction,
    /// The store that is appended to.
    before: Option<Snapshot>,
    pub(super) metric: Metric,
    settings: StoreSettings,
}

impl StoreWrite<'_> {
    /// Writes the rows of a [whole](super::Source::of_whole_batches) source, and returns their number.
    pub fn write(self, job: &Job, input: Input) -> Result<u64> {
        let schema = &input.source.schema;
        let trained = self.trained();
        let layout = trained
            .as_ref()
            .map(|store| store.layout(job))
            .transpose()?;
        let train = Build::Train(self.metric, self.cell_count());
        let how = layout
            .as_ref()
            .map_or(train, |layout| Build::Reuse(layout, STORED_ROWS));
        let intake = Intake {
            first_rowid: self.first_serial(),
            ..Intake::sorted(how)
        };
        let rows = input.bucket(job, self.metric, intake)?;
        let mut draft = match trained {
            Some(store) => store,
            None => self.first_draft(job, schema, &rows.layout.space, &rows.layout.centres)?,
        };
        draft.manifest.segments =
            Vec::from_iter(write_segment(job, &draft, &rows.layout, &rows.segments)?);
        drop((rows, layout));
        self.commit(job, &draft)
    }

    /// Where its files go.
    pub fn location(&self) -> Location {
        self.transaction.location()
    }

    /// A store with the cells of the one that is appended to and no rows, if that has cells.
    pub(super) fn trained(&self) -> Option<Snapshot> {
        let before = self.before.as_ref().filter(|store| store.is_trained())?;
        let manifest = Manifest {
            segments: Vec::new(),
            deleted: None,
            ..before.manifest.clone()
        };
        Some(Snapshot::draft(
            before.location.clone(),
            manifest,
            Arc::clone(&before.schema),
        ))
    }

    /// The same with new cells.
    pub(super) fn first_draft(
        &self,
        job: &Job,
        schema: &SchemaRef,
        space: &Space,
        centres: &Points,
    ) -> Result<Snapshot> {
        write_layout(
            job,
            self.location(),
            schema,
            self.settings,
            (space, centres),
        )
    }

    pub(super) fn cell_count(&self) -> CellCount {
        self.settings
            .wanted_cells
            .map_or(CellCount::Automatic, CellCount::Exactly)
    }

    /// The serial number of the first new row.
    pub(super) fn first_serial(&self) -> u64 {
        self.before
            .as_ref()
            .map_or(0, |store| store.manifest.stored_rows())
    }

    /// `draft` has the new rows. Returns their number.
    pub(super) fn commit(self, job: &Job, draft: &Snapshot) -> Result<u64> {
        job.stats.skipped_rows.set(draft.manifest.skipped());
        let planned = self.target.planned();
        let mut is_first_try = true;
        planned.inspect(|planned| planned.release());
        self.transaction
            .commit(job, |present| match (present.zip(planned), &self.before) {
                (Some((now, _)), Some(before)) if now.manifest.continues(&before.manifest) => {
                    let manifest = appended(&now.manifest, &before.manifest, &draft.manifest);
                    // A merge would make a writer that is losing a race lose it again.
                    match std::mem::take(&mut is_first_try) {
                        true => compact(
                            job,
                            &Snapshot::draft(
                                now.location.clone(),
                                manifest,
                                Arc::clone(&now.schema),
                            ),
                        ),
                        false => Ok(manifest),
                    }
                }
                (Some((now, planned)), before)
                    if before.is_some() || now.manifest != planned.manifest =>
                {
                    Err(planned.changed())
                }
                _ => Ok(draft.manifest.clone()),
            })?;
        Ok(draft.manifest.rows())
    }
}

/// The rows of `now` and then those of `new`, which were numbered to follow those of `before`.
fn appended(now: &Manifest, before: &Manifest, new: &Manifest) -> Manifest {
    let shift = now.stored_rows() - before.stored_rows();
    let shifted = new.segments.iter().map(|entry| SegmentEntry {
        shift,
        ..entry.clone()
    });
    Manifest {
        version: if shift > 0 {
            FORMAT_VERSION
        } else {
            now.version.max(new.version)
        },
        segments: now.segments.iter().cloned().chain(shifted).collect(),
        deleted: now.deleted,
        ..new.clone()
    }
}
