//! A step of a write, on the process that was given it.
//!
//! Every attempt at a step writes a file with a new name. A manifest names only those of the
//! attempts that were accepted, so a retry adds no row twice.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{AsArray, Int64Array, RecordBatch, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::Int64Type;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use serde::{Deserialize, Serialize};

use crate::engine::job::{Job, Result, encode, message};
use crate::engine::kernel::Kernel;
use crate::engine::partition::{CellCount, Sample, SampleSize};
use crate::engine::query::input::Intake;
use crate::engine::query::{Input, Partitions, Sink, Source, SourceColumn};
use crate::engine::store::{
    Build, Location, Parcel, Place, Resolver, SegmentEntry, StoreAddress, fit, regroup,
    write_segment,
};
use crate::engine::vector::{Metric, VectorReader};

/// The sampled rows that go into one file.
const PARCEL_BYTES: usize = 8 << 20;

/// What one process does with a part of the source, or with none.
#[derive(Clone, Serialize, Deserialize)]
pub struct WriteStep {
    /// The source and its vector column, as messages name them.
    pub(super) name: String,
    pub(super) column: String,
    pub(super) extremes_apart: bool,
    pub(super) first_rowid: u64,
    pub(super) metric: Metric,
    /// The client's, which must hold the centres too.
    pub(super) budget: usize,
    pub(super) action: Action,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Action {
    /// Each reply is a [`Parcel`].
    Sample(Sampling),
    /// The reply is [`Trained`], unless no sampled row has a vector.
    Train(Sampling, Vec<Parcel>),
    /// These two reply with [`Written`], if they have any rows. `whose` is what messages call the rows that the cells are of.
    Bucket { store: StoreAddress, whose: String },
    Regroup {
        store: StoreAddress,
        cells: RangeInclusive<u32>,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sampling {
    /// Where the parcels lie.
    pub place: Place,
    pub cells: CellCount,
    /// Of the whole source.
    pub rows: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Trained {
    pub length: usize,
    pub unit: f64,
    pub centres: Vec<f32>,
}

/// Its place among the segments, and then a segment's file, rows, skipped rows, and the start and the end of its directory.
pub(super) type Written = [u64; 6];

impl WriteStep {
    pub fn reads_source(&self) -> bool {
        matches!(self.action, Action::Sample(_) | Action::Bucket { .. })
    }

    pub fn reads_only_vectors(&self) -> bool {
        matches!(self.action, Action::Sample(_))
    }

    /// It emits messages.
    pub fn perform(
        &self,
        job: &Job,
        resolver: Resolver,
        partitions: Partitions,
        sink: Sink,
    ) -> Result<()> {
        job.memory.plan_for(self.budget.min(job.memory.budget()));
        let reply = |bytes: Vec<u8>| (sink.emit)(message(bytes)?);
        let (place, segment) = match &self.action {
            Action::Sample(sampling) => {
                let location = sampling.place.locate(resolver)?;
                return self.sample(job, sampling, partitions, &|rows| {
                    reply(encode(&Parcel::write(job, &location, rows)?)?)
                });
            }
            Action::Train(sampling, parcels) => {
                let trained =
                    self.train(job, sampling, &sampling.place.locate(resolver)?, parcels)?;
                return trained.map_or(Ok(()), |trained| reply(encode(&trained)?));
            }
            Action::Bucket { store, whose } => {
                let store = store.open(resolver)?;
                let place = partitions.first().map_or(0, |(start, _)| *start as u64);
                let mut source = Source::of_whole_batches(
                    &self.name,
                    &store.schema,
                    SourceColumn(store.manifest.vector_column),
                    self.metric,
                );
                source.extremes_apart = self.extremes_apart;
                let input = Input {
                    source: &source,
                    partitions,
                    rows: None,
                    again: None,
                };
                let layout = store.layout(job)?;
                let intake = Intake {
                    first_rowid: self.first_rowid,
                    ..Intake::sorted(Build::Reuse(&layout, whose))
                };
                let rows = input.bucket(job, self.metric, intake)?;
                (place, write_segment(job, &store, &layout, &rows.segments)?)
            }
            Action::Regroup { store, cells } => {
                let store = store.open(resolver)?;
                (
                    u64::from(*cells.start()),
                    regroup(job, &store, &store.manifest.segments, cells)?,
                )
            }
        };
        let Some(SegmentEntry {
            file,
            rows,
            skipped,
            directory,
            ..
        }) = segment
        else {
            return Ok(());
        };
        reply(encode(&[
            place,
            file,
            rows,
            skipped,
            directory.start,
            directory.end,
        ])?)
    }

    fn reader(&self, job: &Job) -> VectorReader {
        VectorReader::new(&self.name, &self.column, self.metric, Kernel::for_job(job))
            .counting_from(self.first_rowid as i64)
            .setting_extremes_apart(self.extremes_apart)
    }

    /// Gives `send` the rows that the sample may want, as Arrow streams of rowids and vectors.
    fn sample(
        &self,
        job: &Job,
        sampling: &Sampling,
        partitions: Partitions,
        send: &(dyn Fn(Vec<u8>) -> Result<()> + Sync),
    ) -> Result<()> {
        let sample = sampling.start(job);
        let reader = self.reader(job);
        let most_bytes = PARCEL_BYTES.min(job.memory.plan().parcel());
        let finish = |stream: Option<StreamWriter<Vec<u8>>>| {
            stream.map_or(Ok(()), |stream| send(stream.into_inner()?))
        };
        let own_reader = || reader.clone();
        let sampled = job.drain_on(
            job.memory.plan().source_readers,
            partitions.into_iter(),
            own_reader,
            |reader, (start, batches)| {
                let mut first = self.first_rowid as i64 + start as i64;
                let mut stream = None;
                for batch in batches {
                    let vectors = Arc::clone(batch?.column(0));
                    let rowids = Int64Array::from_iter_values(first..first + vectors.len() as i64);
                    first += vectors.len() as i64;
                    let (matrix, has_distance) = reader.read(&vectors, rowids.values())?;
                    let limit = sample.limit_after(&matrix);
                    let rows = has_distance
                        .set_indices()
                        .filter(|&row| job.hash(rowids.value(row) as u64) <= limit);
                    let rows = UInt64Array::from_iter_values(rows.map(|row| row as u64));
                    let columns = [
                        ("rowid", take(&rowids, &rows, None)?, true),
                        ("vector", take(&vectors, &rows, None)?, true),
                    ];
                    let rows = RecordBatch::try_from_iter_with_nullable(columns)?;
                    let own = stream
                        .take()
                        .map_or_else(|| StreamWriter::try_new(Vec::new(), rows.schema_ref()), Ok)?;
                    let own = stream.insert(own);
                    own.write(&rows)?;
                    if own.get_ref().len() >= most_bytes {
                        finish(stream.take())?;
                    }
                }
                finish(stream)
            },
        );
        sampled.map(drop)
    }

    fn train(
        &self,
        job: &Job,
        sampling: &Sampling,
        location: &Location,
        parcels: &[Parcel],
    ) -> Result<Option<Trained>> {
        let sample = sampling.start(job);
        let mut reader = self.reader(job);
        for parcel in parcels {
            for batch in StreamReader::try_new(
                job.check().and_then(|()| parcel.read(location))?.as_slice(),
                None,
            )? {
                let batch = batch?;
                let rowids = batch.column(0).as_primitive::<Int64Type>().values();
                sample.add(rowids, &reader.read(batch.column(1), rowids)?.0);
            }
        }
        let Some(length) = reader.length() else {
            return Ok(None);
        };
        let (space, centres) = fit(job, self.metric, length, Some(sample))?;
        Ok(Some(Trained {
            length,
            unit: space.unit,
            centres: centres.coordinates,
        }))
    }
}

impl Sampling {
    fn start<'a>(&self, job: &'a Job) -> Sample<'a> {
        Sample::new(job, SampleSize::new(job, self.cells, Some(self.rows)))
    }
}
