//! Chooses the masks that cost least, judging by how often sampled rows agree under them.

use std::collections::HashMap;

use rand::prelude::*;

use super::blocks::Load;
use super::masks::{Mask, Masks};
use super::words::Words;
use crate::engine::execute::survey::{ALWAYS_EXACT, load_drawn};
use crate::engine::execute::{Join, JoinSide};
use crate::engine::job::{Job, Result, mix};
use crate::engine::orchestrate::cost::FETCHED_BITS;
use crate::engine::orchestrate::{Nanos, Recall};

const SAMPLED_ROWS: usize = 4096;
/// The masks of a scheme that are tried on the sample.
const TRIED_MASKS: usize = 4;
const MOST_MASKS: usize = 1024;
/// So few pairs are all measured.
const FEW_PAIRS: f64 = 4e6;
/// Pairs of two clumps are missed together, and a join may have few pairs. So even one at the threshold is missed with
/// only this share of the allowed misses. Then at most that share of the seeds falls short, whatever the data.
const MISSES: f64 = 0.05;

#[derive(Clone, Copy)]
enum Scheme {
    /// One mask of no bits, under which all rows agree.
    AllPairs,
    /// Two rows within r bits agree entirely on all but r of so many parts. There is a mask for each choice of those.
    Parts(usize),
    /// Masks of so many random bits.
    Random(usize),
}

struct Schemes<'a> {
    job: &'a Job,
    recall: Recall,
    radius: usize,
    /// The places of a row's bits, those that vary most first. Dealing them out in turn leaves no part constant.
    bits: Vec<usize>,
}

fn binomial(n: usize, k: usize) -> f64 {
    (0..k.min(n - k))
        .fold(1.0, |product, at| {
            product * (n - at) as f64 / (at + 1) as f64
        })
        .round()
}

impl Schemes<'_> {
    /// The chance that two rows at the radius agree on so many random bits.
    fn agreement(&self, bits: usize) -> f64 {
        (0..bits)
            .map(|at| {
                (self.bits.len() - self.radius).saturating_sub(at) as f64
                    / (self.bits.len() - at) as f64
            })
            .product()
    }

    fn count(&self, scheme: Scheme) -> f64 {
        match scheme {
            Scheme::AllPairs => 1.0,
            Scheme::Parts(parts) => binomial(parts, self.radius),
            Scheme::Random(bits) => {
                let misses = MISSES * self.recall.allowed_misses();
                (misses.ln() / (-self.agreement(bits)).ln_1p())
                    .abs()
                    .ceil()
                    .max(1.0)
            }
        }
    }

    fn mask(&self, scheme: Scheme, number: usize) -> Mask {
        match scheme {
            Scheme::AllPairs => Mask::of(std::iter::empty()),
            Scheme::Parts(parts) => {
                // The choices are numbered as in a dictionary.
                let mut rest = number as f64;
                let mut wanted = parts - self.radius;
                let is_chosen = |part: usize| {
                    let with_it = if wanted > 0 {
                        binomial(parts - part - 1, wanted - 1)
                    } else {
                        0.0
                    };
                    let is_chosen = rest < with_it;
                    (rest, wanted) = if is_chosen {
                        (rest, wanted - 1)
                    } else {
                        (rest - with_it, wanted)
                    };
                    is_chosen
                };
                let chosen = Vec::from_iter((0..parts).map(is_chosen));
                Mask::of(
                    self.bits
                        .iter()
                        .zip(chosen.iter().cycle())
                        .filter(|(_, chosen)| **chosen)
                        .map(|(&bit, _)| bit),
                )
            }
            Scheme::Random(bits) => {
                let mut random = StdRng::seed_from_u64(self.job.hash(mix(number as u64)));
                Mask::of(self.bits.sample(&mut random, bits).copied())
            }
        }
    }

    fn masks(&self, scheme: Scheme) -> Masks {
        let count = self.count(scheme);
        let recall = if let Scheme::Random(bits) = scheme {
            1.0 - (1.0 - self.agreement(bits)).powf(count)
        } else {
            1.0
        };
        Masks {
            all: (0..count as usize)
                .map(|number| self.mask(scheme, number))
                .collect(),
            radius: self.radius as u32,
            recall,
            used: 0..count as usize,
        }
    }
}

fn may_miss(join: &Join) -> bool {
    join.goal.recall != Recall::EXACT && join.sides().any(|side| side.rows() > ALWAYS_EXACT)
}

