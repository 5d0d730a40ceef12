//! Chooses between masks and cells.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::masks::Masks;
use super::probe::Probes;
use super::{blocks, schemes, survey};
use crate::engine::execute::Join;
use crate::engine::execute::method::{Method, Offer, Reasons};
use crate::engine::execute::pairs::Collectors;
use crate::engine::job::{Job, Path, Phase, Recalls, Result};

#[derive(Clone, Serialize, Deserialize)]
pub enum BitMethod {
    Masks(Masks),
    Cells(Probes),
}

pub fn offer(job: &Job, join: &Join, reasons: &mut Reasons) -> Result<Offer<BitMethod>> {
    job.begin(Phase::Calibrate, 0);
    let (masks, cost) = schemes::cheapest_masks(job, join)?;
    reasons.cost("masks", cost);
    let (recalls, method) = match survey::cheaper_cells(job, join, cost, reasons)? {
        Some((recalls, probes)) => (recalls, BitMethod::Cells(probes)),
        None => (Recalls::both(masks.recall), BitMethod::Masks(masks)),
    };
    Ok(Offer {
        method,
        recalls,
        prepared: (),
    })
}

impl Method for BitMethod {
    type Prepared = ();

    fn path(&self) -> Path {
        Path::Bits
    }

    fn sweep(self, job: &Job, join: &Join, (): (), collectors: Collectors) -> Result<()> {
        match self {
            Self::Masks(masks) => blocks::run(job, join, &masks, collectors),
            Self::Cells(probes) => probes.run(job, join, collectors),
        }
    }
}

impl fmt::Display for BitMethod {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Masks(masks) => write!(f, "bits under {} masks", masks.all.len()),
            Self::Cells(probes) => write!(
                f,
                "bits in {} cells within a gap of {}",
                probes.centres.len(),
                probes.gap
            ),
        }
    }
}
