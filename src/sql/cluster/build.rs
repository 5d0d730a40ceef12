//! A write to a store on a cluster, as up to three jobs and then one commit.
//!
//! 1. If the store has no centres yet, tasks sample the source, and the client trains on the sample.
//! 2. Each task buckets its part of the source, and writes it as a segment.
//! 3. If that leaves each cell in many small extents, each task rewrites a range of the cells.
//!
//! Every attempt at a task writes a file with a new name. The manifest names only those of the
//! attempts that Ballista accepted, so a retry adds no row twice.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, UInt64Array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::take;
use arrow::datatypes::Int64Type;
use serde::{Deserialize, Serialize};

use super::client::{Cluster, Volume};
use super::message::{StoreAddress, Work, decode, encode, read_rows, seal, unseal, write_rows};
use super::part::{SharedSource, SourcePart};
use crate::job::{self, Error, Phase};
use crate::kernel::Kernel;
use crate::partition::{Sample, SampleSize};
use crate::sql::error::lower;
use crate::sql::operator::{Input, Run, Task};
use crate::sql::source::partition_starts;
use crate::sql::stores::{STORED_ROWS, Target, Write};
use crate::store::{Build, Layout, NO_CELL, SegmentEntry, Snapshot, fit, is_scattered, regroup, write_segment};
use crate::vector::{Metric, VectorReader};

pub struct ClusterWrite {
    pub cluster: Arc<Cluster>,
    pub target: Arc<Target>,
    pub source: SharedSource,
}

impl Task for ClusterWrite {
    fn name(&self) -> &'static str {
        self.target.name()
    }

    fn subject(&self) -> &'static str {
        self.target.subject()
    }

    fn details(&self, inputs: &[Input]) -> Vec<String> {
        self.target.details(inputs).into_iter().chain([self.cluster.detail()]).collect()
    }

    fn run(&self, run: &Run, inputs: &[Input]) -> job::Result<()> {
        let (input, count) = (&inputs[0], self.cluster.task_count(run, 1)?);
        let write = self.target.begin(run)?;
        let column = input.schema.field(write.design.vector_column).name().clone();
        let subject = Subject { name: input.name.clone(), column, first_rowid: write.first_rowid() };
        let mut draft = match write.trained() {
            Some(store) => store.clone(),
            None => match self.train(run, &write, &subject, count)? {
                Some(layout) => {
                    write.transaction.draft(&run.job, &input.schema, write.design, write.before.as_ref(), &layout)?
                }
                // Hardly any row has a vector, so there is little to share out.
                None => return write.write(run, input),
            },
        };
        let earlier = std::mem::take(&mut draft.manifest.segments);

        run.job.stats.begin(Phase::Bucket, 0);
        let (store, is_new) = (StoreAddress::of(&draft)?, write.trained().is_none());
        let bucket = |part| BuildWork::Bucket { subject: subject.clone(), part, store: store.clone(), is_new };
        draft.manifest.segments = self.segments(run, self.source.parts(count, false).map(bucket))?;
        if is_scattered(&draft) {
            run.job.stats.begin(Phase::Output, 0);
            draft.manifest.segments = self.segments(run, regroupings(&draft)?)?;
        }
        if draft.manifest.rows() != self.source.rows() as u64 {
            return Err(Error::Internal("the executors have not stored every row once".into()));
        }
        draft.manifest.segments.splice(..0, earlier);
        write.commit(run, &draft.manifest)
    }
}

/// As many tasks as `store` has segments, each with a range of its cells.
fn regroupings(store: &Snapshot) -> job::Result<impl Iterator<Item = BuildWork> + use<>> {
    let (cells, store_address) = (u64::from(store.manifest.cells), StoreAddress::of(store)?);
    let count = cells.min(store.manifest.segments.len() as u64);
    Ok((0..count).map(move |number| {
        let last = if number + 1 == count { NO_CELL } else { (cells * (number + 1) / count - 1) as u32 };
        BuildWork::Regroup { store: store_address.clone(), cells: (cells * number / count) as u32..=last }
    }))
}

impl ClusterWrite {
    /// `None` if no sampled row has a vector.
    fn train(&self, run: &Run, write: &Write, subject: &Subject, count: usize) -> job::Result<Option<Layout>> {
        let (job, metric) = (&run.job, write.metric);
        let size = SampleSize::new(job, write.cell_count(), Some(self.source.rows()));
        let (sample, mut reader) = (Sample::new(job, size), subject.reader(metric));
        let work = |part| (1.0, Work::Build(BuildWork::Sample { subject: subject.clone(), part, metric, size }));
        self.cluster.run(run, self.source.parts(count, true).map(work).collect(), Volume::Small, &mut |envelopes| {
            for message in unseal(&envelopes) {
                let batch = read_rows(message).map_err(lower)?;
                let rowids = batch.column(0).as_primitive::<Int64Type>().values();
                sample.add(rowids, &reader.read(batch.column(1), rowids)?.0);
            }
            Ok(())
        })?;
        job.stats.begin(Phase::Centres, 0);
        let Some(dimensions) = reader.dimensions() else { return Ok(None) };
        let (space, centres) = fit(job, metric, dimensions, Some(sample))?;
        Ok(Some(Layout { space, centres, types: Vec::new() }))
    }

