//! Finds the true neighbours of sampled rows, and notes in which round each pair first shares a leaf.
//!
//! The row recall needs all neighbours of some rows, and a few thousand rows show it. But a few dense clumps may own
//! most pairs, and so few rows meet those only by luck. So a large self-join has a second sample for the pair recall:
//! many more *partial* rows, which meet only a sample of the others.

use serde::{Deserialize, Serialize};

use super::limits::{Limits, Tolerance};
use super::router::Router;
use super::search::{Found, Search};
use super::signs::Records;
use super::tree::Split;
use super::values::Values;
use crate::engine::execute::survey::{
    CHECKED_MARGIN, Growth, STAND_IN_MISSES, draw, merged, needs_by_reach, stand_ins,
};
use crate::engine::execute::sweep::memory_full;
use crate::engine::job::{Job, Result, cut_by_weight};
use crate::engine::kernel::{Kernel, stretch_distance};
use crate::engine::orchestrate::{Evidence, Observation};
use crate::engine::vector::{Points, Record, Row, Signer, Space};

const FIRST_ROWS: usize = 256;
/// The sample has at most this many times the square root of the other side's rows, since each meets them all.
const MOST_ROWS: f64 = 4.0;
/// Bits have no stand-ins, so their sample may grow this many times larger.
const MORE_FOR_BITS: f64 = 4.0;
/// What is noted of a sampled row takes about as much memory as this many records.
const NOTED_RECORDS: usize = 8;
/// A sample that has no hope of showing this many misses does not grow.
const USEFUL_MISSES: f64 = 6.0;
/// Stand-ins are made unless the likely pairs promise this many misses.
const SAFE_MISSES: f64 = 20.0;
/// A join of fewer rows has no partial ones, since a sample of the same cost is then a large enough share of all (lines).
const LEAST_ROWS_FOR_PARTIAL: usize = 3_000_000;
/// The partial rows cost as much as this many rows that meet all others.
const PARTIAL_COST: usize = 3000;
/// They meet this many times their own number. The bound then sees most of the error, which comes from their draw.
const OTHERS_PER_PARTIAL: usize = 4;
/// The rounds of [`draw`] that give the partial rows, and those that they meet.
const PARTIAL_DRAWS: [u64; 2] = [1000, 1001];

/// One of so many processes that share a survey. Each takes its part of every draw, and judges the whole by that.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Surveyor {
    pub number: usize,
    pub count: usize,
}

impl Surveyor {
    pub(super) const ALONE: Self = Self {
        number: 0,
        count: 1,
    };

    fn part_of<T>(self, all: Vec<T>) -> Vec<T> {
        let own = all.into_iter().skip(self.number).step_by(self.count);
        own.collect()
    }
}

/// What the search has shown of the sampled rows of one side.
pub(super) struct Samples {
    /// Those that have met all rows.
    pub whole: Vec<Found>,
    /// The partial ones that have a candidate.
    partial: Vec<Found>,
}

/// A sampled row and a true neighbour, or a stand-in.
#[derive(Clone, Serialize, Deserialize)]
struct Witness {
    sample: usize,
    is_stand_in: bool,
    /// The pairs that it stands for.
    weight: f64,
    /// As in [`Limits::slack`].
    slack: f32,
    /// The first round that finds it, if any has.
    round: Option<u8>,
    /// Whether its heads differ too much for any round to find it.
    is_lost: bool,
}

/// The pairs of one side's sample.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Witnesses {
    all: Vec<Witness>,
    /// The records of both rows of each.
    words: Vec<u64>,
    /// The words of a record.
    width: usize,
    /// The samples that have met all rows, and then the partial ones.
    whole_samples: usize,
    partial_samples: usize,
    /// The rows of the sampled side.
    rows: usize,
}

pub(super) struct Survey<'a> {
    pub search: Search<'a>,
    pub origin: &'a [f32],
    /// That of the search.
    pub tolerance: Tolerance,
    pub allowed_misses: f64,
    pub surveyor: Surveyor,
}

