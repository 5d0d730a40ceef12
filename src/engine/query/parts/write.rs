//! A write to a store, as up to three rounds of steps and then one commit.
//!
//! 1. If the store has no centres yet, each part of the source is sampled, and the sample trains them.
//! 2. Each part is bucketed, and written as a segment.
//! 3. If that leaves each cell in many small extents, ranges of the cells are rewritten.
//!
//! Every attempt at a step writes a file with a new name. The manifest names only those of the
//! attempts that were accepted, so a retry adds no row twice.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{AsArray, Int64Array, RecordBatch, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Int64Type, Schema, SchemaRef, UInt64Type};
use serde::{Deserialize, Serialize};

use super::address::StoreAddress;
use crate::engine::job::{Error, Job, Phase, Result};
use crate::engine::kernel::Kernel;
use crate::engine::partition::{Sample, SampleSize};
use crate::engine::query::write::STORED_ROWS;
use crate::engine::query::{Input, Partitions, Sink, Source, SourceColumn, StoreWrite};
use crate::engine::store::{
    Build, NO_CELL, SegmentEntry, Snapshot, Sorting, fit, is_scattered, regroup, write_segment,
};
use crate::engine::vector::{Metric, VectorReader};

/// What one process does with a part of the source, or with none.
#[derive(Clone, Serialize, Deserialize)]
pub struct WriteStep {
    /// The source and its vector column, as messages name them.
    name: String,
    column: String,
    first_rowid: u64,
    metric: Metric,
    action: Action,
}

#[derive(Clone, Serialize, Deserialize)]
enum Action {
    Sample(SampleSize),
    Bucket { store: StoreAddress, is_new: bool },
    Regroup { store: StoreAddress, cells: RangeInclusive<u32> },
}

/// Has each step done, once for each part of the source if it reads any, and passes on what they emit.
type Workers<'a> = &'a dyn Fn(Vec<WriteStep>, &mut dyn FnMut(RecordBatch) -> Result<()>) -> Result<()>;

impl StoreWrite<'_> {
    /// As [`Self::write`], for an input whose number of rows is known.
    pub fn write_in_parts(self, job: &Job, input: Input, workers: Workers) -> Result<u64> {
        let (source, first_rowid, metric) = (input.source, self.first_serial(), self.metric);
        let (name, column) = (&source.name, source.field(source.vector).name());
        let step = |action| WriteStep { name: name.clone(), column: column.clone(), first_rowid, metric, action };
        let mut draft = match self.trained() {
            Some(store) => store,
            None => {
                let size = SampleSize::new(job, self.cell_count(), input.rows);
                let (sample, mut reader) = (Sample::new(job, size), source.reader(job, metric, first_rowid));
                workers(vec![step(Action::Sample(size))], &mut |batch| {
                    let rowids = batch.column(0).as_primitive::<Int64Type>().values();
                    reader.read(batch.column(1), rowids).map(|(vectors, _)| sample.add(rowids, &vectors))
                })?;
                job.begin(Phase::Centres, 0);
                // If hardly any row has a vector, there is little to share out.
                let Some(dimensions) = reader.dimensions() else { return self.write(job, input) };
                let (space, centres) = fit(job, metric, dimensions, Some(sample))?;
                self.first_draft(job, &source.schema, &space, &centres)?
            }
        };

        job.begin(Phase::Bucket, 0);
        let bucket = Action::Bucket { store: StoreAddress::of(&draft)?, is_new: self.trained().is_none() };
        draft.manifest.segments = segments(workers, vec![step(bucket)])?;
        if is_scattered(&draft) {
            job.begin(Phase::Output, 0);
            draft.manifest.segments = segments(workers, regroupings(&draft)?.map(step).collect())?;
        }
        if Some(draft.manifest.rows() as usize) != input.rows {
            return Err(Error::Internal("the executors have not stored every row once".into()));
        }
        self.commit(job, &draft)
    }
}

/// As many as `store` has segments, each with a range of its cells.
fn regroupings(store: &Snapshot) -> Result<impl Iterator<Item = Action> + use<>> {
    let (cells, address) = (u64::from(store.manifest.cells), StoreAddress::of(store)?);
    let count = cells.min(store.manifest.segments.len() as u64);
    Ok((0..count).map(move |number| {
        let last = if number + 1 == count { NO_CELL } else { (cells * (number + 1) / count - 1) as u32 };
        Action::Regroup { store: address.clone(), cells: (cells * number / count) as u32..=last }
    }))
}