    /// The segments that tasks write, in the order of the tasks.
    fn segments(&self, run: &Run, work: impl Iterator<Item = BuildWork>) -> job::Result<Vec<SegmentEntry>> {
        let mut segments: Vec<(usize, SegmentEntry)> = Vec::new();
        self.cluster.run(
            run,
            work.map(|work| (1.0, Work::Build(work))).collect(),
            Volume::Small,
            &mut |envelopes| {
                unseal(&envelopes)
                    .try_for_each(|message| decode(message).map(|entry| segments.push(entry)))
                    .map_err(lower)
            },
        )?;
        segments.sort_by_key(|(place, _)| *place);
        Ok(segments.into_iter().map(|(_, segment)| segment).collect())
    }
}

/// The source, as messages name it and as its rows are numbered.
#[derive(Clone, Serialize, Deserialize)]
pub struct Subject {
    name: String,
    column: String,
    first_rowid: u64,
}

impl Subject {
    fn reader(&self, metric: Metric) -> VectorReader {
        VectorReader::new(&self.name, &self.column, metric, Kernel::select(None)).counting_from(self.first_rowid as i64)
    }
}

/// Its output is a column of messages.
#[derive(Serialize, Deserialize)]
pub enum BuildWork {
    Sample { subject: Subject, part: SourcePart, metric: Metric, size: SampleSize },
    Bucket { subject: Subject, part: SourcePart, store: StoreAddress, is_new: bool },
    Regroup { store: StoreAddress, cells: RangeInclusive<u32> },
}

impl BuildWork {
    pub fn run(&self, run: &Run) -> job::Result<()> {
        let job = &run.job;
        let (place, segment) = match self {
            Self::Sample { subject, part, metric, size } => return sample(run, subject, part, *metric, *size),
            Self::Bucket { subject, part, store, is_new } => {
                let store = store.open()?;
                let (layout, plan) = (store.layout(job)?, part.plan(&run.context, job.threads()).map_err(lower)?);
                let how = Build::Reuse(&layout, if *is_new { "other rows" } else { STORED_ROWS });
                let input = Input::of_part(&subject.name, &store, plan, part.rows.start);
                let rows = input.bucket(run, how, subject.first_rowid)?;
                (part.rows.start, write_segment(job, &store, &layout, &rows.segments)?)
            }
            Self::Regroup { store, cells } => (*cells.start() as usize, regroup(job, &store.open()?, cells)?),
        };
        segment.map_or(Ok(()), |segment| run.emit(encode(&(place, segment)).and_then(seal).map_err(lower)?))
    }
}

/// Emits the rowids and the vectors of the rows that the client's sample may want.
fn sample(run: &Run, subject: &Subject, part: &SourcePart, metric: Metric, size: SampleSize) -> job::Result<()> {
    let job = &run.job;
    let (sample, plan) = (Sample::new(job, size), part.plan(&run.context, job.threads()).map_err(lower)?);
    let starts = partition_starts(&plan).ok_or_else(|| Error::Internal("a part's rows are not counted".into()))?;
    let read_partition = |reader: &mut VectorReader, partition: usize| {
        let mut first = subject.first_rowid as i64 + (part.rows.start + starts[partition]) as i64;
        for batch in run.read(&plan, partition) {
            let vectors = Arc::clone(batch?.column(0));
            let rowids: ScalarBuffer<i64> = (first..first + vectors.len() as i64).collect();
            first += vectors.len() as i64;
            let (matrix, has_distance) = reader.read(&vectors, &rowids)?;
            let limit = sample.limit_after(&matrix);
            let rows = has_distance.set_indices().filter(|&row| job.hash(rowids[row] as u64) <= limit);
            let rows = UInt64Array::from_iter_values(rows.map(|row| row as u64));
            if !rows.is_empty() {
                let columns: [ArrayRef; 2] = [Arc::new(Int64Array::new(rowids, None)), vectors];
                let [rowids, vectors] = columns.map(|column| take(&column, &rows, None));
                let batch = RecordBatch::try_from_iter([("rowid", rowids?), ("vector", vectors?)])?;
                run.emit(write_rows(&batch).and_then(seal).map_err(lower)?)?;
            }
        }
        Ok(())
    };
    job.map(starts.len() - 1, || subject.reader(metric), read_partition).map(drop)
}