impl Survey<'_> {
    /// A few rows of a side, which show roughly what the join will cost. All surveyors see the same.
    pub fn first_look(&self, side: usize) -> Result<Vec<Found>> {
        self.search.run(side, &self.draw(side, FIRST_ROWS, 1))
    }

    /// Each `round` draws other rows.
    fn draw(&self, side: usize, count: usize, round: u64) -> Vec<u32> {
        let numbers = self.search.signs.numbers(side);
        let drawn = draw(self.search.job, numbers.len() as u64, count, round);
        Vec::from_iter(drawn.into_iter().map(|row| numbers.start + row as u32))
    }

    /// The samples of a side, which begin with its first look. No stored value is read for them.
    pub fn complete(&self, side: usize, first_look: Vec<Found>) -> Result<Samples> {
        let mut whole = self.surveyor.part_of(first_look);
        let partial = self.partial_rows()?;
        self.grow(side, &mut whole, partial.is_empty())?;
        Ok(Samples { whole, partial })
    }

    /// There are none unless they are likely to have enough pairs to show the recall.
    fn partial_rows(&self) -> Result<Vec<Found>> {
        let Search {
            job, join, signs, ..
        } = self.search;
        let rows = signs.rows();
        let least_rows = job
            .tuning
            .partial_rows_from
            .unwrap_or(LEAST_ROWS_FOR_PARTIAL);
        if join.right.is_some() || join.goal.is_sifted || rows < least_rows {
            return Ok(Vec::new());
        }
        let bytes = (OTHERS_PER_PARTIAL + NOTED_RECORDS) * signs.width * size_of::<u64>();
        let affordable = job.memory.planning().evidence / bytes;
        let count = (PARTIAL_COST * rows / OTHERS_PER_PARTIAL)
            .isqrt()
            .min(affordable);
        let _held = job.memory.hold(count * bytes);
        let numbers = self.surveyor.part_of(self.draw(0, count, PARTIAL_DRAWS[0]));
        let others = self.draw(0, OTHERS_PER_PARTIAL * count, PARTIAL_DRAWS[1]);
        let mut found = self.search.run_among(&numbers, &others)?;
        if !self.are_enough(&found) {
            return Ok(Vec::new());
        }
        found.retain(|row| row.checked.chosen().next().is_some());
        found.shrink_to_fit();
        Ok(found)
    }

    /// Whether so many of these rows are likely to have a neighbour that those show a recall.
    fn are_enough(&self, found: &[Found]) -> bool {
        self.matched(found) as f64 * self.allowed_misses >= SAFE_MISSES
    }

    /// The rows of all surveyors that are likely to have a neighbour, if this one has `found` these.
    fn matched(&self, found: &[Found]) -> usize {
        found.iter().filter(|row| row.likely > 0).count() * self.surveyor.count
    }

    /// Grows a sample until enough of its rows are likely to have a neighbour. If it `shows_pairs`, it must meet the
    /// clumps too.
    fn grow(&self, side: usize, found: &mut Vec<Found>, shows_pairs: bool) -> Result<()> {
        let Search {
            job, join, signs, ..
        } = self.search;
        let rows = signs.numbers(side).len() as f64;
        let affordable = MOST_ROWS * (signs.numbers(signs.other(side)).len() as f64).sqrt();
        let affordable = if join.space.metric.counts_bits() {
            MORE_FOR_BITS * affordable
        } else {
            affordable
        };
        let noted_bytes = NOTED_RECORDS * signs.width * size_of::<u64>();
        let affordable = affordable.min((job.memory.planning().evidence / noted_bytes) as f64);
        let least = STAND_IN_MISSES / self.allowed_misses;
        let growth = Growth {
            allowed_misses: self.allowed_misses,
            rows: if shows_pairs { rows as u64 } else { 0 },
            least: least.min(rows),
            most: least.max(affordable).min(rows),
            useful_misses: USEFUL_MISSES,
        };
        for round in 2.. {
            let sampled = found.len() * self.surveyor.count;
            let Some(count) = growth.next_round(job, sampled, self.matched(found)) else {
                break;
            };
            let count = count.next_multiple_of(self.surveyor.count);
            let numbers = self.surveyor.part_of(self.draw(side, count, round));
            found.append(&mut self.search.run(side, &numbers)?);
        }
        Ok(())
    }

    /// Checks the candidates of a sample against the stored values, with at most one pass over a source.
    pub fn witnesses(&self, side: usize, samples: &Samples) -> Result<Witnesses> {
        let Search {
            job, join, signs, ..
        } = self.search;
        let Samples { whole, partial } = samples;
        let found = &Vec::from_iter(whole.iter().chain(partial));
        let is_sparse = join.goal.is_sifted || !self.are_enough(whole);
        let has_stand_ins = is_sparse && !join.space.metric.counts_bits();
        let stand_in_rows = if has_stand_ins {
            let of_all = (STAND_IN_MISSES / self.allowed_misses) as usize + FIRST_ROWS;
            whole.len().min(of_all.div_ceil(self.surveyor.count))
        } else {
            0
        };
        // The rows that get stand-ins are spread over all rounds of the sample.
        let with_stand_ins =
            Vec::from_iter((0..stand_in_rows).map(|at| at * whole.len() / stand_in_rows));
        let checks = found.iter().enumerate().flat_map(|(sample, row)| {
            row.checked
                .chosen()
                .map(move |(other, ())| (sample, other as u32))
        });
        let checks = Vec::from_iter(checks);

        let own = checks
            .iter()
            .map(|&(sample, _)| sample)
            .chain(with_stand_ins.iter().copied());
        let needed = own
            .map(|sample| found[sample].number)
            .chain(checks.iter().map(|&(_, other)| other));
        let values = Values::of(&self.search, needed.collect())?;
        let mut witnesses = Witnesses {
            all: Vec::new(),
            words: Vec::new(),
            width: signs.width,
            whole_samples: whole.len(),
            partial_samples: partial.len(),
            rows: signs.numbers(side).len(),
        };
        let row_bytes = join.space.dimensions * size_of::<f64>();
        for run in cut_by_weight(checks.iter().map(|_| 2 * row_bytes), memory_full(job)) {
            self.check(found, &checks[run], &values, &mut witnesses)?;
        }
        let at_a_time = (job.memory.planning().survey_round / row_bytes).max(FIRST_ROWS);
        for samples in with_stand_ins.chunks(
            stand_in_rows
                .div_ceil(stand_in_rows.div_ceil(at_a_time).max(1))
                .max(1),
        ) {
            self.add_stand_ins(found, samples, &values, &mut witnesses)?;
        }
        let true_ones = witnesses
            .all
            .iter()
            .filter(|witness| !witness.is_stand_in)
            .count();
        job.log(format_args!(
            "{} sampled rows and {} partial ones show {true_ones} pairs among {} checked",
            whole.len(),
            partial.len(),
            checks.len()
        ));
        Ok(witnesses)
    }

    /// Each check is of a sample and the number of another row.
    fn check(
        &self,
        found: &[&Found],
        checks: &[(usize, u32)],
        values: &Values,
        witnesses: &mut Witnesses,
    ) -> Result<()> {
        let Search {
            job, join, limits, ..
        } = self.search;
        let space = &join.space;
        let own = values.load(&Vec::from_iter(
            checks.iter().map(|&(sample, _)| found[sample].number),
        ))?;
        let others = values.load(&Vec::from_iter(checks.iter().map(|&(_, other)| other)))?;
        let signer = Signer::new(space, self.origin, job.seed);
        let checked = job.map(checks.len(), |at| {
            let rows = [own.row(at), others.row(at)];
            let [x, y] = rows.map(|row| (row, space.norm(row)));
            let is_itself = join.may_meet_itself() && rows[0].bytes == rows[1].bytes;
            if is_itself || space.distance(x, y) > join.goal.threshold {
                return Ok(None);
            }
            let words = signer.records(rows.into_iter());
            let sample = checks[at].0;
            let mut witness = witness(space, limits, sample, rows, &words);
            // It also stands for the pairs like it whose signs happen to differ too much to be checked.
            let checked = Tolerance {
                margin: CHECKED_MARGIN,
                ..self.tolerance
            };
            witness.weight = found[sample].checked.weight()
                / (1.0 - checked.loss(witness.slack, witnesses.signs()));
            Ok(Some((witness, words)))
        })?;
        witnesses.extend(checked.into_iter().flatten());
        Ok(())
    }

    fn add_stand_ins(
        &self,
        found: &[&Found],
        samples: &[usize],
        values: &Values,
        witnesses: &mut Witnesses,
    ) -> Result<()> {
        let Search {
            job, join, limits, ..
        } = self.search;
        let space = &join.space;
        let rows = values.load(&Vec::from_iter(
            samples.iter().map(|&sample| found[sample].number),
        ))?;
        let points = Points::of_rows(space, rows.rows());
        let as_points = space.of_points();
        let signer = Signer::new(&as_points, self.origin, job.seed);
        let made = job.map(samples.len(), |at| {
            let moved = stand_ins(job, space, &points, at, self.tolerance.radius);
            let of_point = |point: &[f32]| {
                let rows = [Row::of(points.get(at)), Row::of(point)];
                let words = signer.records(rows.into_iter());
                let witness = Witness {
                    is_stand_in: true,
                    weight: 1.0 / moved.len() as f64,
                    ..witness(&as_points, limits, samples[at], rows, &words)
                };
                (witness, words)
            };
            Ok(Vec::from_iter(moved.iter().map(of_point)))
        })?;
        witnesses.extend(made.into_iter().flatten());
        Ok(())
    }
}

