//! The candidates of one sampled row, of which a few are checked against the stored values and stand for all.

use serde::{Deserialize, Serialize};

use crate::engine::job::mix;

/// The most candidates of one row that are checked.
const MOST_CHECKED: usize = 32;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Checked<Note> {
    count: usize,
    /// Those with the least hashes: each hash, row and note. So the choice does not depend on their order.
    some: Vec<(u64, u32, Note)>,
}

impl<Note: Copy + Ord> Checked<Note> {
    /// `own` is the number of the sampled row.
    pub fn add(&mut self, own: usize, row: u32, note: Note) {
        self.count += 1;
        self.some
            .push((mix((own as u64) << 32 | u64::from(row)), row, note));
        if self.some.len() >= 2 * MOST_CHECKED {
            self.keep(MOST_CHECKED);
        }
    }

    fn keep(&mut self, count: usize) {
        self.some.sort_unstable();
        self.some.truncate(count);
    }

    /// Settles which are checked, once all have been added.
    pub fn choose(&mut self) {
        self.keep((2 * self.count.isqrt()).clamp(4, MOST_CHECKED));
    }

    pub fn chosen(&self) -> impl Iterator<Item = (usize, Note)> {
        self.some.iter().map(|&(_, row, note)| (row as usize, note))
    }

    /// The candidates that each chosen one stands for.
    pub fn weight(&self) -> f64 {
        self.count as f64 / self.some.len() as f64
    }
}