/// The memory that a sampled row takes, with what is noted of it.
fn sampled_bytes(join: &Join) -> usize {
    2 * join.space.dimensions + 64
}

/// The masks that cost least, and their cost.
pub fn cheapest_masks(job: &Job, join: &Join) -> Result<(Masks, Nanos)> {
    let length = join.space.length;
    let rows = Vec::from_iter(join.sides().map(|side| side.rows() as f64));
    // The first bit of a row is the top one of its first byte.
    let bits = (0..length).map(|bit| bit ^ 7).collect();
    let mut schemes = Schemes {
        job,
        recall: join.goal.recall,
        radius: length.min(join.goal.threshold as usize),
        bits,
    };
    let pairs = if let [left, right] = rows[..] {
        left * right
    } else {
        rows[0] * rows[0] / 2.0
    };
    if pairs <= FEW_PAIRS || schemes.radius == length {
        return Ok((schemes.masks(Scheme::AllPairs), Nanos::ZERO));
    }

    let count = SAMPLED_ROWS.min(job.memory.planning().glance / sampled_bytes(join));
    let samples = join
        .sides()
        .zip(0..)
        .map(|(side, round)| load_drawn(job, &join.space, side, count, round));
    let samples = samples.collect::<Result<Vec<_>>>()?;
    let samples = Vec::from_iter(
        samples
            .iter()
            .map(|bucket| Words::of(&bucket.chunk.vectors)),
    );
    let ones = |bit: usize| {
        samples[0]
            .rows()
            .filter(|row| row[bit / 64] >> (bit % 64) & 1 == 1)
            .count()
    };
    schemes
        .bits
        .sort_by_cached_key(|&bit| (2 * ones(bit)).abs_diff(samples[0].len()));

    let exact = (schemes.radius + 1..=length.min(schemes.radius + 4)).map(Scheme::Parts);
    let random = (6..=length.min(48))
        .step_by(2)
        .filter(|_| may_miss(join))
        .map(Scheme::Random);
    let all = [Scheme::AllPairs].into_iter().chain(exact).chain(random);
    let all = Vec::from_iter(all.filter(|&scheme| schemes.count(scheme) <= MOST_MASKS as f64));
    let load = Load::of_vectors(join);
    let memory = job.memory.planning().loaded_rows;
    let costs = job.map(all.len(), |at| {
        let count = schemes.count(all[at]);
        let tried = TRIED_MASKS.min(schemes.count(all[at]) as usize);
        let share = |number: usize| {
            agreeing_share(
                &schemes.mask(all[at], number * count as usize / tried),
                &samples,
            )
        };
        let compared = pairs * (0..tried).map(share).sum::<f64>() / tried as f64;
        let keys = load.cost_in_blocks(memory).min(load.cost_in_parts());
        let fetching = FETCHED_BITS * compared.min(load.rows);
        Ok((keys + fetching + join.costs().bit_pair() * compared) * count)
    })?;
    let cheapest = (0..all.len())
        .min_by(|&a, &b| costs[a].0.total_cmp(&costs[b].0))
        .unwrap_or(0);
    Ok((schemes.masks(all[cheapest]), costs[cheapest]))
}

/// The share of the pairs within one sample, or between two, that agree under a mask.
fn agreeing_share(mask: &Mask, samples: &[Words]) -> f64 {
    let [left, right] = JoinSide::BOTH.map(|side| side.of(samples));
    let mut counts = HashMap::new();
    for row in left.rows() {
        *counts.entry(mask.key(row)).or_insert(0_usize) += 1;
    }
    let own = if samples.len() == 1 { left.len() } else { 0 };
    let agreeing = right
        .rows()
        .filter_map(|row| counts.get(&mask.key(row)))
        .sum::<usize>()
        - own;
    agreeing as f64 / (left.len() * right.len() - own).max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_within_the_radius_agree_under_one_mask_of_parts() {
        let job = Job::for_test(1 << 20, 1);
        let schemes = Schemes {
            job: &job,
            recall: Recall::EXACT,
            radius: 3,
            bits: (0..64).collect(),
        };
        let masks = schemes.masks(Scheme::Parts(6));
        assert_eq!(masks.all.len(), 20);
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..500 {
            let row: u64 = random.random();
            let other = (0..3).fold(row, |other, _| other ^ 1 << random.random_range(0..64));
            let firsts = (0..20).filter(|&number| masks.is_first(number, &[row], &[other]));
            assert_eq!(firsts.count(), 1);
        }
    }
}
