//! The join by leaves, against brute force.

use rand::prelude::*;

use super::sketches::{assert_promise_by, embeddings, plant_copies};
use super::support::*;
use crate::engine::*;

fn job(budget: usize, threads: usize, seed: u64) -> Job {
    let mut job = Job::for_test(budget, threads);
    (job.seed, job.tuning.path) = (seed, Some(Path::Leaves));
    job
}

fn assert_promise(left: &Rows, right: Option<&Rows>, metric: Metric, threshold: f64, recall: f64) {
    let query = query(metric, threshold, recall);
    assert_promise_by(Path::Leaves, left, right, query);
}

/// Moves each of the first `count` rows to lie `apart` from the row that comes `count` later.
pub fn plant_pairs(rows: &mut Rows, count: usize, apart: f64) {
    let origin = vec![0.0; rows[0].len()];
    for (at, step) in uniform(9, count, origin.len()).iter().enumerate() {
        let scale = apart / distance(Metric::L2, step, &origin);
        rows[at] = rows[at + count]
            .iter()
            .zip(step)
            .map(|(value, step)| value + scale * step)
            .collect();
    }
}

#[test]
fn the_promise_holds_where_pairs_are_rare() {
    let mut rows = embeddings(1, 5000);
    plant_copies(&mut rows, 30);
    assert_promise(&rows, None, Metric::SquaredL2, 480.0, 0.95);
}

#[test]
fn the_promise_holds_where_all_pairs_lie_just_inside_the_threshold() {
    let mut rows = uniform(2, 5000, 200);
    plant_pairs(&mut rows, 2000, 4.99);
    assert_promise(&rows, None, Metric::L2, 5.0, 0.9);
    let (left, right) = (rows[..2200].to_vec(), rows[2200..].to_vec());
    assert_promise(&right, Some(&left), Metric::L2, 5.0, 0.9);
}

#[test]
fn the_promise_holds_with_clumps_of_copies_in_any_order() {
    let mut rows = embeddings(3, 4000);
    plant_copies(&mut rows, 300);
    for (clump, size) in [(0, 150), (300, 150), (7, 20)] {
        rows.extend(vec![rows[clump].clone(); size]);
    }
    rows.sort_by(|x, y| x[0].total_cmp(&y[0]));
    assert_promise(&rows, None, Metric::Cosine, 0.08, 0.95);
}

#[test]
fn the_promise_holds_where_partial_rows_show_the_pair_recall() {
    const PAIRS: usize = 8000;
    let mut rows = uniform(6, 24_000, 192);
    plant_pairs(&mut rows, PAIRS, 4.99);
    let data = Data::of(&rows);
    let run = |seed, partial_rows_from| {
        let mut job = job(64 << 20, 2, seed);
        job.tuning.partial_rows_from = partial_rows_from;
        let found = try_join(&job, &[&data], query(Metric::L2, 5.0, 0.9), true).unwrap();
        // Any two other rows lie about 11 apart.
        assert!(found.keys().all(|&(x, y)| x < PAIRS && y == x + PAIRS));
        let recall = found.len() as f64 / PAIRS as f64;
        (recall, job.stats.plans().recalls.unwrap().of_pairs)
    };
    for seed in 0..8 {
        let (recall, expected) = run(seed, Some(0));
        assert!(
            recall >= 0.9 && (recall - expected).abs() < 0.03,
            "{recall}, {expected}"
        );
    }
    assert_ne!(run(0, Some(0)).1, run(0, None).1);
}

#[test]
fn threads_kernels_and_signs_on_disk_change_no_pair() {
    let mut rows = uniform(4, 30_000, 192);
    plant_pairs(&mut rows, 5000, 3.9);
    let data = Data::of(&rows);
    let run = |mut job: Job, kernel: Kernel| {
        job.memory.plan_for(2 << 20);
        job.tuning.kernel = Some(kernel.name().into());
        let found = try_join(&job, &[&data], query(Metric::L2, 4.0, 0.9), true).unwrap();
        assert_eq!(
            job.stats.plans().path(),
            Some(Path::Leaves),
            "{}",
            plan_of(&job)
        );
        (found, job.stats.bytes_written.get())
    };
    // The signs take 2.1 MB.
    let (expected, written) = run(job(256 << 20, 5, 0), Kernel::select(None));
    assert!(
        written == 0 && (4500..5000).contains(&expected.len()),
        "{}",
        expected.len()
    );
    for (threads, kernel) in (1..).zip(Kernel::available()) {
        assert!(
            run(job(2 << 20, threads, 0), kernel).0 == expected,
            "{}",
            kernel.name()
        );
    }
}

#[test]
fn rows_at_the_middle_huge_rows_and_a_threshold_of_zero_lose_no_copy() {
    let mut random = StdRng::seed_from_u64(5);
    let mut rows = uniform(5, 3000, 256);
    for at in 0..40 {
        let scale = [0.0, 1e-25, 1.0, 1e25][at % 4];
        rows[at] = (0..256).map(|_| scale * noise(&mut random)).collect();
        rows[2999 - at] = rows[at].clone();
    }
    let job = job(32 << 20, 2, 0);
    let found = join(&job, &rows, None, query(Metric::L2, 0.0, 0.9), true);
    assert_eq!(
        job.stats.plans().path(),
        Some(Path::Leaves),
        "{}",
        plan_of(&job)
    );
    assert!(found == brute_force(&rows, None, Metric::L2, 0.0));
}
