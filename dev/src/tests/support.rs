//! Rows to test with, the engine's calls on them, and the brute-force reference.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, FixedSizeListArray, Float64Array, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Float64Type, Int64Type, Schema, SchemaRef};
use parking_lot::Mutex;
use rand::prelude::*;

use crate::engine::*;

pub type Rows = Vec<Vec<f64>>;
pub type Found = BTreeMap<(usize, usize), f64>;

/// Those of vectors of numbers.
pub const METRICS: [Metric; 4] = [
    Metric::L2,
    Metric::SquaredL2,
    Metric::Cosine,
    Metric::NegativeInnerProduct,
];
const VECTOR: SourceColumn = SourceColumn(1);

/// Columns `id`, counting from 0, and `v`.
pub fn batch(rows: &[Vec<f64>]) -> RecordBatch {
    let field = Arc::new(Field::new_list_field(DataType::Float64, true));
    let vectors = FixedSizeListArray::new(
        field,
        rows[0].len() as i32,
        Arc::new(Float64Array::from(rows.concat())),
        None,
    );
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..rows.len() as i64));
    RecordBatch::try_from_iter([("id", ids), ("v", Arc::new(vectors))]).unwrap()
}

pub fn snapshot(path: &Path) -> Result<Arc<Snapshot>> {
    Snapshot::open(&Location::Folder(path.to_owned())).map(Arc::new)
}

/// What a query reads.
pub struct Data {
    source: Source,
    rows: Option<RecordBatch>,
    again: Option<Arc<dyn Reread>>,
}

impl Data {
    pub fn of(rows: &[Vec<f64>]) -> Self {
        Self::of_batch(batch(rows))
    }

    pub fn of_batch(rows: RecordBatch) -> Self {
        Self::for_metric(rows, Metric::L2)
    }

    pub fn for_metric(rows: RecordBatch, metric: Metric) -> Self {
        Self {
            source: Source::of_whole_batches("rows", &rows.schema(), VECTOR, metric),
            rows: Some(rows),
            again: None,
        }
    }

    pub fn of_store(path: &Path) -> Result<Self> {
        snapshot(path).map(Self::of_snapshot)
    }

    pub fn of_snapshot(store: Arc<Snapshot>) -> Self {
        Self {
            source: Source::of_store("store", store),
            rows: None,
            again: None,
        }
    }

    /// The same rows, which can be read again from `again`.
    pub fn rereading(self, again: Arc<dyn Reread>) -> Self {
        Self {
            again: Some(again),
            ..self
        }
    }

    pub fn within(mut self, key: SourceColumn) -> Self {
        self.source.within = vec![key];
        self
    }

    /// With a partition for each thread.
    pub fn input(&self, job: &Job) -> Input<'_> {
        let Some(rows) = &self.rows else {
            return Input {
                source: &self.source,
                partitions: Vec::new(),
                rows: None,
                again: None,
            };
        };
        let rows = rows
            .project(
                &self
                    .source
                    .batch_columns()
                    .iter()
                    .map(|column| column.0)
                    .collect::<Vec<_>>(),
            )
            .unwrap();
        let (len, step) = (rows.num_rows(), rows.num_rows().div_ceil(job.threads()));
        let partition = |start: usize| {
            (
                start,
                Box::new(std::iter::once(
                    Ok(rows.slice(start, step.min(len - start))),
                )) as _,
            )
        };
        Input {
            source: &self.source,
            partitions: (0..len).step_by(step).map(partition).collect(),
            rows: Some(len),
            again: self.again.clone(),
        }
    }

    /// Appends to the store at `path`, or makes one there.
    pub fn write(
        &self,
        job: &Job,
        path: &Path,
        metric: Metric,
        wanted_cells: Option<usize>,
    ) -> Result<u64> {
        let settings = StoreSettings {
            vector_column: VECTOR.0,
            sort_by: None,
            wanted_cells,
        };
        let target = match path.exists() {
            true => StoreTarget::Append(snapshot(path)?),
            false => StoreTarget::New {
                location: Location::Folder(path.to_owned()),
                metric,
                settings,
            },
        };
        target.begin(job)?.write(job, self.input(job))
    }

    /// All rows and columns, in order.
    pub fn read(&self, job: &Job) -> Result<RecordBatch> {
        self.read_table(job, &Table::open(job, self.input(job), Metric::L2)?)
    }

    pub fn read_table(&self, job: &Job, table: &Table) -> Result<RecordBatch> {
        let (schema, batches) = (&self.source.schema, Mutex::new(Vec::new()));
        let columns: Vec<_> = (0..schema.fields().len())
            .map(SourceColumn)
            .map(SideColumn::Source)
            .collect();
        let emit = |batch| {
            batches.lock().push(batch);
            Ok(())
        };
        table.scan_through(
            job,
            Scan::of(&columns, RowOrder::ByRowid),
            &Ok,
            Sink {
                schema,
                emit: &emit,
            },
        )?;
        Ok(arrow::compute::concat_batches(
            schema,
            &batches.into_inner(),
        )?)
    }
}

