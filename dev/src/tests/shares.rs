//! Joins that are cut into shares, by workers in this process.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use rand::prelude::*;

use super::bits;
use super::leaves::plant_pairs;
use super::support::*;
use crate::engine::parts::{Emits, Kept, Scratch, Workers, perform_step};
use crate::engine::*;

/// They perform the steps in turn, each with other memory.
struct InTurn<'a> {
    client: &'a Job,
    shares: usize,
    answer: SchemaRef,
    /// A folder that they share.
    shared: Option<&'a std::path::Path>,
    /// What each has kept. One has less memory than the other.
    kept: Mutex<[Kept; 2]>,
    /// Of the steps of the latest round.
    costs: Mutex<Vec<f64>>,
}

impl Workers for InTurn<'_> {
    fn count(&self) -> usize {
        self.shares.min(3)
    }

    fn shares(&self) -> usize {
        self.shares
    }

    fn scratch(&self) -> Result<Option<Scratch>> {
        self.shared.map(Scratch::in_folder).transpose()
    }

    fn run(
        &self,
        steps: Vec<(f64, Vec<u8>)>,
        emits: Emits,
        each: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        *self.costs.lock() = steps.iter().map(|(cost, _)| *cost).collect();
        let schema = &emits.schema().unwrap_or_else(|| Arc::clone(&self.answer));
        steps.iter().enumerate().try_for_each(|(at, (_, step))| {
            let (mut job, batches) = (
                Job::for_test([24 << 20, 6 << 20][at % 2], 2),
                Mutex::new(Vec::new()),
            );
            (job.seed, job.tuning) = (self.client.seed, self.client.tuning.clone());
            let emit = |batch| {
                batches.lock().push(batch);
                Ok(())
            };
            perform_step(
                &job,
                step,
                &|_| Err(Error::Cancelled),
                &mut self.kept.lock()[at % 2],
                None,
                Sink {
                    schema,
                    emit: &emit,
                },
            )?;
            self.client.stats.add(&job.stats.summary());
            batches.into_inner().into_iter().try_for_each(&mut *each)
        })
    }
}

/// The pairs, and the predicted costs of the shares.
fn join_in_shares(job: &Job, stores: &[&Data], query: Query, shares: usize) -> (Found, Vec<f64>) {
    join_through(job, stores, query, shares, None)
}

/// The same, by workers that may have a `shared` folder.
fn join_through(
    job: &Job,
    stores: &[&Data],
    query: Query,
    shares: usize,
    shared: Option<&std::path::Path>,
) -> (Found, Vec<f64>) {
    let workers = InTurn {
        client: job,
        shares,
        answer: pair_schema(true),
        shared,
        kept: Mutex::default(),
        costs: Mutex::default(),
    };
    let mut tables = Table::open_all(
        job,
        stores.iter().map(|data| data.input(job)).collect(),
        query,
    )
    .unwrap();
    tables
        .iter_mut()
        .for_each(|table| table.hand_to(&workers).unwrap());
    let found = join_tables(job, &tables, stores.len(), query, true).unwrap();
    (found, workers.costs.lock().clone())
}

fn store(folder: &tempfile::TempDir, name: &str, rows: &[Vec<f64>]) -> Data {
    Data::of(rows)
        .write(
            &Job::for_test(32 << 20, 2),
            &folder.path().join(name),
            Metric::L2,
            None,
        )
        .unwrap();
    Data::of_store(&folder.path().join(name)).unwrap()
}

#[test]
fn shares_of_tiles_find_the_pairs_of_one_process_and_divide_a_dense_cell() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let mut rows = clumps(&mut random, 9000, 12, 2.0);
    let threshold = threshold_at_share(&mut random, &rows, &rows, Metric::L2, 0.001);
    rows.extend(vec![vec![9.0; 12]; 600]);
    rows.shuffle(&mut random);
    let (all, some) = (
        store(&folder, "all", &rows),
        store(&folder, "some", &rows[..2500]),
    );
    for stores in [&[&all][..], &[&some, &all], &[&all, &some]] {
        for (recall, shares) in [(1.0, 5), (0.9, 24)] {
            let (job, query) = (
                Job::for_test(16 << 20, 2),
                query(Metric::L2, threshold, recall),
            );
            let (found, costs) = join_in_shares(&job, stores, query, shares);
            assert!(
                found == try_join(&job, stores, query, true).unwrap(),
                "{recall}"
            );
            // The largest share is less than all that one of the three workers has to do.
            assert!(costs[0] * 3.0 <= costs.iter().sum::<f64>(), "{costs:?}");
            if recall == 1.0 && stores.len() == 1 {
                assert!(
                    found
                        .keys()
                        .eq(brute_force(&rows, None, Metric::L2, threshold).keys())
                );
            }
        }
    }
}

