//! Picks the cheapest setting of the two sieves whose lower confidence bound meets both recalls.
//!
//! The evidence is the true neighbours of sampled rows, with the setting that each pair needs.
//! Pairs of one row are not independent, so the row is the unit of all statistics.

use super::{Levels, Scores};
use crate::engine::job::Tuning;

/// The row sieve's reach is a multiple of one over this.
pub const REACH_STEPS: u8 = 40;

/// Standard errors of margin. The cheapest of many passing settings is a lucky one, so this is
/// well above the 1.645 that one test at 95% would need.
const MARGIN: f64 = 2.3;
/// With no miss in n rows, the true share of misses can still be 3/n.
const UNSEEN: f64 = 3.0;
/// With fewer expected misses than this, the rows that have neighbours are too few to rely on alone.
const SPARSE: f64 = 12.0;

/// A share of the true pairs, above 0 and at most 1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Recall(f64);

impl Recall {
    pub const EXACT: Self = Self(1.0);

    pub fn new(recall: f64) -> Result<Self, String> {
        match recall {
            _ if recall > 0.0 && recall <= 1.0 => Ok(Self(recall)),
            _ if recall > 1.0 && recall <= 100.0 => Err(format!(
                "recall must be above 0 and at most 1, got {recall}. Did you mean {}?",
                (recall * 1e6).round() / 1e8
            )),
            _ => Err(format!("recall must be above 0 and at most 1, got {recall}")),
        }
    }

    pub fn get(self) -> f64 {
        self.0
    }

    pub fn allowed_misses(self) -> f64 {
        1.0 - self.0
    }
}

/// The least that the sieves must let through for one pair to be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Need {
    pub levels: Levels,
    pub reach: u8,
}

impl Need {
    /// `gap` is how far apart the two rows lie along the line between their centres.
    pub fn new(levels: Levels, gap: f32, radius: f32) -> Self {
        Self { levels, reach: ((gap / radius * f32::from(REACH_STEPS)).ceil() as u8).min(REACH_STEPS) }
    }
}

/// What one sampled row shows.
#[derive(Clone, Debug, Default)]
pub struct Observation {
    /// The number of rows that it stands for.
    pub weight: f64,
    /// Its true neighbours: how many have each need.
    pub neighbours: Vec<(Need, u64)>,
    /// If it has none: its nearest row, moved in to the threshold.
    pub stand_in: Option<Need>,
}

/// The sampled rows of one side.
pub type Evidence = Vec<Observation>;

/// Whether the rows with neighbours are so few that stand-ins should be gathered.
pub fn is_sparse(evidence: &Evidence, recall: Recall) -> bool {
    let weights = evidence.iter().filter(|row| !row.neighbours.is_empty()).map(|row| row.weight);
    effective_count(weights) * recall.allowed_misses() < SPARSE
}

fn effective_count(weights: impl Iterator<Item = f64> + Clone) -> f64 {
    weights.clone().sum::<f64>().powi(2) / weights.map(|weight| weight * weight).sum::<f64>().max(f64::MIN_POSITIVE)
}

const CUTS: usize = Scores::ALL as usize + 1;
const REACHES: usize = REACH_STEPS as usize + 1;

/// A number for each cut and reach, under one score.
#[derive(Clone)]
struct Grid(Vec<f64>);

impl Grid {
    fn zeros() -> Self {
        Self(vec![0.0; CUTS * REACHES])
    }

    /// For each setting, the sum of the amounts whose needs it meets.
    fn met(score: usize, needs: impl Iterator<Item = (Need, f64)>) -> Self {
        let Self(mut cells) = Self::zeros();
        needs.for_each(|(need, amount)| {
            cells[usize::from(need.levels[score]) * REACHES + usize::from(need.reach)] += amount
        });
        for cut in 0..CUTS {
            let mut in_row = 0.0;
            for at in cut * REACHES..(cut + 1) * REACHES {
                in_row += cells[at];
                cells[at] = in_row + if cut > 0 { cells[at - REACHES] } else { 0.0 };
            }
        }
        Self(cells)
    }
}

/// The work that each need stands for, in distance computations.
#[derive(Default)]
pub struct Costs(pub Vec<(Need, f64)>);

