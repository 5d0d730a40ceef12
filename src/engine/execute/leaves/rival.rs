//! The method that leaves must beat, and that does the join if they do not.

use serde::{Deserialize, Serialize};

use crate::engine::execute::Join;
use crate::engine::execute::bits::{Masks, cheapest_masks};
use crate::engine::execute::method::Reasons;
use crate::engine::execute::sketched::cost_by_cells;
use crate::engine::job::{Job, Path, Phase, Result};
use crate::engine::orchestrate::Nanos;

/// The cheapest other way to join.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Rival {
    Masks(Nanos),
    /// Sketches or tiles, whose cost depends on what the signs show.
    Cells,
}

/// What planning goes on with once leaves are ruled out.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Fallback {
    /// The cheapest masks, if the join is of bits.
    pub(in super::super) masks: Option<Masks>,
    pub(in super::super) reasons: Reasons,
}

/// Whether the user has asked for leaves, whatever they cost.
pub(super) fn is_forced(job: &Job) -> bool {
    job.tuning.path == Some(Path::Leaves)
}

impl Rival {
    /// For a join of bits, this samples rows to choose the masks.
    pub fn of(job: &Job, join: &Join) -> Result<(Self, Fallback)> {
        let mut fallback = Fallback::default();
        if !join.space.metric.counts_bits() {
            return Ok((Self::Cells, fallback));
        }
        job.begin(Phase::Calibrate, 0);
        let (masks, cost) = cheapest_masks(job, join)?;
        fallback.masks = Some(masks);
        fallback.reasons.cost("masks", cost);
        Ok((Self::Masks(cost), fallback))
    }

    /// Its cost if the usual row has so many `neighbours`.
    pub(super) fn cost(self, job: &Job, join: &Join, neighbours: f64) -> Nanos {
        match self {
            _ if is_forced(job) => Nanos(f64::MAX),
            Self::Masks(cost) => cost,
            Self::Cells => cost_by_cells(job, join, neighbours),
        }
    }
}
