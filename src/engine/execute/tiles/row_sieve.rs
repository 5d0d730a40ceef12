//! The row sieve: the rows of a bucket that lie near enough to the plane between two centres.

use super::plane::Plane;
use crate::engine::execute::Bucket;
use crate::engine::kernel::Picks;
use crate::engine::vector::Threshold;

/// Rows are sorted only as far as this many steps of the staircase need.
pub(super) const STEPS: usize = 32;

#[derive(Clone, Copy, Default)]
pub(super) struct SievedRow {
    pub row: u32,
    step: u32,
    pub key: f32,
    pub doubt: f32,
}

/// The rows of one bucket that can reach across a plane, nearest to it first.
#[derive(Default)]
pub(super) struct Sieved {
    /// The key of each of the bucket's rows.
    keys: Vec<f32>,
    unsorted: Vec<u32>,
    pub rows: Vec<SievedRow>,
    pub picks: Picks,
    /// The number of rows up to and including each step.
    pub ends: [u32; STEPS],
}

impl Sieved {
    /// Computes all rows' keys, and returns the least.
    #[inline(always)]
    pub fn measure(&mut self, bucket: &Bucket, plane: &Plane, products: &[f32]) -> f32 {
        self.keys.resize(bucket.len(), 0.0);
        // With the bits of negative floats inverted, floats are ordered like integers, whose minimum vectorises.
        let ordered = |bits: i32| bits ^ ((bits >> 31) & i32::MAX);
        let mut least = i32::MAX;
        for ((key, &product), &error) in self
            .keys
            .iter_mut()
            .zip(products)
            .zip(bucket.codes.errors())
        {
            *key = plane.key(product, error);
            least = least.min(ordered(key.to_bits() as i32));
        }
        f32::from_bits(ordered(least) as u32)
    }

    /// Keeps the rows that can reach the other side's nearest row, and sorts them by counting.
    #[inline(always)]
    pub fn sort(&mut self, [least, other_least]: [f32; 2], limit: f32, steps_per_key: f32) {
        self.unsorted.resize(self.keys.len() + 1, 0);
        let mut len = 0;
        for (row, key) in self.keys.iter().enumerate() {
            self.unsorted[len] = row as u32;
            len += usize::from(key + other_least <= limit);
        }
        let step = |key: f32| (((key - least) * steps_per_key) as u32).min(STEPS as u32 - 1);
        self.ends = [0; STEPS];
        for &row in &self.unsorted[..len] {
            self.ends[step(self.keys[row as usize]) as usize] += 1;
        }
        let mut total = 0;
        for end in &mut self.ends {
            total += std::mem::replace(end, total);
        }
        self.rows.resize(len, SievedRow::default());
        for &row in &self.unsorted[..len] {
            let key = self.keys[row as usize];
            let end = &mut self.ends[step(key) as usize];
            self.rows[*end as usize] = SievedRow {
                row,
                step: step(key),
                key,
                doubt: 0.0,
            };
            *end += 1;
        }
    }

    #[inline(always)]
    pub fn pick(
        &mut self,
        bucket: &Bucket,
        plane: &Plane,
        products: &[f32],
        radius: f32,
        threshold: &Threshold,
    ) {
        self.picks.reset(self.rows.len());
        let shared = (!threshold.metric.is_product()).then(|| threshold.allowance(0.0));
        for (at, sieved) in self.rows.iter_mut().enumerate() {
            let row = sieved.row as usize;
            let codes = &bucket.codes;
            let allowance = shared.unwrap_or_else(|| threshold.allowance(bucket.norm(row)));
            let bounds = plane.bounds(
                products[row],
                codes.square(row),
                codes.errors()[row],
                radius,
                allowance,
            );
            codes.pick_at(&mut self.picks, at, row, bounds.term);
            sieved.doubt = bounds.doubt;
        }
    }

    pub fn step_at(&self, at: usize) -> usize {
        self.rows[at].step as usize
    }
}
