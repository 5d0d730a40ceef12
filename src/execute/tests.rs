//! The whole engine against brute force, without DataFusion.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{FixedSizeListArray, Float64Array};
use arrow::datatypes::{DataType, Field};
use parking_lot::Mutex;
use rand::prelude::*;

use super::*;
use crate::job::{Eviction, ScheduleKind, Tuning};
use crate::kernel::Kernel;
use crate::partition::CellCount;
use crate::store::{Build, Source, SourceBatch, Store, TempFile, TempFiles, build};
use crate::vector::{Metric, VectorReader};

type Rows = Vec<Vec<f64>>;
type Found = BTreeMap<(usize, usize), f64>;

struct SystemFiles;

impl TempFile for tempfile::NamedTempFile {
    fn path(&self) -> &Path {
        self.path()
    }

    fn grow(&self, _: u64) -> Result<()> {
        Ok(())
    }
}

impl TempFiles for SystemFiles {
    fn create(&self) -> Result<Box<dyn TempFile>> {
        Ok(Box::new(tempfile::NamedTempFile::new().unwrap()))
    }
}

fn store(job: &Job, rows: &Rows, metric: Metric) -> Store {
    let field = Arc::new(Field::new_list_field(DataType::Float64, true));
    let vectors =
        FixedSizeListArray::new(field, rows[0].len() as i32, Arc::new(Float64Array::from(rows.concat())), None);
    let part = |start: usize| {
        let len = (rows.len() - start).min(rows.len().div_ceil(job.threads()));
        let batch = SourceBatch {
            rowids: (start as i64..(start + len) as i64).collect(),
            vectors: Arc::new(vectors.slice(start, len)),
            attributes: Vec::new(),
        };
        Box::new(std::iter::once(Ok(batch))) as _
    };
    let source = Source {
        partitions: (0..rows.len()).step_by(rows.len().div_ceil(job.threads())).map(part).collect(),
        reader: VectorReader::new("rows", "v", metric, Kernel::select(job.tuning.kernel.as_deref())),
        types: vec![DataType::Null],
        filter: None,
        keep_all: false,
        expected_rows: None,
    };
    build(job, &SystemFiles, source, Build::Train(metric, CellCount::Automatic)).unwrap()
}

struct Gather<'a>(&'a Mutex<Found>, bool);

impl Collector for Gather<'_> {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        for at in 0..pairs.len() {
            let (x, y) = (
                left.chunk.rowids[pairs.left[at] as usize] as usize,
                right.chunk.rowids[pairs.right[at] as usize] as usize,
            );
            let key = if self.1 { (x.min(y), x.max(y)) } else { (x, y) };
            assert!(self.0.lock().insert(key, pairs.distances[at]).is_none(), "{key:?} is repeated");
        }
        Ok(())
    }
}

#[derive(Clone, Copy, Debug)]
struct Case {
    metric: Metric,
    threshold: f64,
    recall: f64,
    distances: bool,
}

fn join(job: &Job, left: &Rows, right: Option<&Rows>, case: Case) -> Found {
    let stores: Vec<Store> = std::iter::once(left).chain(right).map(|rows| store(job, rows, case.metric)).collect();
    let element = stores.iter().map(Store::element).reduce(Element::common).unwrap();
    let sides: Vec<Side> =
        stores.iter().map(|store| Side::new(job, store, Vec::new(), None, element).unwrap()).collect();
    let (space, recall, found) = (stores[0].layout.space, Recall::new(case.recall).unwrap(), Mutex::default());
    let join = Join {
        left: &sides[0],
        right: sides.get(1),
        space,
        threshold: case.threshold,
        recall,
        distances: case.distances,
    };
    join.run(job, || Gather(&found, right.is_none())).unwrap();
    found.into_inner()
}

fn distance(metric: Metric, x: &[f64], y: &[f64]) -> f64 {
    let dot = |x: &[f64], y: &[f64]| x.iter().zip(y).map(|(x, y)| x * y).sum::<f64>();
    let square = || x.iter().zip(y).map(|(x, y)| (x - y) * (x - y)).sum::<f64>();
    match metric {
        Metric::L2 => square().sqrt(),
        Metric::SquaredL2 => square(),
        Metric::Cosine => 1.0 - dot(x, y) / dot(x, x).sqrt() / dot(y, y).sqrt(),
        Metric::NegativeInnerProduct => -dot(x, y),
    }
}