/// A weighted mean, over rows, of the share of a row's neighbours that each setting misses.
struct Misses {
    weight: f64,
    squared_weight: f64,
    /// The sums of w * miss, w^2 * miss and w^2 * miss^2.
    sums: Vec<[f64; 3]>,
}

impl Misses {
    fn new() -> Self {
        Self { weight: 0.0, squared_weight: 0.0, sums: vec![[0.0; 3]; CUTS * REACHES] }
    }

    fn add(&mut self, weight: f64, found: &Grid, neighbours: f64) {
        self.weight += weight;
        self.squared_weight += weight * weight;
        for (sums, found) in self.sums.iter_mut().zip(&found.0) {
            let missed = weight * (1.0 - found / neighbours);
            *sums = [sums[0] + missed, sums[1] + weight * missed, sums[2] + missed * missed];
        }
    }

    fn mean(&self, at: usize) -> f64 {
        if self.weight > 0.0 { self.sums[at][0] / self.weight } else { 0.0 }
    }

    /// The mean plus the margin for sampling error.
    fn high(&self, at: usize) -> f64 {
        let (mean, [_, linear, square]) = (self.mean(at), self.sums[at]);
        let variance = (square - 2.0 * mean * linear + mean * mean * self.squared_weight).max(0.0);
        mean + MARGIN * variance.sqrt() / self.weight.max(f64::MIN_POSITIVE)
    }

    /// What rows that the sample did not draw could add.
    fn unseen(&self) -> f64 {
        if self.weight > 0.0 { UNSEEN * self.squared_weight / (self.weight * self.weight) } else { 1.0 }
    }
}

/// One side's misses under one score.
struct Estimates {
    pairs: Misses,
    rows: Misses,
    /// Over all sampled rows, with stand-ins for those that have no neighbour.
    padded: Option<Misses>,
}

impl Estimates {
    fn new(evidence: &Evidence, score: usize) -> Self {
        let (mut pairs, mut rows) = (Misses::new(), Misses::new());
        let mut padded = evidence.iter().any(|row| row.stand_in.is_some()).then(Misses::new);
        for row in evidence {
            let count = row.neighbours.iter().map(|&(_, count)| count).sum::<u64>() as f64;
            if count > 0.0 {
                let found = Grid::met(score, row.neighbours.iter().map(|&(need, count)| (need, count as f64)));
                pairs.add(row.weight * count, &found, count);
                padded.iter_mut().chain([&mut rows]).for_each(|misses| misses.add(row.weight, &found, count));
            } else if let (Some(padded), Some(need)) = (&mut padded, row.stand_in) {
                padded.add(row.weight, &Grid::met(score, std::iter::once((need, 1.0))), 1.0);
            }
        }
        Self { pairs, rows, padded }
    }

    fn passes(&self, at: usize, allowed: f64) -> bool {
        let seen = self.pairs.high(at).max(self.rows.high(at));
        let by_stand_ins = |padded: &Misses| seen <= allowed && padded.high(at) + padded.unseen() <= allowed;
        seen + self.rows.unseen() <= allowed || self.padded.as_ref().is_some_and(by_stand_ins)
    }
}

/// A setting of both sieves.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sieves {
    pub score: usize,
    /// Pairs of cells above this level are dropped.
    pub cut: u8,
    /// t: rows are compared if they lie within this share of the radius along the line between their centres.
    pub reach: f32,
    pub pair_recall: f64,
    pub row_recall: f64,
    /// The share of the rows that have any neighbour, on the side where it is highest. 1 if unknown.
    pub matched_rows: f64,
}

impl Sieves {
    pub const EXACT: Self = Self {
        score: Scores::RANK,
        cut: Scores::ALL,
        reach: 1.0,
        pair_recall: 1.0,
        row_recall: 1.0,
        matched_rows: 1.0,
    };
}

