//! Joins of packed bits, against a count of each pair's bits one by one.

use std::sync::Arc;

use arrow::array::{ArrayRef, FixedSizeBinaryArray, Int64Array, RecordBatch};
use rand::prelude::*;

use super::support::*;
use crate::engine::*;

type Bytes = Vec<Vec<u8>>;

pub fn data(rows: &[Vec<u8>]) -> Data {
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..rows.len() as i64));
    let bits = Arc::new(FixedSizeBinaryArray::try_from_iter(rows.iter()).unwrap());
    Data::for_metric(
        RecordBatch::try_from_iter([("id", ids), ("v", bits)]).unwrap(),
        Metric::Hamming,
    )
}

/// Random rows, of which every third is an earlier one with up to `most` bits flipped.
fn planted(random: &mut StdRng, rows: usize, bytes: usize, most: usize) -> Bytes {
    let mut all: Bytes = Vec::new();
    for at in 0..rows {
        let near = all.choose(random).filter(|_| at % 3 == 2).cloned();
        let mut row = near.unwrap_or_else(|| (0..bytes).map(|_| random.random()).collect());
        for _ in 0..random.random_range(0..=most) {
            row[random.random_range(0..bytes)] ^= 1 << random.random_range(0..8);
        }
        all.push(row);
    }
    all
}

fn reference(left: &[Vec<u8>], right: Option<&[Vec<u8>]>, threshold: u32) -> Found {
    let (others, mut found) = (right.unwrap_or(left), Found::new());
    for (i, x) in left.iter().enumerate() {
        for (j, y) in others
            .iter()
            .enumerate()
            .skip(if right.is_some() { 0 } else { i + 1 })
        {
            let within = |sum: u32, (x, y): (&u8, &u8)| {
                Some(sum + (x ^ y).count_ones()).filter(|&sum| sum <= threshold)
            };
            found.extend(
                x.iter()
                    .zip(y)
                    .try_fold(0, within)
                    .map(|distance| ((i, j), distance.into())),
            );
        }
    }
    found
}

#[test]
fn exact_joins_find_every_tie_at_the_threshold() {
    let mut random = StdRng::seed_from_u64(1);
    for (rows, bytes, threshold) in [
        (300, 1, 2),
        (6000, 8, 0),
        (6000, 8, 4),
        (5000, 3, 1),
        (4000, 33, 9),
        (700, 96, 370),
    ] {
        let mut all = planted(&mut random, rows, bytes, threshold as usize + 2);
        // A blank that repeats, and a part that is constant.
        all.iter_mut().step_by(4).for_each(|row| row.fill(0));
        all.iter_mut()
            .filter(|_| bytes > 3)
            .for_each(|row| row[..2].fill(7));
        let (left, right) = all.split_at(rows / 2);
        let (job, query) = (
            Job::for_test(16 << 20, 3),
            query(Metric::Hamming, f64::from(threshold) + 0.5, 1.0),
        );
        assert!(
            try_join(&job, &[&data(&all)], query, true).unwrap()
                == reference(&all, None, threshold),
            "{bytes}"
        );
        assert!(
            try_join(&job, &[&data(left), &data(right)], query, true).unwrap()
                == reference(left, Some(right), threshold)
        );
    }
}

#[test]
fn rows_far_beyond_the_limit_give_the_same_pairs_within_it() {
    let mut random = StdRng::seed_from_u64(2);
    for rows in [40_000, 400_000] {
        let all = planted(&mut random, rows, 8, 4);
        let (small, query) = (Job::for_test(2 << 20, 2), query(Metric::Hamming, 3.0, 1.0));
        let found = try_join(&small, &[&data(&all)], query, true).unwrap();
        assert!(
            found == try_join(&Job::for_test(200 << 20, 2), &[&data(&all)], query, true).unwrap()
        );
        assert!(
            found
                .range(..(50, 0))
                .map(|(&pair, &it)| (pair, it))
                .eq(reference(&all[..50], Some(&all), 3)
                    .into_iter()
                    .filter(|((i, j), _)| i < j))
        );
        assert!(
            small.stats.peak_memory.get() <= 2 << 20,
            "{}",
            small.stats.peak_memory.get()
        );
        assert!(small.stats.distance_computations.get() < (rows * rows / 1000) as u64);
    }
}

