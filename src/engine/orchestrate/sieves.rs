//! The setting of the two sieves of the tiles.

use super::{Choices, Costs, Evidence, Levels, Nanos, Need, Recall, Scores, Setting, calibrate};
use crate::engine::job::{Recalls, Tuning};

/// The row sieve's reach is a multiple of one over this.
pub const REACH_STEPS: u8 = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sieves {
    pub score: usize,
    /// Pairs of cells above this level are dropped.
    pub cut: u8,
    /// t: rows are compared if they lie within this share of the radius along the line between their centres.
    pub reach: f32,
    pub recalls: Recalls,
    /// The work that they leave, if it has been estimated.
    pub cost: Option<Nanos>,
}

impl Sieves {
    pub const EXACT: Self = Self {
        score: Scores::RANK,
        cut: Scores::ALL,
        reach: 1.0,
        recalls: Recalls::EXACT,
        cost: None,
    };

    /// `gap` is how far apart two rows lie along the line between their centres.
    pub fn need(levels: Levels, gap: f32, radius: f32) -> Need {
        Need {
            levels,
            reach: ((gap / radius * f32::from(REACH_STEPS)).ceil() as u8).min(REACH_STEPS),
        }
    }

    /// The cheapest that the evidence of every side supports. Those are the exact ones if no others are.
    pub fn calibrate(
        evidence: &[Evidence],
        costs: &Costs,
        recall: Recall,
        tuning: &Tuning,
    ) -> Self {
        let choices = Choices {
            scores: if tuning.arccos_only {
                &[Scores::ARCCOS]
            } else {
                &[Scores::RANK, Scores::ARCCOS]
            },
            cuts: usize::from(Scores::ALL) + 1,
            reaches: usize::from(REACH_STEPS) + 1,
            allows: &|cut, reach| {
                (!tuning.no_bucket_sieve || cut == Scores::ALL)
                    && (!tuning.no_row_sieve || reach == REACH_STEPS)
            },
        };
        let sieves = |setting: Setting| Self {
            score: setting.score,
            cut: setting.cut,
            reach: f32::from(setting.reach) / f32::from(REACH_STEPS),
            recalls: setting.recalls,
            cost: Some(setting.cost),
        };
        calibrate(evidence, costs, recall.allowed_misses(), choices).map_or(Self::EXACT, sieves)
    }
}