/// `words` are the records of both `rows`.
fn witness(
    space: &Space,
    limits: &Limits,
    sample: usize,
    rows: [Row; 2],
    words: &[u64],
) -> Witness {
    let (x, y) = words.split_at(words.len() / 2);
    let [x, y] = [x, y].map(Record);
    let mut witness = Witness {
        sample,
        is_stand_in: false,
        weight: 1.0,
        slack: f32::MAX,
        round: None,
        is_lost: false,
    };
    if space.metric.counts_bits() {
        witness.is_lost = stretch_distance(x.head(), y.head()) > limits.head(x).into();
    } else {
        let points = Points::of_rows(space, rows.into_iter());
        witness.slack = limits.slack(
            x,
            y,
            space.squared_distance(points.get(0), points.get(1)).sqrt(),
        );
    }
    witness
}

impl Witnesses {
    fn signs(&self) -> usize {
        64 * (self.width - 1)
    }

    /// Each witness comes with the records of its rows.
    fn extend(&mut self, more: impl Iterator<Item = (Witness, Vec<u64>)>) {
        for (witness, words) in more {
            self.all.push(witness);
            self.words.extend(words);
        }
    }

    /// Adds those of another surveyor.
    pub fn append(&mut self, mut other: Self) {
        for witness in &mut self.all {
            if witness.sample >= self.whole_samples {
                witness.sample += other.whole_samples;
            }
        }
        for witness in &mut other.all {
            if witness.sample >= other.whole_samples {
                witness.sample += self.partial_samples;
            }
            witness.sample += self.whole_samples;
        }
        self.all.append(&mut other.all);
        self.words.append(&mut other.words);
        self.whole_samples += other.whole_samples;
        self.partial_samples += other.partial_samples;
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.all[..]) + size_of_val(&self.words[..])
    }

    /// The share of the true pairs that the rounds so far find.
    pub fn found_share(&self) -> f64 {
        let first = if self.partial_samples > 0 {
            self.whole_samples
        } else {
            0
        };
        let counts = |witness: &&Witness| !witness.is_stand_in && witness.sample >= first;
        let true_ones = || self.all.iter().filter(counts);
        let missed = true_ones().filter(|witness| witness.round.is_none());
        let all: f64 = true_ones().map(|witness| witness.weight).sum();
        1.0 - missed.map(|witness| witness.weight).sum::<f64>() / all.max(1.0)
    }

    /// Notes the pairs that first share a leaf in this `round`.
    pub fn try_round(&mut self, job: &Job, kernel: Kernel, tree: &Split, round: u8) -> Result<()> {
        let records = Records {
            words: &self.words,
            width: self.width,
        };
        let open = (0..)
            .zip(&self.all)
            .filter(|(_, witness)| witness.round.is_none() && !witness.is_lost);
        let members = Vec::from_iter(open.flat_map(|(at, _): (u32, _)| [2 * at, 2 * at + 1]));
        let shares =
            Vec::from_iter(members.chunks(2 * members.len().div_ceil(2 * job.threads()).max(1)));
        let met = job.map_with(
            shares.len(),
            || Router::new(kernel),
            |router, share| {
                let mut met = Vec::new();
                // Members keep their order, so the rows of a pair that share a leaf are next to each other there.
                let note = &mut |leaf: &[u32]| {
                    let together = leaf.windows(2).filter(|two| two[0] / 2 == two[1] / 2);
                    met.extend(together.map(|two| two[0] as usize / 2));
                };
                for group in tree.divide(router, records, shares[share], 0).iter() {
                    tree.each_leaf(router, records, group, 0, note);
                }
                Ok(met)
            },
        )?;
        for at in met.into_iter().flatten() {
            self.all[at].round = Some(round);
        }
        Ok(())
    }

    /// What each pair needs after so many `rounds`. A cut is a round, and the last stands for none.
    pub fn evidence(&self, rounds: u8) -> Evidence {
        let observation = |sample: usize| Observation {
            weight: self.rows as f64 / self.whole_samples as f64,
            is_partial: sample >= self.whole_samples,
            ..Observation::default()
        };
        let samples = 0..self.whole_samples + self.partial_samples;
        let mut evidence = Vec::from_iter(samples.map(observation));
        for witness in &self.all {
            let row = &mut evidence[witness.sample];
            let needs = if witness.is_stand_in {
                &mut row.stand_in
            } else {
                &mut row.neighbours
            };
            let loss =
                |margin| Tolerance::with_margin(0.0, margin).loss(witness.slack, self.signs());
            let own = needs_by_reach(witness.round.unwrap_or(rounds), loss);
            let own = own.map(|(need, chance)| (need, witness.weight * chance));
            *needs = merged(needs.iter().copied().chain(own));
        }
        evidence
    }
}
