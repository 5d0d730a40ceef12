//! Joins within groups, on any number of threads.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use rand::prelude::*;

use super::support::*;
use crate::engine::*;

/// A group of 6,000 rows, twenty of 500, and many of a few.
fn key_of(row: usize) -> i64 {
    match row % 17 {
        0..6 => -1,
        6..16 => (row / 17 % 20) as i64,
        _ => 100 + (row / 17 % 200) as i64,
    }
}

fn keyed(rows: &Rows, key_of: fn(usize) -> i64) -> Data {
    let keys: ArrayRef = Arc::new(Int64Array::from_iter_values((0..rows.len()).map(key_of)));
    let columns = [("key", keys), ("v", Arc::clone(batch(rows).column(1)))];
    Data::of_batch(RecordBatch::try_from_iter(columns).unwrap()).within(SourceColumn(0))
}

#[test]
fn a_few_large_groups_give_the_same_pairs_when_they_share_the_threads() {
    let mut random = StdRng::seed_from_u64(2);
    let rows = clumps(&mut random, 10_000, 12, 0.7);
    let threshold = threshold_at_share(&mut random, &rows, &rows, Metric::L2, 0.002);
    let key_of = |row: usize| (row % 4).min(2) as i64;
    let data = keyed(&rows, key_of);
    let run = |threads| {
        let job = Job::for_test(64 << 20, threads);
        let found = try_join(&job, &[&data], query(Metric::L2, threshold, 0.8), true).unwrap();
        // The phases of groups that are joined side by side are not those of the whole job.
        (found, job.stats.time(Phase::Calibrate).is_zero())
    };
    let mut truth = brute_force(&rows, None, Metric::L2, threshold);
    truth.retain(|&(x, y), _| key_of(x) == key_of(y));

    let [(in_turn, false), (side_by_side, true)] = [4, 12].map(run) else {
        panic!("only twelve threads are to be shared");
    };
    assert!(in_turn == side_by_side && in_turn.keys().all(|pair| truth.contains_key(pair)));
    assert!(recalls(&in_turn, &truth, true).0 >= 0.8);
}

#[test]
fn small_groups_of_wide_floats_lose_no_pair_to_the_quick_test() {
    let mut random = StdRng::seed_from_u64(3);
    let rows = uniform(3, 1500, 200);
    let key_of = |row: usize| (row % 15) as i64;
    for metric in [Metric::L2, Metric::Cosine] {
        let threshold = threshold_at_share(&mut random, &rows, &rows, metric, 0.1);
        let mut truth = brute_force(&rows, None, metric, threshold);
        truth.retain(|&(x, y), _| key_of(x) == key_of(y));
        let job = Job::for_test(32 << 20, 2);
        let found = try_join(
            &job,
            &[&keyed(&rows, key_of)],
            query(metric, threshold, 1.0),
            true,
        );
        assert!(truth.len() > 5000 && found.unwrap().keys().eq(truth.keys()));
    }
}

#[test]
fn groups_give_the_same_pairs_in_turn_and_side_by_side_and_show_their_lowest_recall() {
    let mut random = StdRng::seed_from_u64(1);
    let rows = clumps(&mut random, 17_000, 12, 0.7);
    let threshold = threshold_at_share(&mut random, &rows, &rows, Metric::L2, 0.002);
    let data = keyed(&rows, key_of);
    let run = |threads, recall| {
        let job = Job::for_test(32 << 20, threads);
        let found = try_join(&job, &[&data], query(Metric::L2, threshold, recall), true).unwrap();
        (found, job.stats.plans())
    };

    let mut truth = brute_force(&rows, None, Metric::L2, threshold);
    truth.retain(|&(x, y), _| key_of(x) == key_of(y));
    assert!(run(4, 1.0).0.keys().eq(truth.keys()));

    let (found, plans) = run(1, 0.8);
    assert!(found == run(2, 0.8).0 && found == run(8, 0.8).0);
    assert!(recalls(&found, &truth, true).0 >= 0.8);
    // Only the largest group is surveyed, and it is not the last.
    assert_eq!(plans.count, 22);
    assert!(plans.recalls.unwrap().of_pairs < 1.0);
}
