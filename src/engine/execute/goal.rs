//! The first step of a join: what it is to keep.

use serde::{Deserialize, Serialize};

use crate::engine::orchestrate::Recall;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Goal {
    /// No pair is kept that lies farther apart. In a nearest join it may be infinite.
    pub threshold: f64,
    /// If there is one, each left row keeps only its nearest right rows. Its radius then shrinks as they are found.
    pub ranking: Option<Ranking>,
    pub recall: Recall,
    /// Whether the pairs need their distances. If not, a pair that the codes prove to match needs no recheck.
    pub distances: bool,
    /// Whether the recall of the right side's rows is of no interest, since the answer has none of them.
    pub only_left_rows: bool,
}

/// What makes a join a nearest join.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ranking {
    pub k: usize,
    /// Whether the sides are of one source, and a row is not its own neighbour.
    pub skips_itself: bool,
    /// Whether the answer has the right rows' vectors.
    pub gives_vectors: bool,
}

impl Goal {
    /// The pairs within `threshold`, with their distances.
    pub fn within(threshold: f64, recall: Recall) -> Self {
        Self {
            threshold,
            ranking: None,
            recall,
            distances: true,
            only_left_rows: false,
        }
    }
}