#[test]
fn a_huge_budget_gives_the_same_pairs() {
    let all = planted(&mut StdRng::seed_from_u64(5), 500, 8, 4);
    let found = try_join(
        &Job::for_test(1 << 40, 2),
        &[&data(&all)],
        query(Metric::Hamming, 3.0, 1.0),
        true,
    )
    .unwrap();
    assert!(found == reference(&all, None, 3));
}

#[test]
fn random_masks_keep_the_recall_of_long_rows() {
    let all = planted(&mut StdRng::seed_from_u64(3), 30_000, 64, 60);
    let (data, exact) = (data(&all), Job::for_test(64 << 20, 2));
    let truth = try_join(&exact, &[&data], query(Metric::Hamming, 50.0, 1.0), true).unwrap();
    for seed in 0..5 {
        let mut job = Job::for_test(64 << 20, 2);
        job.seed = seed;
        let found = try_join(&job, &[&data], query(Metric::Hamming, 50.0, 0.9), true).unwrap();
        let (pairs, rows) = recalls(&found, &truth, true);
        assert!(
            found
                .iter()
                .all(|(pair, distance)| truth.get(pair) == Some(distance))
        );
        assert!(
            pairs.min(rows) >= 0.9 && pairs < 1.0,
            "{pairs} and {rows} of {}",
            truth.len()
        );
    }
}

/// Rows in loose clumps, as the signs of embeddings are: any two of a clump differ in about a fifth of their bits.
pub fn signs(random: &mut StdRng, rows: usize, bytes: usize) -> Bytes {
    let mut sparse = |ands: usize| (0..ands).fold(u8::MAX, |byte, _| byte & random.random::<u8>());
    let middles =
        Vec::from_iter((0..rows / 40).map(|_| Vec::from_iter((0..bytes).map(|_| sparse(1)))));
    (0..rows)
        .map(|at| {
            middles[at % middles.len()]
                .iter()
                .map(|byte| byte ^ sparse(3))
                .collect()
        })
        .collect()
}

#[test]
fn leaves_keep_the_recall_of_embeddings_at_a_wide_radius() {
    let mut all = signs(&mut StdRng::seed_from_u64(4), 40_000, 41);
    all.iter_mut().step_by(400).for_each(|row| row.fill(0));
    let (whole, left, right) = (data(&all), data(&all[..22_000]), data(&all[22_000..]));
    for sides in [&[&whole][..], &[&left, &right]] {
        let truth = try_join(
            &Job::for_test(64 << 20, 2),
            sides,
            query(Metric::Hamming, 68.0, 1.0),
            true,
        )
        .unwrap();
        let approximate = |seed: u64, threads: usize| {
            let mut job = Job::for_test(4 << 20, threads);
            (job.seed, job.tuning.path) = (seed, Some(Path::Leaves));
            let found = try_join(&job, sides, query(Metric::Hamming, 68.0, 0.9), true).unwrap();
            assert!(plan_of(&job).starts_with("leaves"), "{}", plan_of(&job));
            assert!(
                job.stats.peak_memory.get() <= 4 << 20,
                "{}",
                job.stats.peak_memory.get()
            );
            found
        };
        for found in (0..3).map(|seed| approximate(seed, 2)) {
            let (pairs, rows) = recalls(&found, &truth, sides.len() == 1);
            assert!(
                found
                    .iter()
                    .all(|(pair, distance)| truth.get(pair) == Some(distance))
            );
            assert!(
                pairs.min(rows) >= 0.9 && pairs < 1.0,
                "{pairs} and {rows} of {}",
                truth.len()
            );
        }
        assert!(approximate(0, 1) == approximate(0, 2));
    }
}
