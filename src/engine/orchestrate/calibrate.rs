//! Picks the cheapest setting whose lower confidence bound meets both recalls.
//!
//! A setting is a *cut*, which says which cells meet, and a *reach*, which says which of their rows do.
//! The evidence is the true neighbours of sampled rows, with the setting that each pair needs.
//! Pairs of one row are not independent, so the row is the unit of all statistics.
//!
//! A sample with few pairs proves nothing. Its rows then get *stand-ins*: made-up neighbours at the threshold.
//! Those must be missed far more rarely than the recall allows, since a single miss among few pairs breaks the promise.

use serde::{Deserialize, Serialize};

use super::Nanos;
use crate::engine::job::Recalls;

/// Standard errors of margin. The cheapest of many passing settings is a lucky one, so this is
/// well above the 1.645 that one test at 95% would need.
const MARGIN: f64 = 2.3;
/// With no miss in n rows, the true share of misses can still be 3/n.
const UNSEEN: f64 = 3.0;
/// With fewer expected misses than this, the rows that have neighbours are too few to rely on alone.
const SPARSE: f64 = 12.0;
/// The stand-ins of each row. They cost little, and must show chances that are far below one in the sample's size.
pub const STAND_INS: usize = 8;
/// The standard deviations that a normal value exceeds once in twenty times.
const ONE_IN_TWENTY: f64 = 1.645;

/// A share of the true pairs, above 0 and at most 1.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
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
            _ => Err(format!(
                "recall must be above 0 and at most 1, got {recall}"
            )),
        }
    }

    pub fn get(self) -> f64 {
        self.0
    }

    pub fn allowed_misses(self) -> f64 {
        1.0 - self.0
    }
}

/// A level under each of two scores. A cut keeps all up to some level.
pub type Levels = [u8; 2];

/// The least setting that finds one pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Need {
    pub levels: Levels,
    pub reach: u8,
}

/// What one sampled row shows.
#[derive(Clone, Debug, Default)]
pub struct Observation {
    /// The number of rows that it stands for.
    pub weight: f64,
    /// Its true neighbours: how many have each need.
    pub neighbours: Vec<(Need, f64)>,
    /// The same of its stand-ins, if it has any. The amounts add up to 1.
    pub stand_in: Vec<(Need, f64)>,
    /// Whether it has met only a sample of the other rows. It then shows nothing of the row recall. Where there are such
    /// rows, they alone show the pair recall.
    pub is_partial: bool,
}

/// The sampled rows of one side.
pub type Evidence = Vec<Observation>;

/// Whether the rows with neighbours are so few that stand-ins should be gathered.
pub fn is_sparse(evidence: &Evidence, recall: Recall) -> bool {
    let weights = evidence
        .iter()
        .filter(|row| !row.neighbours.is_empty())
        .map(|row| row.weight);
    effective_count(weights) * recall.allowed_misses() < SPARSE
}

/// The share of the `allowed` misses that may be expected among so many `pairs`, if more than allowed are to occur at
/// most once in twenty joins. It is 0.04 while no miss is allowed, 0.27 where two are, and tends to 1.
///
/// Misses are a Poisson count, and this is Wilson and Hilferty's approximation of its bound.
fn safe_share(pairs: f64, allowed: f64) -> f64 {
    let breaking = (pairs * allowed).max(1.0);
    (1.0 - 1.0 / (9.0 * breaking) - ONE_IN_TWENTY / (3.0 * breaking.sqrt())).powi(3)
}

/// A lower bound on the pairs of the whole join. Each has at most two rows of the sampled side.
fn fewest_pairs(evidence: &Evidence) -> f64 {
    let weights = evidence
        .iter()
        .filter(|row| !row.neighbours.is_empty() && !row.is_partial)
        .map(|row| row.weight);
    let certain_share = (1.0 - 2.0 / effective_count(weights.clone()).sqrt()).max(0.0);
    certain_share * weights.sum::<f64>() / 2.0
}

