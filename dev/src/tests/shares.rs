//! Joins that are cut into shares, by workers in this process.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use rand::prelude::*;

use super::bits;
use super::support::*;
use crate::engine::parts::{Emits, Workers, perform_step};
use crate::engine::*;

/// They perform the steps in turn, each with other memory.
struct InTurn<'a> {
    client: &'a Job,
    shares: usize,
    answer: SchemaRef,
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
            (job.seed, job.tuning.path) = (self.client.seed, self.client.tuning.path);
            let emit = |batch| {
                batches.lock().push(batch);
                Ok(())
            };
            perform_step(
                &job,
                step,
                &|_| Err(Error::Cancelled),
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
    let workers = InTurn {
        client: job,
        shares,
        answer: pair_schema(true),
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
            assert!(
                costs[0] * shares as f64 <= 1.5 * costs.iter().sum::<f64>(),
                "{costs:?}"
            );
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
}