/// The cheapest setting that the evidence of every side supports. That is the exact one if no other is.
pub fn calibrate(evidence: &[Evidence], costs: &Costs, recall: Recall, tuning: &Tuning) -> Sieves {
    let matched = |side: &Evidence| {
        side.iter().filter(|row| !row.neighbours.is_empty()).map(|row| row.weight).sum::<f64>()
            / side.iter().map(|row| row.weight).sum::<f64>()
    };
    let matched_rows = evidence.iter().map(matched).fold(0.0, f64::max);
    let mut best = (f64::INFINITY, Sieves::EXACT);
    for score in
        [Scores::RANK, Scores::ARCCOS].into_iter().filter(|&score| !tuning.arccos_only || score == Scores::ARCCOS)
    {
        let sides: Vec<Estimates> = evidence.iter().map(|side| Estimates::new(side, score)).collect();
        let Grid(cost) = Grid::met(score, costs.0.iter().copied());
        let allowed = |at: &usize| {
            (!tuning.no_bucket_sieve || at / REACHES == CUTS - 1)
                && (!tuning.no_row_sieve || at % REACHES == REACHES - 1)
        };
        let passing = (0..cost.len())
            .filter(allowed)
            .filter(|&at| sides.iter().all(|side| side.passes(at, recall.allowed_misses())));
        let Some(cheapest) = passing.min_by(|&a, &b| cost[a].total_cmp(&cost[b])).filter(|&at| cost[at] < best.0)
        else {
            continue;
        };
        // Safety that is nearly free is taken: the loosest reach, then the loosest cut, within 2% of the cost.
        let nearly_free = |at: &usize| cost[*at] <= 1.02 * cost[cheapest];
        let at = (cheapest..(cheapest / REACHES + 1) * REACHES).rfind(nearly_free).unwrap_or(cheapest);
        let at = (at..cost.len() - REACHES).step_by(REACHES).rfind(nearly_free).unwrap_or(at);
        let recall = |misses: fn(&Estimates) -> &Misses| {
            sides.iter().map(|side| 1.0 - misses(side).mean(at)).fold(1.0, f64::min)
        };
        let (cut, reach) = ((at / REACHES) as u8, (at % REACHES) as f32 / f32::from(REACH_STEPS));
        best = (
            cost[cheapest],
            Sieves {
                score,
                cut,
                reach,
                pair_recall: recall(|side| &side.pairs),
                row_recall: recall(|side| &side.rows),
                matched_rows,
            },
        );
    }
    best.1
}

#[cfg(test)]
mod tests {
    use super::*;

    fn need(level: u8) -> Need {
        Need { levels: [level; 2], reach: 0 }
    }

    fn rows(count: usize, level: u8, neighbours: u64) -> Evidence {
        vec![Observation { weight: 1.0, neighbours: vec![(need(level), neighbours)], stand_in: None }; count]
    }

    fn cut(evidence: Evidence) -> u8 {
        let costs = Costs((0..=Scores::ALL).map(|level| (need(level), 1.0)).collect());
        calibrate(&[evidence], &costs, Recall(0.9), &Tuning::default()).cut
    }

    #[test]
    fn a_few_rows_without_a_miss_prove_nothing() {
        assert_eq!((cut(rows(29, 1, 1)), cut(rows(31, 1, 1))), (Scores::ALL, 1));
    }

    #[test]
    fn the_sample_quantile_is_not_enough() {
        assert_eq!(cut([rows(905, 1, 1), rows(95, 5, 1)].concat()), 5);
        assert_eq!(cut([rows(950, 1, 1), rows(50, 5, 1)].concat()), 1);
    }

    #[test]
    fn both_recalls_must_hold() {
        assert_eq!(
            cut([rows(100, 1, 1000), rows(900, 5, 1)].concat()),
            5,
            "a dense clump does not excuse the other rows"
        );
        assert_eq!(cut([rows(980, 1, 1), rows(20, 5, 1000)].concat()), 5, "many easy rows do not excuse a dense clump");
    }

    #[test]
    fn stand_ins_fill_in_for_missing_pairs_but_never_overrule_real_ones() {
        let stand_ins = vec![Observation { weight: 1.0, neighbours: Vec::new(), stand_in: Some(need(3)) }; 1000];
        assert_eq!(cut([stand_ins.clone(), rows(5, 1, 1)].concat()), 3);
        assert_eq!(cut([stand_ins, rows(5, 7, 1)].concat()), 7);
    }
}
