//! Nearest joins by links, against brute force.

use rand::prelude::*;

use super::nearest::{List, Lists, nearest, nearest_in, truth};
use super::support::*;
use crate::engine::*;

const DIMENSIONS: usize = 24;
/// In the first of these budgets, 6,000 rows make several parts.
const BUDGETS: [usize; 2] = [1300 << 10, 32 << 20];

fn job(budget: usize, threads: usize, seed: u64) -> Job {
    let mut job = Job::for_test(budget, threads);
    job.seed = seed;
    job.tuning.path = Some(Path::Leaves);
    job
}

fn went_by_links(job: &Job) -> bool {
    job.stats.plans().path() == Some(Path::Leaves)
}

/// The mean share of each row's true neighbours that it gets. A row as near as the last one counts as true.
fn recall(found: &Lists, truth: &Lists) -> f64 {
    let share = |(found, all): (&List, &List)| {
        let last = all.last()?.1;
        let hits = found.iter().filter(|own| own.1 <= last + 1e-9).count();
        Some(hits as f64 / all.len() as f64)
    };
    let shares = Vec::from_iter(found.iter().zip(truth).filter_map(share));
    shares.iter().sum::<f64>() / shares.len() as f64
}

/// Each row has distinct neighbours other than itself, at their exact distances.
fn assert_true(found: &Lists, left: &Rows, right: Option<&Rows>, metric: Metric) {
    for (row, list) in found.iter().enumerate() {
        assert!(list.windows(2).all(|two| two[0].0 != two[1].0));
        for &(other, reported) in list {
            let exact = distance(metric, &left[row], &right.unwrap_or(left)[other]);
            assert!((reported - exact).abs() < 1e-9 && (right.is_some() || other != row));
        }
    }
}

/// Of so many `seeds`, at most one in twenty may fall short of a recall of 0.9. Half of them get little memory.
fn assert_promise(left: &Rows, right: Option<&Rows>, k: usize, query: Query, seeds: u64) {
    let truth = truth(left, right, k, query);
    let mut below = 0;
    for seed in 0..seeds {
        let job = job(BUDGETS[seed as usize % 2], 2, seed);
        let found = nearest(&job, left, right, k, query);
        assert!(went_by_links(&job), "{}", plan_of(&job));
        assert_eq!(job.stats.bytes_written.get() > 0, seed % 2 == 0);
        assert_true(&found, left, right, query.metric);
        assert!(query.threshold.is_finite() || found.iter().all(|list| list.len() == k));
        below += u64::from(recall(&found, &truth) < 0.9);
    }
    assert!(below <= seeds / 20, "{below} of {seeds} seeds fall short");
}

fn at_90(metric: Metric) -> Query {
    query(metric, f64::INFINITY, 0.9)
}

#[test]
fn the_promise_holds_with_many_exact_copies() {
    let mut rows = uniform(1, 6000, DIMENSIONS);
    for at in (0..6000).step_by(5) {
        rows[at] = rows[1 + at % 3].clone();
    }
    assert_promise(&rows, None, 10, at_90(Metric::Cosine), 40);
}

#[test]
fn the_promise_holds_when_a_few_rows_are_the_neighbours_of_all() {
    let mut rows = uniform(2, 6000, DIMENSIONS);
    for value in rows.iter_mut().step_by(2000).flatten() {
        *value /= 64.0;
    }
    assert_promise(&rows, None, 10, at_90(Metric::L2), 40);
}

#[test]
fn the_promise_holds_for_left_rows_from_elsewhere() {
    let right = clumps(&mut StdRng::seed_from_u64(3), 3500, DIMENSIONS, 0.5);
    let left = uniform(4, 2500, DIMENSIONS);
    assert_promise(&left, Some(&right), 10, at_90(Metric::Cosine), 40);
}

#[test]
fn the_promise_holds_for_any_k_and_under_a_threshold() {
    let rows = uniform(5, 6000, DIMENSIONS);
    assert_promise(&rows, None, 1, at_90(Metric::SquaredL2), 2);
    assert_promise(&rows, None, 14, at_90(Metric::L2), 2);
    let nearest = truth(&rows, None, 1, at_90(Metric::L2));
    let mut distances = Vec::from_iter(nearest.iter().map(|list| list[0].1));
    distances.sort_by(f64::total_cmp);
    for threshold in [distances[300], distances[5000]] {
        assert_promise(&rows, None, 5, query(Metric::L2, threshold + 1e-7, 0.9), 2);
    }
}