#[test]
fn workers_keep_the_buckets_and_the_sketches_that_fit() {
    let folder = tempfile::tempdir().unwrap();
    for (path, dimensions, threshold) in [(Path::Tiles, 12, 1.0), (Path::Sketches, 192, 5.0)] {
        let mut rows = uniform(8, 6000, dimensions);
        plant_pairs(&mut rows, 100, 0.9 * threshold);
        let all = store(&folder, path.name(), &rows);
        let run = |executors| {
            let mut job = Job::for_test(16 << 20, 2);
            job.tuning.path = Some(path);
            // Those that stand for others keep nothing.
            job.tuning.executors = executors;
            let query = query(Metric::L2, threshold, 0.9);
            let (found, _) = join_in_shares(&job, &[&all], query, 12);
            assert_eq!(job.stats.plans().path(), Some(path));
            (found, job.stats.bytes_read.get())
        };
        let (found, read) = run(None);
        let (expected, read_again) = run(Some(3));
        assert!(found.len() >= 90 && found == expected);
        assert!(read < read_again * 9 / 10, "{read} and {read_again}");
    }
}

#[test]
fn shares_of_sketches_keep_the_recall_and_repeat_no_pair() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(2));
    let mut rows = clumps(&mut random, 4000, 192, 0.3);
    let near = |row: &Vec<f64>| {
        Vec::from_iter(
            row.iter()
                .map(|value| f64::from((value + 0.3 * noise(&mut random)) as f32)),
        )
    };
    rows.extend(Vec::from_iter(rows[..2000].iter().map(near)));
    let (threshold, exact) = (4.6, Job::for_test(32 << 20, 2));
    let [all, many, few] = [0..6000, 4000..6000, 4000..4300]
        .map(|own| store(&folder, &format!("{own:?}"), &rows[own]));
    let first = store(&folder, "first", &rows[..4000]);
    for stores in [
        &[&all][..],
        &[&many, &first],
        &[&first, &many],
        &[&few, &first],
    ] {
        let truth = try_join(&exact, stores, query(Metric::L2, threshold, 1.0), true).unwrap();
        for (seed, path) in
            (0..).zip([Path::Sketches, Path::Sketches, Path::Sketches, Path::Leaves])
        {
            if path == Path::Leaves && stores.len() > 1 {
                continue;
            }
            let mut job = Job::for_test(16 << 20, 2);
            (job.seed, job.tuning.path) = (seed, Some(path));
            let (found, costs) = join_in_shares(&job, stores, query(Metric::L2, threshold, 0.9), 7);
            let (pairs, rows) = recalls(&found, &truth, stores.len() == 1);
            assert!(
                found
                    .iter()
                    .all(|(pair, distance)| truth.get(pair) == Some(distance))
            );
            assert!(
                truth.len() > 250 && pairs.min(rows) >= 0.9,
                "{pairs} and {rows} of {}",
                truth.len()
            );
            assert_eq!(
                (job.stats.plans().path(), costs.len()),
                (Some(path), if path == Path::Leaves { 3 } else { 7 })
            );
        }
    }
}

/// As [`join_in_shares`], through a folder. It must go by leaves, and leave no file.
fn exchange(job: &mut Job, stores: &[&Data], query: Query, shares: usize) -> Found {
    job.tuning.path = Some(Path::Leaves);
    let shared = tempfile::tempdir().unwrap();
    let (found, _) = join_through(job, stores, query, shares, Some(shared.path()));
    assert!(plan_of(job).starts_with("leaves"), "{}", plan_of(job));
    assert_eq!(std::fs::read_dir(shared.path()).unwrap().count(), 0);
    found
}

