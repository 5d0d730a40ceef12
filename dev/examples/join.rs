//! Runs one self-join of a store, or of a Parquet or raw vector file, on the engine alone, and prints where the time went.
//!
//! usage: join PATH METRIC THRESHOLD RECALL LIMIT_MB [THREADS]
//!
//! The vectors are the column `embedding`, or `bits` under `hamming`. A THRESHOLD such as `k=10` makes it a nearest join.
//! The variable `SEED` sets the seed.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use vector_join_dev::engine::*;
use vector_join_dev::formats::{DataFile, Extension, FileSet, even_ranges, format_with_extension};

type Outcome<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Files, and their one column that is read.
struct Files(Arc<FileSet>, SchemaRef);

impl Reread for Files {
    fn rows(&self) -> usize {
        self.0.rows().unwrap_or(0)
    }

    fn read(&self, _: &[SourceColumn], rows: Range<usize>) -> Batches {
        let cast = |_: &_, _: &_| Err("a column has changed".into());
        let batches =
            Arc::clone(&self.0).read(Arc::clone(&self.1), Some(rows), cast, Arc::new(|_| ()));
        Box::new(batches.map(|batch| batch.map_err(|error| Error::Input(error.to_string()))))
    }
}

struct Workload {
    source: Source,
    files: Option<Arc<FileSet>>,
    limit: usize,
    threads: usize,
    k: Option<usize>,
}

impl Workload {
    fn open(
        path: &str,
        metric: Metric,
        limit: usize,
        threads: usize,
        k: Option<usize>,
    ) -> Outcome<Self> {
        if is_store(Path::new(path)) {
            return Ok(Self {
                source: Source::of_store(
                    path,
                    Snapshot::open(&Location::Folder(path.into()))?.into(),
                ),
                files: None,
                limit,
                threads,
                k,
            });
        }
        let format = format_with_extension(&Extension::of(path).format).ok_or("unknown format")?;
        let schema = format.schema(&[DataFile::at(path)])?;
        let schema = Arc::new(schema.project(&[schema.index_of(if metric.counts_bits() {
            "bits"
        } else {
            "embedding"
        })?])?);
        let files = FileSet::open(format, vec![DataFile::at(path)])?;
        Ok(Self {
            source: Source::of_batches(path, &schema, SourceColumn(0), metric, &[]),
            files: Some(Arc::new(files)),
            limit,
            threads,
            k,
        })
    }

    /// The memory is what the operator takes of the limit.
    fn join(&self, query: Query) -> Outcome<Arc<Stats>> {
        let mut job = Job::new(
            self.limit / 8 * 5,
            self.threads,
            Arc::default(),
            Arc::default(),
        )?;
        job.tuning = Tuning::from_environment()?;
        job.seed = std::env::var("SEED").map_or(Ok(0), |seed| seed.parse())?;
        job.memory.spare = (self.limit / 4).min((self.limit / 8 * 3).saturating_sub(10 << 20));
        let files = self.files.as_ref().and_then(|files| files.pinned());
        let again = files.map(|files| {
            Arc::new(Files(Arc::new(files), Arc::clone(&self.source.schema))) as Arc<dyn Reread>
        });
        let rows = self.files.as_ref().and_then(|files| files.rows());
        let mut partitions = Partitions::new();
        if let Some(files) = &self.files {
            let files = Files(Arc::clone(files), Arc::clone(&self.source.schema));
            for range in even_ranges(0..files.rows(), self.threads) {
                partitions.push((range.start, files.read(&[], range)));
            }
        }
        let inputs = vec![Input {
            source: &self.source,
            partitions,
            rows,
            again,
        }];
        let tables = match self.k {
            Some(_) => Table::open_for_nearest(&job, inputs, query, None)?,
            None => Table::open_all(&job, inputs, query)?,
        };
        let [left, right] = JoinSide::BOTH.map(|side| PairColumn::Of(side, SideColumn::Rowid));
        let pairs = PairQuery {
            query,
            filters: vec![None; 1 + usize::from(self.k.is_some())],
            both_orders: false,
            one_to_one: false,
            columns: vec![left, right, PairColumn::Distance],
            nearest: self.k.map(|k| Neighbours {
                k,
                with_itself: false,
                among: None,
                least_distance: None,
            }),
        };
        let fields = [DataType::Int64, DataType::Int64, DataType::Float64]
            .map(|data_type| Field::new("", data_type, false));
        pairs.run(
            &job,
            &tables,
            Sink {
                schema: &Arc::new(Schema::new(fields.to_vec())),
                emit: &|_| Ok(()),
            },
        )?;

        Ok(Arc::clone(&job.stats))
    }
}

/// Prints the engine's log records, as `vecjoin -v` does.
struct Printer;

impl log::Log for Printer {
    fn enabled(&self, record: &log::Metadata) -> bool {
        record.target() == LOG
    }

    fn log(&self, record: &log::Record) {
        if self.enabled(record.metadata()) {
            eprintln!("{}", record.args());
        }
    }

    fn flush(&self) {}
}

fn profile(workload: &Workload, query: Query) -> Outcome<()> {
    log::set_logger(&Printer).map_err(|error| error.to_string())?;
    log::set_max_level(log::LevelFilter::Info);
    let started = Instant::now();
    let stats = workload.join(query)?;
    println!(
        "{:.2} s: {} buckets, {} probes, {} compared, {} rechecked, {} pairs",
        started.elapsed().as_secs_f64(),
        stats.buckets.get(),
        stats.probes.get(),
        stats.distance_computations.get(),
        stats.rechecks.get(),
        stats.pairs.get(),
    );
    Ok(())
}

fn main() -> Outcome<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [path, metric, threshold, recall, limit, rest @ ..] = &arguments[..] else {
        return Err("usage: join PATH METRIC THRESHOLD RECALL LIMIT_MB [THREADS]".into());
    };
    let threads = rest
        .first()
        .map_or(Ok(std::thread::available_parallelism()?.get()), |threads| {
            threads.parse()
        })?;
    let k = threshold.strip_prefix("k=").map(str::parse).transpose()?;
    let workload = Workload::open(
        path,
        metric.parse()?,
        limit.parse::<usize>()? << 20,
        threads,
        k,
    )?;
    let threshold = if k.is_some() {
        f64::INFINITY
    } else {
        threshold.parse()?
    };
    let query = Query {
        threshold,
        recall: Recall::new(recall.parse()?)?,
        metric: metric.parse()?,
    };
    profile(&workload, query)
}
