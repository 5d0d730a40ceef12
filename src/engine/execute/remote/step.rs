//! What one process is asked to do for a join.

use serde::{Deserialize, Serialize};

use super::groups::GroupShare;
use super::rows::Rows;
use crate::engine::execute::bits;
use crate::engine::execute::edge::Method;
use crate::engine::execute::nearest::Reach;
use crate::engine::execute::plan::Searched;
use crate::engine::execute::sketched::Scan;
use crate::engine::execute::{Orientation, OutputColumn, Ranking};
use crate::engine::orchestrate::Recall;
use crate::engine::store::StoreAddress;
use crate::engine::vector::Metric;

#[derive(Serialize, Deserialize)]
pub struct Step {
    pub call: Call,
    pub(in super::super) parts: Vec<Part>,
}

/// What all steps of a join have in common.
#[derive(Clone, Serialize, Deserialize)]
pub struct Call {
    /// Each of these three has one item for each side, or one for both.
    pub(in super::super) stores: Vec<StoreAddress>,
    pub(in super::super) attributes: Vec<Vec<usize>>,
    pub(in super::super) keys: Vec<Vec<usize>>,
    pub(in super::super) metric: Metric,
    pub(in super::super) threshold: f64,
    pub(in super::super) recall: Recall,
    pub(in super::super) distances: bool,
    pub(in super::super) only_left_rows: bool,
    pub(in super::super) ranking: Option<Ranking>,
    /// The client's, so that it alone decides which pairs are found.
    pub(in super::super) budget: usize,
    pub columns: Vec<OutputColumn>,
    pub(in super::super) orientation: Orientation,
}

#[derive(Serialize, Deserialize)]
pub(in super::super) struct Part {
    /// One for a self-join of these rows, else two.
    pub sides: Vec<Rows>,
    pub action: Action,
}

/// The parts of one step, and their predicted cost in no particular unit.
pub(super) type Share = (f64, Vec<Part>);

/// The first few emit pairs, and the others one message.
#[derive(Clone, Serialize, Deserialize)]
pub(in super::super) enum Action {
    /// As one process would do it, for all groups or for some.
    Whole(Option<GroupShare>),
    /// These pairs of cells, or all.
    Tiles(Option<Vec<(u32, u32)>>, Method),
    /// See [`Scan::run_share`].
    Sketches {
        scan: Scan,
        first_row: Option<u32>,
    },
    Bits(bits::Plan),
    Nearest(Reach),
    PairWithItself,

    Survey {
        number: usize,
        count: usize,
    },
    PlanTiles {
        shares: usize,
        searched: Vec<Searched>,
    },
    PlanSketches {
        shares: usize,
    },
    PlanBits,
    PlanNearest,
    FindCopies,
    FindClumps,
}
