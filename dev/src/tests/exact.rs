//! Joins at recall 1, against brute force.

use rand::prelude::*;

use super::support::*;
use crate::engine::*;

/// Bends rows into one of the shapes that defeat careless arithmetic.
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
fn recall_1_equals_brute_force_for_every_kernel_metric_and_schedule() {
    let mut random = StdRng::seed_from_u64(7);
    let (mut evicting, mut round) = (0, 0);
    for metric in METRICS {
        for shape in 0..7 {
            let dimensions = [2, 17, 40, 70][(shape + metric as usize) % 4];
            let mut left = clumps(&mut random, 3000, dimensions, 1.5);
            distort(&mut left, shape);
            // Stores of two different units are never joined without bucketing one again.
            let right = (shape < 4 && random.random_bool(0.4)).then(|| left.split_off(1800));
            let threshold = threshold_at_share(
                &mut random,
                &left,
                right.as_ref().unwrap_or(&left),
                metric,
                0.004,
            );
            let expected = brute_force(&left, right.as_ref(), metric, threshold);
            assert!(!expected.is_empty());
            for kernel in Kernel::available() {
                for schedule in [ScheduleKind::Blocked, ScheduleKind::Reordered] {
                    round += 1;
                    let mut job = Job::for_test(600 << 10, 1 + round % 2);
                    let eviction = if round % 5 == 0 {
                        Eviction::Lru
                    } else {
                        Eviction::Belady
                    };
                    job.tuning = Tuning {
                        kernel: Some(kernel.name().into()),
                        schedule: Some(schedule),
                        eviction,
                        rows_per_cell: Some(60),
                        prefix: (round % 7 < 2).then_some(16),
                        ..Tuning::default()
                    };
                    let (case, distances) = (query(metric, threshold, 1.0), round % 3 > 0);
                    let found = join(&job, &left, right.as_ref(), case, distances);
                    assert!(
                        found.keys().eq(expected.keys()),
                        "{case:?}, shape {shape}, {:?}: {} pairs for {}",
                        job.tuning,
                        found.len(),
                        expected.len()
                    );
                    let close = |(found, expected): (&f64, &f64)| {
                        (found - expected).abs()
                            <= 1e-9 * expected.abs()
                                + if metric == Metric::Cosine { 1e-14 } else { 0.0 }
                    };
                    assert!(
                        !distances || found.values().zip(expected.values()).all(close),
                        "{case:?}, shape {shape}"
                    );
                    evicting += usize::from(job.stats.cache_misses.get() > job.stats.buckets.get());
                }
            }
        }
    }
    assert!(
        evicting > round / 3,
        "only {evicting} of {round} rounds had to evict"
    );
}