fn effective_count(weights: impl Iterator<Item = f64> + Clone) -> f64 {
    weights.clone().sum::<f64>().powi(2)
        / weights
            .map(|weight| weight * weight)
            .sum::<f64>()
            .max(f64::MIN_POSITIVE)
}

/// An upper confidence bound on the mean share of misses, given that of each row of an even sample.
pub fn most_misses(shares: &[f64]) -> f64 {
    let rows = shares.len().max(1) as f64;
    let mean = shares.iter().sum::<f64>() / rows;
    mean + (MARGIN
        * shares
            .iter()
            .map(|share| (share - mean).powi(2))
            .sum::<f64>()
            .sqrt())
    .hypot(UNSEEN)
        / rows
}

/// The settings to choose from.
#[derive(Clone, Copy)]
pub struct Choices<'a> {
    pub scores: &'a [usize],
    /// The number of cuts and of reaches that a need can have.
    pub cuts: usize,
    pub reaches: usize,
    /// Whether a cut and a reach can be chosen.
    pub allows: &'a (dyn Fn(u8, u8) -> bool + Sync),
}

/// A number for each cut and reach, under one score.
struct Grid(Vec<f64>);

impl Grid {
    /// For each setting, the sum of the amounts whose needs it meets.
    fn met(Choices { cuts, reaches, .. }: Choices, score: usize, needs: &[(Need, f64)]) -> Self {
        let mut cells = vec![0.0; cuts * reaches];
        for (need, amount) in needs {
            cells[usize::from(need.levels[score]) * reaches + usize::from(need.reach)] += amount;
        }
        for cut in 0..cuts {
            let mut in_row = 0.0;
            for at in cut * reaches..(cut + 1) * reaches {
                in_row += cells[at];
                cells[at] = in_row + if cut > 0 { cells[at - reaches] } else { 0.0 };
            }
        }
        Self(cells)
    }
}

/// The work that meeting each need adds.
#[derive(Default)]
pub struct Costs(pub Vec<(Need, Nanos)>);

/// A weighted mean, over rows, of the share of a row's neighbours that each setting misses.
struct Misses {
    weight: f64,
    squared_weight: f64,
    /// The sums of w * miss, w^2 * miss and w^2 * miss^2.
    sums: Vec<[f64; 3]>,
}

impl Misses {
    fn new(choices: Choices) -> Self {
        Self {
            weight: 0.0,
            squared_weight: 0.0,
            sums: vec![[0.0; 3]; choices.cuts * choices.reaches],
        }
    }

    fn add(&mut self, weight: f64, found: &Grid, neighbours: f64) {
        self.weight += weight;
        self.squared_weight += weight * weight;
        for (sums, found) in self.sums.iter_mut().zip(&found.0) {
            let missed = weight * (1.0 - found / neighbours);
            *sums = [
                sums[0] + missed,
                sums[1] + weight * missed,
                sums[2] + missed * missed,
            ];
        }
    }

    fn mean(&self, at: usize) -> f64 {
        if self.weight > 0.0 {
            self.sums[at][0] / self.weight
        } else {
            0.0
        }
    }

    /// The mean plus the margin for sampling error.
    fn high(&self, at: usize) -> f64 {
        let mean = self.mean(at);
        let [_, linear, square] = self.sums[at];
        let variance = (square - 2.0 * mean * linear + mean * mean * self.squared_weight).max(0.0);
        mean + MARGIN * variance.sqrt() / self.weight.max(f64::MIN_POSITIVE)
    }

    /// What rows that the sample did not draw could add.
    fn unseen(&self) -> f64 {
        if self.weight > 0.0 {
            UNSEEN * self.squared_weight / (self.weight * self.weight)
        } else {
            1.0
        }
    }
}

/// One side's misses under one score.
struct Estimates {
    pairs: Misses,
    rows: Misses,
    stand_ins: Misses,
    fewest_pairs: f64,
}

