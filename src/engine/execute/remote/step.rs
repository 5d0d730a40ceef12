//! What one process is asked to do for a join.

use serde::{Deserialize, Serialize};

use super::groups::GroupShare;
use super::rows::Rows;
use crate::engine::execute::leaves::{Fallback, OnRows, OnSigns};
use crate::engine::execute::plan::Plan;
use crate::engine::execute::tiles::Tallies;
use crate::engine::execute::{Goal, Orientation, OutputColumn};
use crate::engine::store::{Place, StoreAddress};
use crate::engine::vector::Metric;

#[derive(Serialize, Deserialize)]
pub struct Step {
    pub call: Call,
    pub(in super::super) task: Task,
}

#[derive(Serialize, Deserialize)]
pub(in super::super) enum Task {
    OnRows(Vec<Part>),
    /// It loads no store. The place is that of all its shipments.
    OnSigns(Place, OnSigns),
}

/// What all steps of a join have in common.
#[derive(Clone, Serialize, Deserialize)]
pub struct Call {
    /// A random number that no other join has.
    pub(in super::super) id: u64,
    /// Each of these three has one item for each side, or one for both.
    pub(in super::super) stores: Vec<StoreAddress>,
    pub(in super::super) attributes: Vec<Vec<usize>>,
    pub(in super::super) keys: Vec<Vec<usize>>,
    pub(in super::super) metric: Metric,
    pub(in super::super) goal: Goal,
    /// The client's budget. Every executor plans with it, so that all find the same pairs.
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

/// The task of one step, and its predicted cost. Costs are compared only among the steps that are handed out together.
pub(super) type Share = (f64, Task);

/// The first four emit pairs, and the others messages unless they say otherwise.
#[derive(Clone, Serialize, Deserialize)]
pub(in super::super) enum Action {
    /// Plans and runs the join as one process would, for all groups or for some.
    Whole(Option<GroupShare>),
    /// The same for the pairs that differ in these attributes.
    Across(Vec<Vec<usize>>),
    Run(Plan),
    PairWithItself,

    /// Does the part with this `number`, of `count`, of the survey for tiles.
    Survey {
        number: usize,
        count: usize,
    },
    /// Plans the join, and replies with a message for each share. With `tallies` it goes by tiles.
    /// Without them it goes by another method, or has no shares if the tiles are cheapest.
    Plan {
        shares: usize,
        workers: usize,
        /// It is there if an exchange has ruled the leaves out.
        fallback: Option<Fallback>,
        tallies: Option<Vec<Tallies>>,
    },
    /// A stage of an exchange. The place is that of all its shipments.
    Leaves(Place, OnRows),
    FindCopies,
    FindClumps,
}

impl Action {
    /// Whether it may use what an earlier step has kept. It then counts that, or drops it before it needs much memory.
    pub fn uses_kept(&self) -> bool {
        matches!(
            self,
            Self::Run(Plan::Tiles(_) | Plan::Sketches(_))
                | Self::Survey { .. }
                | Self::Plan {
                    tallies: Some(_),
                    ..
                }
        )
    }
}