#[test]
fn an_exchange_keeps_the_recall_and_reports_each_pair_once() {
    let folder = tempfile::tempdir().unwrap();
    let mut rows = uniform(2, 6000, 200);
    plant_pairs(&mut rows, 2200, 4.99);
    // These rows become hubs, some in one process and some in another.
    for copied in [5000, 5001] {
        rows.extend(vec![rows[copied].clone(); 300]);
    }
    let [all, few, many] =
        [0..6600, 0..2200, 2200..6600].map(|own| store(&folder, &format!("{own:?}"), &rows[own]));
    for stores in [&[&all][..], &[&few, &many], &[&many, &few]] {
        let exact = query(Metric::L2, 5.0, 1.0);
        let truth = try_join(&Job::for_test(32 << 20, 2), stores, exact, true).unwrap();
        for (seed, shares) in [(0, 2), (1, 7), (2, 40)] {
            let mut job = Job::for_test(16 << 20, 2);
            job.seed = seed;
            let found = exchange(&mut job, stores, query(Metric::L2, 5.0, 0.9), shares);
            let is_true = |(pair, distance)| truth.get(pair) == Some(distance);
            assert!(found.iter().all(is_true));
            let (pairs, rows) = recalls(&found, &truth, stores.len() == 1);
            assert!(
                truth.len() >= 2200 && pairs.min(rows) >= 0.9,
                "{pairs}, {rows}"
            );
        }
    }
}

#[test]
fn surveyors_that_have_partial_rows_show_the_recall_together() {
    const PAIRS: usize = 8000;
    let folder = tempfile::tempdir().unwrap();
    let mut rows = uniform(6, 24_000, 192);
    plant_pairs(&mut rows, PAIRS, 4.99);
    let all = store(&folder, "all", &rows);
    for seed in 0..3 {
        let mut job = Job::for_test(16 << 20, 2);
        job.seed = seed;
        job.tuning.partial_rows_from = Some(0);
        let found = exchange(&mut job, &[&all], query(Metric::L2, 5.0, 0.9), 3);
        // Any two other rows lie about 11 apart.
        assert!(found.keys().all(|&(x, y)| x < PAIRS && y == x + PAIRS));
        let recall = found.len() as f64 / PAIRS as f64;
        let expected = job.stats.plans().recalls.unwrap().of_pairs;
        assert!(
            recall >= 0.9 && (recall - expected).abs() < 0.03,
            "{recall}, {expected}"
        );
    }
}

#[test]
fn an_exchange_that_has_no_candidate_or_is_ruled_out_gives_the_right_answer() {
    let folder = tempfile::tempdir().unwrap();
    let rows = uniform(7, 21_000, 192);
    let all = store(&folder, "all", &rows);
    let mut job = Job::for_test(16 << 20, 2);
    assert!(exchange(&mut job, &[&all], query(Metric::L2, 0.1, 0.9), 3).is_empty());

    let job = Job::for_test(16 << 20, 2);
    let wide = |recall| query(Metric::L2, 9.2, recall);
    let (found, _) = join_through(&job, &[&all], wide(0.9), 3, Some(folder.path()));
    let plan = plan_of(&job);
    assert!(
        !plan.starts_with("leaves") && plan.contains("leaves"),
        "{plan}"
    );
    let (pairs, rows) = recalls(
        &found,
        &try_join(&job, &[&all], wide(1.0), true).unwrap(),
        true,
    );
    assert!(pairs.min(rows) >= 0.9, "{pairs}, {rows}");
}

#[test]
fn shares_of_bits_by_leaves_find_the_pairs_of_one_process() {
    let (folder, mut job) = (tempfile::tempdir().unwrap(), Job::for_test(4 << 20, 2));
    job.tuning.path = Some(Path::Leaves);
    let (path, rows) = (
        folder.path().join("signs"),
        bits::signs(&mut StdRng::seed_from_u64(3), 40_000, 41),
    );
    bits::data(&rows)
        .write(&job, &path, Metric::Hamming, None)
        .unwrap();
    let (store, query) = (
        Data::of_store(&path).unwrap(),
        query(Metric::Hamming, 68.0, 0.9),
    );
    let (found, costs) = join_in_shares(&job, &[&store], query, 7);
    assert!(
        plan_of(&job).starts_with("leaves") && costs.len() == 3,
        "{}",
        plan_of(&job)
    );
    assert!(found.len() > 10_000 && found == try_join(&job, &[&store], query, true).unwrap());

    // Its surveyors draw other rows, and so may choose other rounds.
    let exchanged = exchange(&mut Job::for_test(4 << 20, 2), &[&store], query, 7);
    let common = exchanged.keys().filter(|pair| found.contains_key(pair));
    assert!(common.count() * 10 >= found.len() * 9);
}
