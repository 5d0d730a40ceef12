//! The recall promise.

use rand::prelude::*;

use super::support::*;
use crate::engine::*;

fn assert_promise(left: &Rows, right: Option<&Rows>, metric: Metric, threshold: f64, recall: f64) {
    let truth = brute_force(left, right, metric, threshold);
    let (mut broken, mut approximate) = (0, 0);
    for seed in 0..40 {
        let mut job = Job::for_test(16 << 20, 2);
        (job.seed, job.tuning.rows_per_cell) = (seed, Some(50));
        let found = join(&job, left, right, query(metric, threshold, recall), true);
        assert!(found.keys().all(|pair| truth.contains_key(pair)));
        let (pairs, rows) = recalls(&found, &truth, right.is_none());
        broken += usize::from(pairs < recall || rows < recall);
        approximate += usize::from(
            found.len() < truth.len()
                || matches!(
                    job.stats.plans().figure(),
                    Some(Figure::RowSieveReach(..1.0))
                ),
        );
    }
    assert!(broken <= 2, "{broken} of 40 seeds miss recall {recall}");
    assert!(
        approximate >= 20,
        "the sieves were hardly used, so this shows nothing"
    );
}

#[test]
fn the_recall_promise_holds_on_clumped_data() {
    let mut random = StdRng::seed_from_u64(8);
    let rows = clumps(&mut random, 7000, 24, 0.7);
    for (metric, recall) in [
        (Metric::L2, 0.9),
        (Metric::Cosine, 0.98),
        (Metric::NegativeInnerProduct, 0.8),
    ] {
        assert_promise(
            &rows,
            None,
            metric,
            threshold_at_share(&mut random, &rows, &rows, metric, 0.001),
            recall,
        );
    }
}

#[test]
fn the_recall_promise_holds_on_sparse_data() {
    let mut random = StdRng::seed_from_u64(9);
    let mut rows = clumps(&mut random, 7000, 32, 0.3);
    for at in 0..100 {
        rows[at] = rows[at + 100]
            .iter()
            .map(|value| value + 0.3 * noise(&mut random))
            .collect();
    }
    assert_promise(&rows, None, Metric::L2, 1.9, 0.95);
}

#[test]
fn the_recall_promise_holds_on_sorted_data_and_in_a_cross_join() {
    let mut random = StdRng::seed_from_u64(10);
    let mut rows = clumps(&mut random, 9000, 12, 1.0);
    let threshold = threshold_at_share(&mut random, &rows, &rows, Metric::L2, 0.0005);
    let right = rows.split_off(6000);
    rows.sort_by(|x, y| x[0].total_cmp(&y[0]));
    assert_promise(&rows, None, Metric::L2, threshold, 0.9);
    assert_promise(&rows, Some(&right), Metric::L2, threshold, 0.9);
}

#[test]
fn approximate_pairs_are_the_same_on_any_number_of_threads() {
    let mut random = StdRng::seed_from_u64(11);
    let rows = clumps(&mut random, 40_000, 48, 0.5);
    let case = query(
        Metric::L2,
        threshold_at_share(&mut random, &rows, &rows, Metric::L2, 0.0002),
        0.8,
    );
    let run = |threads| {
        let mut job = Job::for_test(8 << 20, threads);
        job.memory.spare = (threads - 1) << 20;
        let found = join(&job, &rows, None, case, true);
        assert!(
            job.stats.bytes_written.get() > 0 && job.stats.plans().recalls.unwrap().of_pairs < 1.0
        );
        found
    };
    let alone = run(1);
    assert!(alone == run(2) && alone == run(4));
}

/// Rows around 50 centres of their own.
fn around_centres(random: &mut StdRng, rows: usize, dimensions: usize) -> Rows {
    let centres: Rows = (0..50)
        .map(|_| (0..dimensions).map(|_| noise(random)).collect())
        .collect();
    let row = |at: usize| {
        centres[at % 50]
            .iter()
            .map(|value| value + 0.7 * noise(random))
            .collect()
    };
    (0..rows).map(row).collect()
}

/// The right side is a store whose cells know nothing of the left rows, and 40 pairs lie just within the threshold.
/// With `is_stale`, its cells were made from other rows, which have been deleted.
fn assert_promise_for_rare_pairs(dimensions: usize, is_stale: bool) {
    let mut random = StdRng::seed_from_u64(12);
    let [left, mut right, gone] =
        std::array::from_fn(|_| around_centres(&mut random, 6000, dimensions));
    let threshold = 11.0 * (dimensions as f64 / 256.0).sqrt();
    for pair in 0..40 {
        let step: Vec<f64> = (0..dimensions).map(|_| noise(&mut random)).collect();
        let scale = 0.999 * threshold / step.iter().map(|value| value * value).sum::<f64>().sqrt();
        right[149 * pair] = left[147 * pair]
            .iter()
            .zip(&step)
            .map(|(value, step)| value + scale * step)
            .collect();
    }
    let folder = tempfile::tempdir().unwrap();
    let left = Data::of(&left);

    let mut broken = 0;
    for seed in 0..20 {
        let mut job = Job::for_test(64 << 20, 2);
        job.seed = seed;
        let path = folder.path().join(seed.to_string());
        if is_stale {
            Data::of(&gone)
                .write(&job, &path, Metric::L2, None)
                .unwrap();
        }
        Data::of(&right)
            .write(&job, &path, Metric::L2, None)
            .unwrap();
        if is_stale {
            delete_rows(
                &job,
                &snapshot(&path).unwrap(),
                &(0..12_000).map(|row| row < 6000).collect(),
            )
            .unwrap();
        }
        let store = Data::of_store(&path).unwrap();
        let found = try_join(
            &job,
            &[&left, &store],
            query(Metric::L2, threshold, 0.95),
            true,
        )
        .unwrap();
        let planted = (0..40).filter(|pair| found.contains_key(&(147 * pair, 149 * pair)));
        broken += usize::from(planted.count() < 38);
    }
    assert!(
        broken <= 1,
        "{broken} of 20 seeds find fewer than 38 of 40 pairs in {dimensions} dimensions"
    );
}

#[test]
fn the_recall_promise_holds_for_rare_pairs_with_a_store() {
    assert_promise_for_rare_pairs(256, false);
    assert_promise_for_rare_pairs(96, false);
}

#[test]
fn the_recall_promise_holds_for_rare_pairs_with_a_store_of_stale_cells() {
    assert_promise_for_rare_pairs(256, true);
    assert_promise_for_rare_pairs(96, true);
}

#[test]
fn a_join_whose_centres_are_searched_through_hnsw_keeps_the_recall() {
    let mut random = StdRng::seed_from_u64(14);
    let rows = clumps(&mut random, 6000, 16, 0.7);
    let threshold = threshold_at_share(&mut random, &rows, &rows, Metric::L2, 0.001);
    let truth = brute_force(&rows, None, Metric::L2, threshold);
    let run = |hnsw_from, recall| {
        let mut job = Job::for_test(16 << 20, 2);
        job.tuning.rows_per_cell = Some(20);
        job.tuning.hnsw_from = hnsw_from;
        join(
            &job,
            &rows,
            None,
            query(Metric::L2, threshold, recall),
            true,
        )
    };
    let found = run(Some(1), 0.9);
    assert!(found.keys().all(|pair| truth.contains_key(pair)));
    let (pairs, of_rows) = recalls(&found, &truth, true);
    assert!(pairs >= 0.9 && of_rows >= 0.9, "{pairs}, {of_rows}");
    assert!(run(Some(1), 1.0).keys().eq(truth.keys()));
}
