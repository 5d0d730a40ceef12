//! Chooses between masks and cells.
//!
//! The choice decides which pairs are missed. So it depends on the budget, and on neither the CPU nor the spare memory.

use serde::{Deserialize, Serialize};

use super::masks::Masks;
use super::probe::Probes;
use super::{blocks, schemes, survey};
use crate::engine::execute::Join;
use crate::engine::execute::edge::Collectors;
use crate::engine::job::{Job, Path, Phase, Result};

#[derive(Clone, Serialize, Deserialize)]
pub enum Plan {
    Masks(Masks),
    Cells(Probes),
}

impl Plan {
    /// Both sides have rows, and the threshold is not negative.
    pub fn choose(job: &Job, join: &Join) -> Result<Self> {
        job.begin(Phase::Calibrate, 0);
        let (masks, cost) = schemes::cheapest_masks(job, join)?;
        Ok(survey::cheaper_cells(job, join, cost)?.map_or(Self::Masks(masks), Self::Cells))
    }

    pub fn run(&self, job: &Job, join: &Join, collector: Collectors) -> Result<()> {
        *job.stats.path.lock() = Some(Path::Bits);
        match self {
            Self::Masks(masks) => blocks::run(job, join, masks, collector),
            Self::Cells(probes) => probes.run(job, join, collector),
        }
    }
}