#[test]
fn bits_go_by_links_too() {
    let points = clumps(&mut StdRng::seed_from_u64(6), 5000, 104, 1.0);
    let signs =
        |point: &Vec<f64>| Vec::from_iter(point.iter().map(|&value| f64::from(value > 0.0)));
    let rows = Vec::from_iter(points.iter().map(signs));
    let byte = |bits: &[f64]| bits.iter().fold(0, |byte, &bit| byte << 1 | bit as u8);
    let packed = Vec::from_iter(rows.iter().map(|row| row.chunks(8).map(byte).collect()));
    let query = at_90(Metric::Hamming);
    let job = job(BUDGETS[1], 2, 0);
    let found = nearest_in(&job, &[super::bits::data(&packed)], rows.len(), 10, query);
    assert!(went_by_links(&job) && found.iter().all(|list| list.len() == 10));
    assert_true(&found, &rows, None, Metric::Hamming);
    assert!(recall(&found, &truth(&rows, None, 10, query)) >= 0.9);
}

#[test]
fn clumps_that_are_too_tight_for_the_codes_go_by_probing() {
    let rows = clumps(&mut StdRng::seed_from_u64(7), 6000, DIMENSIONS, 1e4);
    let query = at_90(Metric::L2);
    let job = job(BUDGETS[1], 2, 0);
    let found = nearest(&job, &rows, None, 10, query);
    assert!(plan_of(&job).contains("no links: their recall stays near"));
    assert!(recall(&found, &truth(&rows, None, 10, query)) >= 0.9);
}

#[test]
fn the_promise_holds_when_only_the_rows_of_a_tight_clump_are_within_the_threshold() {
    let mut rows = uniform(9, 6000, DIMENSIONS);
    let centre = rows[0].clone();
    for row in rows.iter_mut().step_by(30) {
        for (value, centre) in row.iter_mut().zip(&centre) {
            *value = centre + *value / 1e4;
        }
    }
    let query = query(Metric::L2, 0.01, 0.9);
    let found = nearest(&job(BUDGETS[1], 2, 0), &rows, None, 10, query);
    assert!(recall(&found, &truth(&rows, None, 10, query)) >= 0.9);
}

/// Each row is the sum of three of many random words. Near rows share a rare word, and so seldom share a group.
fn scattered(seed: u64, rows: usize) -> Rows {
    let words = uniform(0, 1500, 64);
    let mut random = StdRng::seed_from_u64(seed);
    let row = |_| {
        let own: [_; 3] = std::array::from_fn(|_| words.choose(&mut random).unwrap());
        Vec::from_iter((0..64).map(|at| own.iter().map(|word| word[at]).sum::<f64>()))
    };
    (0..rows).map(row).collect()
}

#[test]
fn scattered_rows_that_do_not_fit_hop_to_the_same_answer_on_any_threads() {
    let rows = scattered(1, 9000);
    let others = scattered(2, 5000);
    let query = query(Metric::L2, f64::INFINITY, 0.95);
    for (left, right) in [(&rows, None), (&others, Some(&rows))] {
        let [first, second] = [1, 5].map(|threads| {
            let mut job = job(2 << 20, threads, 0);
            job.tuning.hops_from = Some(1);
            let found = nearest(&job, left, right, 10, query);
            let plan = plan_of(&job);
            assert!(went_by_links(&job) && !plan.contains(" 0 hops"), "{plan}");
            found
        });
        assert!(first == second);
        assert_true(&first, left, right, query.metric);
        assert!(first.iter().all(|list| list.len() == 10));
        assert!(recall(&first, &truth(left, right, 10, query)) >= 0.95);
    }
}

#[test]
fn parts_that_come_in_waves_keep_the_recall_in_less_temporary_space() {
    let rows = scattered(3, 9000);
    let query = query(Metric::L2, f64::INFINITY, 0.9);
    let truth = truth(&rows, None, 10, query);
    let run = |threads, free_temp_bytes| {
        let mut job = job(1300 << 10, threads, 0);
        job.tuning.free_temp_bytes = free_temp_bytes;
        job.tuning.regroup = Some(true);
        let peak = watch_temp_files(&mut job);
        let found = nearest(&job, &rows, None, 10, query);
        assert!(went_by_links(&job) && recall(&found, &truth) >= 0.9);
        assert_true(&found, &rows, None, query.metric);
        (found, peak())
    };
    let (_, at_once) = run(2, None);
    let (found, in_waves) = run(1, Some(0));
    assert!(in_waves < at_once, "{in_waves} and {at_once}");
    assert!(found == run(3, Some(0)).0);
}

#[test]
fn threads_and_spare_memory_change_no_answer() {
    let rows = uniform(8, 9000, DIMENSIONS);
    for budget in BUDGETS {
        let [first, second] = [(1, 0), (7, budget / 3)].map(|(threads, spare)| {
            let mut job = job(budget, threads, 0);
            job.memory.spare = spare;
            let found = nearest(
                &job,
                &rows,
                None,
                8,
                query(Metric::Cosine, f64::INFINITY, 0.95),
            );
            assert!(went_by_links(&job));
            found
        });
        assert!(first == second);
    }
}