/// The segments that `steps` write, in the order of their rows or cells.
fn segments(workers: Workers, steps: Vec<WriteStep>) -> Result<Vec<SegmentEntry>> {
    let mut numbers = Vec::new();
    workers(steps, &mut |batch| {
        numbers.extend(batch.column(0).as_primitive::<UInt64Type>().values().as_chunks::<6>().0);
        Ok(())
    })?;
    numbers.sort_unstable();
    let entry = |[_, file, rows, skipped, start, end]: [u64; 6]| SegmentEntry {
        file,
        rows,
        skipped,
        directory: start..end,
        shift: 0,
    };
    Ok(numbers.into_iter().map(entry).collect())
}

impl WriteStep {
    pub fn reads_source(&self) -> bool {
        !matches!(self.action, Action::Regroup { .. })
    }

    pub fn reads_only_vectors(&self) -> bool {
        matches!(self.action, Action::Sample(_))
    }

    /// Of what it emits, given the type of the source's vectors: sampled rows, or the numbers of a segment.
    pub fn schema(&self, vectors: DataType) -> SchemaRef {
        Arc::new(Schema::new(match self.action {
            Action::Sample(_) => vec![Field::new("rowid", DataType::Int64, false), Field::new("vector", vectors, true)],
            _ => vec![Field::new("segment", DataType::UInt64, false)],
        }))
    }

    pub fn run(&self, job: &Job, partitions: Partitions, sink: Sink) -> Result<()> {
        let (place, segment) = match &self.action {
            Action::Sample(size) => return self.sample(job, *size, partitions, sink),
            Action::Bucket { store, is_new } => {
                let (store, place) = (store.open()?, partitions.first().map_or(0, |(start, _)| *start as u64));
                let source =
                    Source::of_whole_batches(&self.name, &store.schema, SourceColumn(store.manifest.vector_column));
                let (input, layout) = (Input { source: &source, partitions, rows: None }, store.layout(job)?);
                let how = Build::Reuse(&layout, if *is_new { "other rows" } else { STORED_ROWS });
                let rows = input.bucket(job, self.metric, how, self.first_rowid, None, Sorting::All)?;
                (place, write_segment(job, &store, &layout, &rows.segments)?)
            }
            Action::Regroup { store, cells } => {
                let store = store.open()?;
                (u64::from(*cells.start()), regroup(job, &store, &store.manifest.segments, cells)?)
            }
        };
        let Some(SegmentEntry { file, rows, skipped, directory, .. }) = segment else { return Ok(()) };
        let numbers = UInt64Array::from(vec![place, file, rows, skipped, directory.start, directory.end]);
        (sink.emit)(RecordBatch::try_new(Arc::clone(sink.schema), vec![Arc::new(numbers)])?)
    }

    /// Emits the rows that the client's sample may want.
    fn sample(&self, job: &Job, size: SampleSize, partitions: Partitions, sink: Sink) -> Result<()> {
        let (sample, first_rowid) = (Sample::new(job, size), self.first_rowid as i64);
        let reader =
            VectorReader::new(&self.name, &self.column, self.metric, Kernel::for_job(job)).counting_from(first_rowid);
        let own_reader = || reader.clone();
        job.drain(partitions.into_iter().map(Ok), own_reader, |reader, (start, batches)| {
            let mut first = first_rowid + start as i64;
            for batch in batches {
                let vectors = Arc::clone(batch?.column(0));
                let rowids = Int64Array::from_iter_values(first..first + vectors.len() as i64);
                first += vectors.len() as i64;
                let (matrix, has_distance) = reader.read(&vectors, rowids.values())?;
                let limit = sample.limit_after(&matrix);
                let rows = has_distance.set_indices().filter(|&row| job.hash(rowids.value(row) as u64) <= limit);
                let rows = UInt64Array::from_iter_values(rows.map(|row| row as u64));
                let columns = vec![take(&rowids, &rows, None)?, take(&vectors, &rows, None)?];
                (sink.emit)(RecordBatch::try_new(Arc::clone(sink.schema), columns)?)?;
            }
            Ok(())
        })
        .map(drop)
    }
}