/// The plan of the job's largest join, as `EXPLAIN ANALYZE` shows it.
pub fn plan_of(job: &Job) -> String {
    job.stats.plans().largest.unwrap().text
}

pub fn query(metric: Metric, threshold: f64, recall: f64) -> Query {
    Query {
        threshold,
        recall: Recall::new(recall).unwrap(),
        metric,
    }
}

/// Joins one source with itself, or two. Without `distances`, they are all 0.
pub fn try_join(job: &Job, sources: &[&Data], query: Query, distances: bool) -> Result<Found> {
    join_sides(job, sources, sources.len(), query, distances)
}

/// One source may stand on two `sides`, as it does under two filters.
pub fn join_sides(
    job: &Job,
    sources: &[&Data],
    sides: usize,
    query: Query,
    distances: bool,
) -> Result<Found> {
    let tables = Table::open_all(
        job,
        sources.iter().map(|data| data.input(job)).collect(),
        query,
    )?;
    join_tables(job, &tables, sides, query, distances)
}

pub fn pair_schema(distances: bool) -> SchemaRef {
    let fields = [DataType::Int64, DataType::Int64, DataType::Float64]
        .map(|data_type| Field::new("", data_type, false));
    Arc::new(Schema::new(fields[..2 + usize::from(distances)].to_vec()))
}

pub fn join_tables(
    job: &Job,
    tables: &[Table],
    sides: usize,
    query: Query,
    distances: bool,
) -> Result<Found> {
    let mut columns = JoinSide::BOTH
        .map(|side| PairColumn::Of(side, SideColumn::Rowid))
        .to_vec();
    columns.extend(distances.then_some(PairColumn::Distance));
    let (schema, found) = (pair_schema(distances), Mutex::new(Found::new()));
    let emit = |batch: RecordBatch| {
        let found = &mut *found.lock();
        for at in 0..batch.num_rows() {
            let [x, y] = [0, 1]
                .map(|column| batch.column(column).as_primitive::<Int64Type>().value(at) as usize);
            let distance = if distances {
                batch.column(2).as_primitive::<Float64Type>().value(at)
            } else {
                0.0
            };
            assert!(
                found.insert((x, y), distance).is_none(),
                "{x}, {y} is repeated"
            );
        }
        Ok(())
    };
    let pairs = PairQuery {
        query,
        filters: vec![None; sides],
        both_orders: false,
        one_to_one: false,
        columns,
        nearest: None,
    };
    pairs.run(
        job,
        tables,
        Sink {
            schema: &schema,
            emit: &emit,
        },
    )?;
    Ok(found.into_inner())
}

pub fn join(job: &Job, left: &Rows, right: Option<&Rows>, query: Query, distances: bool) -> Found {
    let data: Vec<Data> = std::iter::once(left)
        .chain(right)
        .map(|rows| Data::of(rows))
        .collect();
    try_join(job, &data.iter().collect::<Vec<_>>(), query, distances).unwrap()
}

/// Values from -1 to 1 that f32 holds exactly.
pub fn uniform(seed: u64, rows: usize, dimensions: usize) -> Rows {
    let mut random = StdRng::seed_from_u64(seed);
    (0..rows)
        .map(|_| {
            (0..dimensions)
                .map(|_| random.random_range(-1.0_f32..1.0).into())
                .collect()
        })
        .collect()
}

/// The files below a folder.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

pub fn distance(metric: Metric, x: &[f64], y: &[f64]) -> f64 {
    let dot = |x: &[f64], y: &[f64]| x.iter().zip(y).map(|(x, y)| x * y).sum::<f64>();
    let square = || x.iter().zip(y).map(|(x, y)| (x - y) * (x - y)).sum::<f64>();
    match metric {
        Metric::L2 => square().sqrt(),
        Metric::SquaredL2 => square(),
        Metric::Cosine => 1.0 - dot(x, y) / dot(x, x).sqrt() / dot(y, y).sqrt(),
        Metric::NegativeInnerProduct => -dot(x, y),
        Metric::Hamming => x.iter().zip(y).filter(|(x, y)| x != y).count() as f64,
    }
}

