//! A source that other processes read and write to a store, in up to four rounds of steps.
//!
//! 1. If the store has no centres yet, each part of the source is sampled,
//! 2. and one process trains them on the sample.
//! 3. Each part is bucketed, and written as a segment.
//! 4. If that leaves each cell in many small extents, ranges of the cells are rewritten.

use std::sync::Arc;

use arrow::array::RecordBatch;
use serde::de::DeserializeOwned;

use super::write::{Action, Sampling, Trained, WriteStep, Written};
use crate::engine::job::{Error, Job, Phase, Result, gather};
use crate::engine::kernel::Kernel;
use crate::engine::partition::CellCount;
use crate::engine::query::write::STORED_ROWS;
use crate::engine::query::{Input, Source, StoreWrite};
use crate::engine::store::{
    Location, NO_CELL, Parcel, Place, SegmentEntry, Snapshot, StoreAddress, StoreSettings,
    is_scattered, write_layout,
};
use crate::engine::vector::{Metric, Points, Space};

/// What messages call the rows that a source's own cells were made for.
const OTHER_ROWS: &str = "other rows";

pub struct SharedInput<'a> {
    pub source: &'a Source,
    pub rows: usize,
    /// Has each step performed, once for each part of the source if it reads any, and passes on what they emit.
    #[allow(clippy::type_complexity)]
    pub perform:
        &'a dyn Fn(Vec<WriteStep>, &mut dyn FnMut(RecordBatch) -> Result<()>) -> Result<()>,
}

impl SharedInput<'_> {
    /// As [`StoreWrite::write`]. `input` has the same rows, and is read only if hardly any has a vector.
    pub fn write(&self, job: &Job, write: StoreWrite, input: Input) -> Result<u64> {
        let rounds = Rounds {
            job,
            input: self,
            metric: write.metric,
            first_rowid: write.first_serial(),
        };
        let draft = match write.trained() {
            Some(draft) => rounds.fill(draft, STORED_ROWS)?,
            None => match rounds.train(&write.location(), write.cell_count())? {
                Some((space, centres)) => rounds.fill(
                    write.first_draft(job, &self.source.schema, &space, &centres)?,
                    OTHER_ROWS,
                )?,
                None => return write.write(job, input),
            },
        };
        write.commit(job, &draft)
    }

    /// The source as a store at `location` that is never committed. It takes the cells of `like`, if that is a store.
    /// `None` if hardly any row has a vector.
    pub fn stage(
        &self,
        job: &Job,
        location: &Location,
        metric: Metric,
        like: Option<&Source>,
        is_searched: bool,
    ) -> Result<Option<Source>> {
        let rounds = Rounds {
            job,
            input: self,
            metric,
            first_rowid: 0,
        };
        let like = like
            .and_then(|like| Some((like.store().filter(|store| store.is_trained())?, &like.name)));
        let cells = match like {
            Some((store, _)) => store
                .layout(job)
                .map(|layout| Some((layout.space, layout.centres)))?,
            None => rounds.train(
                location,
                if is_searched {
                    CellCount::Fine
                } else {
                    CellCount::Automatic
                },
            )?,
        };
        let Some((space, centres)) = cells else {
            return Ok(None);
        };
        let columns = self.source.batch_columns();
        let schema = Arc::new(
            self.source
                .schema
                .project(&Vec::from_iter(columns.iter().map(|column| column.0)))?,
        );
        let settings = StoreSettings {
            vector_column: 0,
            sort_by: None,
            wanted_cells: None,
        };
        let draft = write_layout(job, location.clone(), &schema, settings, (&space, &centres))?;
        let whose = like.map_or(OTHER_ROWS.to_owned(), |(_, name)| {
            format!("the rows of '{name}'")
        });
        let store = Arc::new(rounds.fill(draft, &whose)?);
        Ok(self.source.in_store(store, metric, |column| {
            columns.iter().position(|&other| other == column)
        }))
    }
}

struct Rounds<'a> {
    job: &'a Job,
    input: &'a SharedInput<'a>,
    metric: Metric,
    first_rowid: u64,
}

impl Rounds<'_> {
    fn ask<T: DeserializeOwned>(
        &self,
        actions: impl IntoIterator<Item = Action>,
    ) -> Result<Vec<T>> {
        let &Self {
            job,
            metric,
            first_rowid,
            ..
        } = self;
        let source = self.input.source;
        let step = |action| WriteStep {
            name: source.name.clone(),
            column: source.field(source.vector).name().clone(),
            extremes_apart: source.extremes_apart,
            first_rowid,
            metric,
            budget: job.memory.budget(),
            action,
        };
        gather(|each| (self.input.perform)(actions.into_iter().map(step).collect(), each))
    }

    fn train(&self, location: &Location, cells: CellCount) -> Result<Option<(Space, Points)>> {
        let sampling = Sampling {
            place: Place::of(location),
            cells,
            rows: self.input.rows,
        };
        let parcels: Vec<Parcel> = self.ask([Action::Sample(sampling.clone())])?;
        parcels
            .iter()
            .for_each(|parcel| location.adopt(parcel.file));
        self.job.begin(Phase::Centres, 0);
        Ok(self.ask([Action::Train(sampling, parcels)])?.pop().map(
            |Trained {
                 length,
                 unit,
                 centres,
             }| {
                let space = Space::new(self.metric, length, unit, Kernel::for_job(self.job));
                (
                    space,
                    Points {
                        dimensions: space.dimensions,
                        coordinates: centres,
                    },
                )
            },
        ))
    }

    /// Gives a store that has only cells the source's rows.
    fn fill(&self, mut draft: Snapshot, whose: &str) -> Result<Snapshot> {
        self.job.begin(Phase::Bucket, 0);
        let bucket = Action::Bucket {
            store: StoreAddress::of(&draft)?,
            whose: whose.to_owned(),
        };
        draft.manifest.segments = self.segments(&draft.location, [bucket])?;
        if is_scattered(&draft) {
            self.job.begin(Phase::Output, 0);
            draft.manifest.segments = self.segments(&draft.location, regroupings(&draft)?)?;
        }
        match draft.manifest.rows() as usize == self.input.rows {
            true => Ok(draft),
            false => Err(Error::Internal(
                "the executors have not stored every row once".into(),
            )),
        }
    }

    /// Those that `actions` write, in the order of their rows or cells.
    fn segments(
        &self,
        location: &Location,
        actions: impl IntoIterator<Item = Action>,
    ) -> Result<Vec<SegmentEntry>> {
        let mut written: Vec<Written> = self.ask(actions)?;
        written.sort_unstable();
        let entry = |[_, file, rows, skipped, start, end]: Written| {
            location.adopt(file);
            SegmentEntry {
                file,
                rows,
                skipped,
                directory: start..end,
                shift: 0,
            }
        };
        Ok(written.into_iter().map(entry).collect())
    }
}

/// As many as `store` has segments, each with a range of its cells.
fn regroupings(store: &Snapshot) -> Result<impl Iterator<Item = Action> + use<>> {
    let cells = u64::from(store.manifest.cells);
    let address = StoreAddress::of(store)?;
    let count = cells.min(store.manifest.segments.len() as u64);
    Ok((0..count).map(move |number| {
        let last = if number + 1 == count {
            NO_CELL
        } else {
            (cells * (number + 1) / count - 1) as u32
        };
        Action::Regroup {
            store: address.clone(),
            cells: (cells * number / count) as u32..=last,
        }
    }))
}