fn brute_force(left: &Rows, right: Option<&Rows>, metric: Metric, threshold: f64) -> Found {
    let others = right.unwrap_or(left);
    let pairs =
        (0..left.len()).flat_map(|i| (if right.is_some() { 0 } else { i + 1 }..others.len()).map(move |j| (i, j)));
    pairs
        .map(|(i, j)| ((i, j), distance(metric, &left[i], &others[j])))
        .filter(|(_, distance)| *distance <= threshold)
        .collect()
}

/// A threshold that about `share` of the pairs meet, and that ties with none.
fn threshold_for(random: &mut StdRng, left: &Rows, right: &Rows, metric: Metric, share: f64) -> f64 {
    let mut sample: Vec<f64> =
        (0..20_000).map(|_| distance(metric, left.choose(random).unwrap(), right.choose(random).unwrap())).collect();
    sample.sort_by(f64::total_cmp);
    let picked = sample[(share * 20_000.0) as usize];
    picked + picked.abs() * 1.234e-5 + if metric == Metric::Cosine { 1e-11 } else { 0.0 }
}

fn noise(random: &mut StdRng) -> f64 {
    (0..3).map(|_| random.random_range(-1.0..1.0)).sum()
}

/// Clumps of very different sizes and widths.
fn clumps(random: &mut StdRng, rows: usize, dimensions: usize, spread: f64) -> Rows {
    let centres: Vec<(Vec<f64>, f64)> = (0..30)
        .map(|_| ((0..dimensions).map(|_| spread * noise(random)).collect(), random.random_range(0.4..1.0)))
        .collect();
    let row = |_| {
        let (centre, width) = &centres[(30.0 * random.random::<f64>().powi(2)) as usize];
        centre.iter().map(|value| f64::from((value + width * noise(random)) as f32)).collect()
    };
    (0..rows).map(row).collect()
}

/// Bends rows into one of the shapes that blunt careless arithmetic.
fn distort(rows: &mut Rows, shape: usize) {
    for (number, row) in rows.iter_mut().enumerate() {
        for (at, value) in row.iter_mut().enumerate() {
            *value = match shape {
                0 => *value,
                1 => f64::from(*value as f32 + 1e4),
                2 => (*value * 10.0 + 128.0).round().clamp(1.0, 255.0),
                3 => *value * if at == 0 { 300.0 } else { 1.0 },
                4 => *value * 1e-40,
                5 => *value * 1e60,
                _ => *value * if number % 500 == 7 { 1e25 } else { 1.0 },
            };
        }
    }
}

#[test]
fn recall_1_equals_brute_force_for_every_metric_kernel_and_schedule() {
    let mut random = StdRng::seed_from_u64(7);
    let (mut evicting, mut round) = (0, 0);
    for metric in Metric::ALL {
        for shape in 0..7 {
            let dimensions = [2, 17, 40, 70][(shape + metric as usize) % 4];
            let mut left = clumps(&mut random, 3000, dimensions, 1.5);
            distort(&mut left, shape);
            // Stores of two different units are never joined without bucketing one again.
            let right = (shape < 4 && random.random_bool(0.4)).then(|| left.split_off(1800));
            let threshold = threshold_for(&mut random, &left, right.as_ref().unwrap_or(&left), metric, 0.004);
            let expected = brute_force(&left, right.as_ref(), metric, threshold);
            assert!(!expected.is_empty());
            for kernel in Kernel::available() {
                for schedule in [ScheduleKind::Blocked, ScheduleKind::Reordered] {
                    round += 1;
                    let mut job = Job::for_test(600 << 10, 1 + round % 2);
                    let eviction = if round % 5 == 0 { Eviction::Lru } else { Eviction::Belady };
                    job.tuning = Tuning {
                        kernel: Some(kernel.name().into()),
                        schedule: Some(schedule),
                        eviction,
                        rows_per_cell: Some(60),
                        screen: Some(round % 4 == 1),
                        prefix: (round % 7 < 2).then_some(16),
                        ..Tuning::default()
                    };
                    let case = Case { metric, threshold, recall: 1.0, distances: round % 3 > 0 };
                    let found = join(&job, &left, right.as_ref(), case);
                    assert!(
                        found.keys().eq(expected.keys()),
                        "{case:?}, shape {shape}, {:?}: {} pairs for {}",
                        job.tuning,
                        found.len(),
                        expected.len()
                    );
                    let close = |(found, expected): (&f64, &f64)| {
                        (found - expected).abs()
                            <= 1e-9 * expected.abs() + if metric == Metric::Cosine { 1e-14 } else { 0.0 }
                    };
                    assert!(
                        !case.distances || found.values().zip(expected.values()).all(close),
                        "{case:?}, shape {shape}"
                    );
                    evicting += usize::from(job.stats.cache_misses.get() > job.stats.buckets.get());
                }
            }
        }
    }
    assert!(evicting > round / 3, "only {evicting} of {round} rounds had to evict");
}

