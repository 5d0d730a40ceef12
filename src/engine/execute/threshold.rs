//! Estimates the threshold at which rows have some number of neighbours on average.
//!
//! That is a low quantile of the distances of all pairs, and a sample of the rows has the same one.
//! The sample's closest pairs come from self-joins of ever larger parts of it. Each part holds the
//! one before, whose closest pairs give it a threshold that is wide enough.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;

use super::{Bucket, Collector, Goal, Join, Pairs, Side};
use crate::engine::job::{Job, Mutex, Result, mix};
use crate::engine::orchestrate::Recall;
use crate::engine::store::{RowFilter, Store};
use crate::engine::vector::Metric;

/// The sample is to hold this many pairs within the threshold, at least and at most.
const PAIRS: [f64; 2] = [2_000.0, 50_000.0];
/// Within that range it has this many rows, so that it meets the small clumps that can own most pairs.
const ROWS: f64 = 20_000.0;
/// A part this small is joined with no threshold.
const FIRST_PART_ROWS: f64 = 1_000.0;
const GROWTH: f64 = 4.0;
const RECALL: f64 = 0.95;

/// The share of `rows` rows to sample.
pub fn sample_share(rows: usize, neighbours: f64) -> f64 {
    let rows = rows.max(1) as f64;
    let [least, most] = PAIRS.map(|pairs| (2.0 * pairs * rows / neighbours.min(rows)).sqrt());
    (ROWS.clamp(least, most) / rows).min(1.0)
}

/// Passes about `share` of the rows, and among them all that a smaller share passes.
pub fn sample_filter(job: &Job, share: f64) -> RowFilter {
    let salt = job.hash(u64::MAX / 3);
    let limit = (share * u64::MAX as f64) as u64;
    let test = move |rowids: &ScalarBuffer<i64>, _: &[ArrayRef]| {
        Ok(rowids
            .iter()
            .map(|&rowid| mix(rowid as u64 ^ salt) <= limit)
            .collect())
    };
    RowFilter {
        columns: Vec::new(),
        needs_rowids: true,
        test: Arc::new(test),
    }
}

/// `store` holds at least the rows that [`sample_filter`] passes at `share`. `None` if they make no pair.
pub fn estimate_threshold(
    job: &Job,
    store: &Store,
    metric: Metric,
    neighbours: f64,
    share: f64,
) -> Result<Option<f64>> {
    let part = |share: f64| {
        Side::new(
            job,
            store,
            Vec::new(),
            Some(&sample_filter(job, share)),
            store.element(),
        )
    };
    let whole = part(share)?;
    let sampled = whole.rows() as f64;
    if sampled < 2.0 {
        return Ok(None);
    }
    let quantile = (neighbours / (sampled / share - 1.0)).min(1.0);
    let wanted = ((quantile * sampled * (sampled - 1.0) / 2.0).round() as usize).max(1);
    let _held = job.memory.hold(2 * wanted * size_of::<f64>());
    let mut threshold = f64::MAX;
    let recall = Recall::new(RECALL).unwrap_or(Recall::EXACT);
    for step in (0..=(sampled / FIRST_PART_ROWS).log(GROWTH).ceil().max(0.0) as i32).rev() {
        let smaller = (step > 0)
            .then(|| part(share / GROWTH.powi(step)))
            .transpose()?;
        let side = smaller.as_ref().unwrap_or(&whole);
        let space = store.layout.space.with_metric(metric);
        let closest = Closest {
            wanted,
            state: Mutex::new((Vec::new(), threshold)),
        };
        let join = Join {
            left: side,
            right: None,
            space,
            goal: Goal::within(threshold, recall),
            admits: None,
        };
        join.run(job, || &closest)?;
        let (mut distances, _) = closest.state.into_inner();
        if distances.len() >= wanted || step == 0 {
            threshold = keep_least(&mut distances, wanted).unwrap_or(threshold);
        }
        // With so many copies the answer is known, and a larger part would be slow to join.
        if threshold == 0.0 && !metric.is_product() {
            break;
        }
    }
    Ok(Some(threshold).filter(|&threshold| threshold < f64::MAX))
}

/// Keeps the `count` least, and returns the greatest of those.
fn keep_least(distances: &mut Vec<f64>, count: usize) -> Option<f64> {
    let last = count.min(distances.len()).checked_sub(1)?;
    let greatest = *distances.select_nth_unstable_by(last, f64::total_cmp).1;
    distances.truncate(count);
    Some(greatest)
}

struct Closest {
    wanted: usize,
    /// Distances that include the `wanted` least, and a bound on those.
    state: Mutex<(Vec<f64>, f64)>,
}

impl Collector for &Closest {
    fn collect(&mut self, _: &Bucket, _: &Bucket, pairs: &Pairs) -> Result<()> {
        let (distances, bound) = &mut *self.state.lock();
        distances.extend(
            pairs
                .distances
                .iter()
                .filter(|&&distance| distance <= *bound),
        );
        if distances.len() >= 2 * self.wanted {
            *bound = keep_least(distances, self.wanted).unwrap_or(*bound);
        }
        Ok(())
    }
}
