//! What counts as a match.

use crate::engine::execute::{Goal, Join, Side};
use crate::engine::orchestrate::Recall;
use crate::engine::vector::Metric;

/// What counts as a match, and how many matches must be found.
#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub threshold: f64,
    pub recall: Recall,
    pub metric: Metric,
}

impl Query {
    /// The join of one side with itself, or of two.
    pub(super) fn join<'a>(&self, sides: &'a [Side<'a>], distances: bool) -> Join<'a> {
        Join {
            left: &sides[0],
            right: sides.get(1),
            space: sides[0].store.layout.space.with_metric(self.metric),
            goal: Goal {
                distances,
                ..Goal::within(self.threshold, self.recall)
            },
            admits: None,
        }
    }
}
