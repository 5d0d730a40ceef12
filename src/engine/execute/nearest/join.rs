//! What is to be searched, and for which rows.

use arrow::buffer::BooleanBuffer;
use serde::{Deserialize, Serialize};

use crate::engine::execute::{Bucket, Join, Pairs, Side};
use crate::engine::job::Result;
use crate::engine::orchestrate::Recall;
use crate::engine::vector::Space;

/// Holding so few left rows against every right row costs less than sorting those into cells.
pub const FEW_ROWS: u64 = 1200;

/// Which of these pairs of a left and a right bucket may be neighbours.
pub type Admits<'a> = &'a (dyn Fn(&Bucket, &Bucket, &Pairs) -> Result<BooleanBuffer> + Sync);

/// For each left row, its nearest right rows.
#[derive(Clone, Copy)]
pub struct Nearest<'a> {
    pub left: &'a Side<'a>,
    pub right: &'a Side<'a>,
    pub space: Space,
    pub k: usize,
    /// Nothing farther is returned. It may be infinite.
    pub threshold: f64,
    pub recall: Recall,
    /// Whether the sides are of one source, and a row is not its own neighbour.
    pub skips_itself: bool,
    pub admits: Option<Admits<'a>>,
    /// Whether the answer has the right rows' vectors.
    pub gives_vectors: bool,
}

/// What makes a join a nearest join. The fields are those of [`Nearest`].
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ranking {
    pub k: usize,
    pub skips_itself: bool,
    pub gives_vectors: bool,
}

impl Ranking {
    pub fn of<'a>(self, join: Join<'a>, admits: Option<Admits<'a>>) -> Nearest<'a> {
        let Self {
            k,
            skips_itself,
            gives_vectors,
        } = self;
        let Join {
            left,
            right,
            space,
            threshold,
            recall,
            ..
        } = join;
        Nearest {
            left,
            right: right.unwrap_or(left),
            space,
            k,
            threshold,
            recall,
            skips_itself,
            admits,
            gives_vectors,
        }
    }
}