impl Estimates {
    fn new(evidence: &Evidence, choices: Choices, score: usize) -> Self {
        let [mut pairs, mut rows, mut stand_ins] = std::array::from_fn(|_| Misses::new(choices));
        let has_partial_rows = evidence.iter().any(|row| row.is_partial);
        for row in evidence {
            let count: f64 = row.neighbours.iter().map(|&(_, count)| count).sum();
            if count > 0.0 {
                let found = Grid::met(choices, score, &row.neighbours);
                if row.is_partial == has_partial_rows {
                    pairs.add(row.weight * count, &found, count);
                }
                if !row.is_partial {
                    rows.add(row.weight, &found, count);
                }
            }
            if !row.stand_in.is_empty() {
                stand_ins.add(row.weight, &Grid::met(choices, score, &row.stand_in), 1.0);
            }
        }
        Self {
            pairs,
            rows,
            stand_ins,
            fewest_pairs: fewest_pairs(evidence),
        }
    }

    fn passes(&self, at: usize, allowed: f64) -> bool {
        let seen = self.pairs.high(at).max(self.rows.high(at));
        let by_true_pairs = seen + self.rows.unseen() <= allowed;
        let by_stand_ins = self.stand_ins.unseen() <= allowed
            && self.stand_ins.high(at) <= allowed * safe_share(self.fewest_pairs, allowed);
        by_true_pairs || (seen <= allowed && by_stand_ins)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Setting {
    pub score: usize,
    pub cut: u8,
    pub reach: u8,
    pub cost: Nanos,
    pub recalls: Recalls,
}

/// The cheapest setting at which the evidence of every side shows no more than `allowed` misses.
pub fn calibrate(
    evidence: &[Evidence],
    costs: &Costs,
    allowed: f64,
    choices: Choices,
) -> Option<Setting> {
    let reaches = choices.reaches;
    let costs = Vec::from_iter(costs.0.iter().map(|&(need, cost)| (need, cost.0)));
    let best = |&score: &usize| {
        let sides: Vec<Estimates> = evidence
            .iter()
            .map(|side| Estimates::new(side, choices, score))
            .collect();
        let Grid(cost) = Grid::met(choices, score, &costs);
        let is_open = |at: &usize| (choices.allows)((at / reaches) as u8, (at % reaches) as u8);
        let passing = (0..cost.len())
            .filter(is_open)
            .filter(|&at| sides.iter().all(|side| side.passes(at, allowed)));
        let cheapest = passing.min_by(|&a, &b| cost[a].total_cmp(&cost[b]))?;
        // Safety that is nearly free is taken: the loosest reach, then the loosest cut, within 2% of the cost.
        let nearly_free = |at: &usize| is_open(at) && cost[*at] <= 1.02 * cost[cheapest];
        let at = (cheapest..(cheapest / reaches + 1) * reaches)
            .rfind(nearly_free)
            .unwrap_or(cheapest);
        let at = (at..cost.len() - reaches)
            .step_by(reaches)
            .rfind(nearly_free)
            .unwrap_or(at);
        let recall = |misses: fn(&Estimates) -> &Misses| {
            sides
                .iter()
                .map(|side| 1.0 - misses(side).mean(at))
                .fold(1.0, f64::min)
        };
        Some(Setting {
            score,
            cut: (at / reaches) as u8,
            reach: (at % reaches) as u8,
            cost: Nanos(cost[cheapest]),
            recalls: Recalls {
                of_pairs: recall(|side| &side.pairs),
                of_rows: recall(|side| &side.rows),
            },
        })
    };
    choices
        .scores
        .iter()
        .filter_map(best)
        .min_by(|a, b| a.cost.0.total_cmp(&b.cost.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn need(level: u8) -> Need {
        Need {
            levels: [level; 2],
            reach: 0,
        }
    }

    fn rows(count: usize, level: u8, neighbours: u32) -> Evidence {
        vec![
            Observation {
                weight: 1.0,
                neighbours: vec![(need(level), neighbours.into())],
                ..Observation::default()
            };
            count
        ]
    }

    fn cut(evidence: Evidence) -> Option<u8> {
        let costs = Costs((0..10).map(|level| (need(level), Nanos(1.0))).collect());
        let choices = Choices {
            scores: &[0],
            cuts: 10,
            reaches: 1,
            allows: &|_, _| true,
        };
        calibrate(&[evidence], &costs, 0.1, choices).map(|setting| setting.cut)
    }

    #[test]
    fn a_few_rows_without_a_miss_prove_nothing() {
        assert_eq!((cut(rows(29, 1, 1)), cut(rows(31, 1, 1))), (None, Some(1)));
    }

    #[test]
    fn the_sample_quantile_is_not_enough() {
        assert_eq!(cut([rows(905, 1, 1), rows(95, 5, 1)].concat()), Some(5));
        assert_eq!(cut([rows(950, 1, 1), rows(50, 5, 1)].concat()), Some(1));
    }

    #[test]
    fn both_recalls_must_hold() {
        assert_eq!(
            cut([rows(100, 1, 1000), rows(900, 5, 1)].concat()),
            Some(5),
            "a dense clump does not excuse the other rows"
        );
        assert_eq!(
            cut([rows(980, 1, 1), rows(20, 5, 1000)].concat()),
            Some(5),
            "many easy rows do not excuse a dense clump"
        );
    }

    #[test]
    fn partial_rows_decide_the_pair_recall_and_leave_the_row_recall_alone() {
        let partial = |mut evidence: Evidence| {
            evidence.iter_mut().for_each(|row| row.is_partial = true);
            evidence
        };
        let with_one_hub = [rows(999, 1, 1), rows(1, 5, 100)].concat();
        assert_eq!(cut(with_one_hub.clone()), Some(5));
        let few_hubs = partial([rows(2000, 1, 1), rows(20, 5, 2)].concat());
        assert_eq!(cut([with_one_hub, few_hubs].concat()), Some(1));

        let many_hubs = partial([rows(2000, 1, 1), rows(200, 5, 2)].concat());
        assert_eq!(cut([rows(1000, 1, 1), many_hubs].concat()), Some(5));
        let easy_pairs = partial(rows(9000, 1, 1));
        assert_eq!(cut([rows(100, 5, 1), easy_pairs].concat()), Some(5));
    }

    #[test]
    fn stand_ins_fill_in_for_missing_pairs_but_never_overrule_real_ones() {
        let stand_ins = vec![
            Observation {
                weight: 1.0,
                stand_in: vec![(need(3), 1.0)],
                ..Observation::default()
            };
            1000
        ];
        assert_eq!(cut([stand_ins.clone(), rows(5, 1, 1)].concat()), Some(3));
        assert_eq!(cut([stand_ins, rows(5, 7, 1)].concat()), Some(7));
    }

    #[test]
    fn without_true_pairs_hardly_a_stand_in_may_be_missed() {
        let stand_ins = |count, level| {
            vec![
                Observation {
                    weight: 1.0,
                    stand_in: vec![(need(level), 1.0)],
                    ..Observation::default()
                };
                count
            ]
        };
        assert_eq!(cut([stand_ins(970, 3), stand_ins(30, 6)].concat()), Some(6));
        assert_eq!(
            cut([stand_ins(9990, 3), stand_ins(10, 6)].concat()),
            Some(3)
        );
    }

    #[test]
    fn the_safe_share_breaks_the_promise_at_most_once_in_twenty() {
        for pairs in [1, 19, 20, 39, 40, 59, 200, 2000] {
            let mean = f64::from(pairs) * 0.05 * safe_share(pairs.into(), 0.05);
            let chance_of = |misses: i32| {
                (1..=misses).fold((-mean).exp(), |chance, next| {
                    chance * mean / f64::from(next)
                })
            };
            let kept: f64 = (0..=pairs / 20).map(chance_of).sum();
            assert!(kept >= 0.95, "{pairs} pairs: {kept}");
        }
    }
}