/// The pair recall, and the lower of the two sides' row recalls.
fn recalls(found: &Found, truth: &Found, symmetric: bool) -> (f64, f64) {
    let mut sides = [BTreeMap::<usize, (f64, f64)>::new(), BTreeMap::new()];
    for pair @ &(x, y) in truth.keys() {
        for (side, row) in [(0, x), (usize::from(!symmetric), y)] {
            let (hits, all) = sides[side].entry(row).or_default();
            (*hits, *all) = (*hits + f64::from(u8::from(found.contains_key(pair))), *all + 1.0);
        }
    }
    let row_recall = |rows: &BTreeMap<usize, (f64, f64)>| {
        rows.values().map(|(hits, all)| hits / all).sum::<f64>() / rows.len() as f64
    };
    (
        found.len() as f64 / truth.len() as f64,
        sides.iter().filter(|rows| !rows.is_empty()).map(row_recall).fold(1.0, f64::min),
    )
}

fn assert_promise(left: &Rows, right: Option<&Rows>, metric: Metric, threshold: f64, recall: f64) {
    let truth = brute_force(left, right, metric, threshold);
    let (mut broken, mut approximate) = (0, 0);
    for seed in 0..40 {
        let mut job = Job::for_test(16 << 20, 2);
        (job.seed, job.tuning.rows_per_cell) = (seed, Some(50));
        let found = join(&job, left, right, Case { metric, threshold, recall, distances: true });
        assert!(found.keys().all(|pair| truth.contains_key(pair)));
        let (pairs, rows) = recalls(&found, &truth, right.is_none());
        broken += usize::from(pairs < recall || rows < recall);
        approximate +=
            usize::from(found.len() < truth.len() || job.stats.reach.lock().is_some_and(|reach| reach < 1.0));
    }
    assert!(broken <= 2, "{broken} of 40 seeds miss recall {recall}");
    assert!(approximate >= 20, "the sieves were hardly used, so this shows nothing");
}

#[test]
fn the_recall_promise_holds_on_clumped_data() {
    let mut random = StdRng::seed_from_u64(8);
    let rows = clumps(&mut random, 7000, 24, 0.7);
    for (metric, recall) in [(Metric::L2, 0.9), (Metric::Cosine, 0.98), (Metric::NegativeInnerProduct, 0.8)] {
        assert_promise(&rows, None, metric, threshold_for(&mut random, &rows, &rows, metric, 0.001), recall);
    }
}

#[test]
fn the_recall_promise_holds_on_sparse_data() {
    let mut random = StdRng::seed_from_u64(9);
    let mut rows = clumps(&mut random, 7000, 32, 0.3);
    for at in 0..100 {
        rows[at] = rows[at + 100].iter().map(|value| value + 0.3 * noise(&mut random)).collect();
    }
    assert_promise(&rows, None, Metric::L2, 1.9, 0.95);
}

#[test]
fn the_recall_promise_holds_on_sorted_data_and_in_a_cross_join() {
    let mut random = StdRng::seed_from_u64(10);
    let mut rows = clumps(&mut random, 9000, 12, 1.0);
    let threshold = threshold_for(&mut random, &rows, &rows, Metric::L2, 0.0005);
    let right = rows.split_off(6000);
    rows.sort_by(|x, y| x[0].total_cmp(&y[0]));
    assert_promise(&rows, None, Metric::L2, threshold, 0.9);
    assert_promise(&rows, Some(&right), Metric::L2, threshold, 0.9);
}

#[test]
fn approximate_pairs_are_the_same_on_any_number_of_threads_screened_or_not() {
    let mut random = StdRng::seed_from_u64(11);
    let rows = clumps(&mut random, 40_000, 48, 0.5);
    let case = Case {
        metric: Metric::L2,
        threshold: threshold_for(&mut random, &rows, &rows, Metric::L2, 0.0002),
        recall: 0.8,
        distances: true,
    };
    let run = |threads| {
        let mut job = Job::for_test(8 << 20, threads);
        (job.tuning.screen, job.memory.spare) = (Some(threads == 2), (threads - 1) << 20);
        let found = join(&job, &rows, None, case);
        assert!(job.stats.bytes_written.get() > 0 && job.stats.estimated_recall.lock().unwrap().0 < 1.0);
        found
    };
    let alone = run(1);
    assert!(alone == run(2) && alone == run(4));
}
