//! Pairs of rows, and what takes them.

use super::Bucket;
use crate::engine::job::Result;

/// Matching rows of two buckets.
#[derive(Clone, Default)]
pub struct Pairs {
    pub left: Vec<u32>,
    pub right: Vec<u32>,
    /// Meaningless unless the join asks for distances.
    pub distances: Vec<f64>,
    /// Only a nearest join has them.
    pub ranks: Vec<i64>,
}

impl Pairs {
    /// Each left row with the right row of the same number.
    pub(super) fn row_by_row(distances: Vec<f64>) -> Self {
        let rows = Vec::from_iter(0..distances.len() as u32);
        Self {
            left: rows.clone(),
            right: rows,
            distances,
            ranks: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.left.len()
    }

    pub fn resize(&mut self, len: usize) {
        self.left.resize(len, 0);
        self.right.resize(len, 0);
        self.distances.resize(len, 0.0);
        self.ranks.truncate(len);
    }

    #[inline(always)]
    pub fn push(&mut self, left: u32, right: u32, distance: f64) {
        self.left.push(left);
        self.right.push(right);
        self.distances.push(distance);
    }

    #[inline(always)]
    pub(super) fn set(&mut self, at: usize, left: u32, right: u32, distance: f64) {
        self.left[at] = left;
        self.right[at] = right;
        self.distances[at] = distance;
    }

    /// Drops the pairs from `first` on that are beyond the threshold.
    /// It has no branch, since a branch would wait for each distance to be computed.
    #[inline(always)]
    pub(super) fn keep_within(&mut self, first: usize, threshold: f64) {
        let mut len = first;
        for at in first..self.len() {
            self.set(len, self.left[at], self.right[at], self.distances[at]);
            len += usize::from(self.distances[len] <= threshold);
        }
        self.resize(len);
    }

    /// Keeps the pairs that `verdicts` selects.
    pub(super) fn retain(&mut self, verdicts: impl Iterator<Item = bool>) {
        assert!(
            self.ranks.is_empty(),
            "ranks would no longer fit their pairs"
        );
        let mut len = 0;
        for (at, is_kept) in verdicts.enumerate() {
            self.set(len, self.left[at], self.right[at], self.distances[at]);
            len += usize::from(is_kept);
        }
        self.resize(len);
    }

    /// Exchanges the left rows and the right ones.
    pub(super) fn mirror(&mut self) {
        std::mem::swap(&mut self.left, &mut self.right);
    }
}

/// Takes the pairs that one thread finds.
pub trait Collector: Send {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()>;

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

/// Makes a collector for each thread. It is not generic, so that each join is compiled once.
pub type Collectors<'a> = &'a (dyn Fn() -> Box<dyn Collector + 'a> + Sync);

impl Collector for Box<dyn Collector + '_> {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        self.as_mut().collect(left, right, pairs)
    }

    fn finish(&mut self) -> Result<()> {
        self.as_mut().finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_later_pairs_are_held_to_the_threshold() {
        let mut pairs = Pairs::row_by_row(vec![9.0, 1.0, 2.5, f64::NAN, 2.0]);
        pairs.keep_within(1, 2.0);
        assert_eq!(pairs.left, [0, 1, 4]);
        assert_eq!(pairs.distances, [9.0, 1.0, 2.0]);
    }
}