pub fn brute_force(left: &Rows, right: Option<&Rows>, metric: Metric, threshold: f64) -> Found {
    let others = right.unwrap_or(left);
    let pairs = (0..left.len())
        .flat_map(|i| (if right.is_some() { 0 } else { i + 1 }..others.len()).map(move |j| (i, j)));
    pairs
        .map(|(i, j)| ((i, j), distance(metric, &left[i], &others[j])))
        .filter(|(_, distance)| *distance <= threshold)
        .collect()
}

/// A threshold that about `share` of the pairs meet, and that ties with none.
pub fn threshold_at_share(
    random: &mut StdRng,
    left: &Rows,
    right: &Rows,
    metric: Metric,
    share: f64,
) -> f64 {
    let mut sample: Vec<f64> = (0..20_000)
        .map(|_| {
            distance(
                metric,
                left.choose(random).unwrap(),
                right.choose(random).unwrap(),
            )
        })
        .collect();
    sample.sort_by(f64::total_cmp);
    let picked = sample[(share * 20_000.0) as usize];
    picked + picked.abs() * 1.234e-5 + if metric == Metric::Cosine { 1e-11 } else { 0.0 }
}

pub fn noise(random: &mut StdRng) -> f64 {
    (0..3).map(|_| random.random_range(-1.0..1.0)).sum()
}

/// Clumps of very different sizes and widths.
pub fn clumps(random: &mut StdRng, rows: usize, dimensions: usize, spread: f64) -> Rows {
    let centres: Vec<(Vec<f64>, f64)> = (0..30)
        .map(|_| {
            (
                (0..dimensions).map(|_| spread * noise(random)).collect(),
                random.random_range(0.4..1.0),
            )
        })
        .collect();
    let row = |_| {
        let (centre, width) = &centres[(30.0 * random.random::<f64>().powi(2)) as usize];
        centre
            .iter()
            .map(|value| f64::from((value + width * noise(random)) as f32))
            .collect()
    };
    (0..rows).map(row).collect()
}

/// The pair recall, and the lower of the two sides' row recalls.
pub fn recalls(found: &Found, truth: &Found, symmetric: bool) -> (f64, f64) {
    let mut sides = [BTreeMap::<usize, (f64, f64)>::new(), BTreeMap::new()];
    for pair @ &(x, y) in truth.keys() {
        for (side, row) in [(0, x), (usize::from(!symmetric), y)] {
            let (hits, all) = sides[side].entry(row).or_default();
            (*hits, *all) = (
                *hits + f64::from(u8::from(found.contains_key(pair))),
                *all + 1.0,
            );
        }
    }
    let row_recall = |rows: &BTreeMap<usize, (f64, f64)>| {
        rows.values().map(|(hits, all)| hits / all).sum::<f64>() / rows.len() as f64
    };
    (
        found.len() as f64 / truth.len() as f64,
        sides
            .iter()
            .filter(|rows| !rows.is_empty())
            .map(row_recall)
            .fold(1.0, f64::min),
    )
}

/// The bytes in a job's temporary files now, and the most that there have been.
#[derive(Default)]
struct TempUse {
    now: u64,
    most: u64,
}

struct WatchedFiles(Arc<Mutex<TempUse>>);

struct WatchedFile {
    file: tempfile::NamedTempFile,
    bytes: Mutex<u64>,
    all: Arc<Mutex<TempUse>>,
}

impl TempFiles for WatchedFiles {
    fn create(&self) -> Result<Box<dyn TempFile>> {
        Ok(Box::new(WatchedFile {
            file: tempfile::NamedTempFile::new().unwrap(),
            bytes: Mutex::default(),
            all: Arc::clone(&self.0),
        }))
    }

    fn require(&self, _: u64) -> Result<()> {
        Ok(())
    }
}

impl TempFile for WatchedFile {
    fn path(&self) -> &std::path::Path {
        self.file.path()
    }

    fn grow(&self, bytes: u64) -> Result<()> {
        *self.bytes.lock() += bytes;
        let all = &mut *self.all.lock();
        all.now += bytes;
        all.most = all.most.max(all.now);
        Ok(())
    }

    fn shrink(&self, bytes: u64) {
        *self.bytes.lock() -= bytes;
        self.all.lock().now -= bytes;
    }
}

impl Drop for WatchedFile {
    fn drop(&mut self) {
        self.all.lock().now -= *self.bytes.get_mut();
    }
}

/// What it returns gives the most bytes that the job's temporary files have had at once.
pub fn watch_temp_files(job: &mut Job) -> impl Fn() -> u64 + use<> {
    let all = Arc::<Mutex<TempUse>>::default();
    job.temp = Arc::new(WatchedFiles(Arc::clone(&all)));
    move || all.lock().most
}
