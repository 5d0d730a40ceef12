//! Finds out whether cells would cost less than masks, and with which gap, from the true neighbours of sampled rows.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::centres::{Centres, TRAINING_ROUNDS};
use super::probe::Probes;
use super::schemes::{may_miss, sampled_bytes};
use super::words::Words;
use crate::engine::execute::method::Reasons;
use crate::engine::execute::survey::{Growth, load_drawn};
use crate::engine::execute::sweep::Stream;
use crate::engine::execute::{Bucket, Join, JoinSide};
use crate::engine::job::{Job, Recalls, Result};
use crate::engine::kernel::BitTile;
use crate::engine::orchestrate::cost::DISK_BYTE;
use crate::engine::orchestrate::{Choices, Costs, Evidence, Nanos, Need, Observation, calibrate};
use crate::engine::store::Selection;

const ROWS_PER_CENTRE: usize = 24;
/// Fewer cells than this prune too little.
const FEW_CELLS: usize = 32;
/// A cut stands for some gaps. The last stands for twice the radius, which no pair exceeds.
const CUTS: usize = 128;
/// What a sampled row shows takes at most so much: a count for each cut, and then its observation.
const EVIDENCE_BYTES: usize = CUTS * (size_of::<u32>() + size_of::<(Need, f64)>());
const FIRST_ROWS: usize = 500;
/// A sample that has no hope of showing this many misses shows too little.
const USEFUL_MISSES: f64 = 8.0;
/// Two clumps that the sample has not met are missed as often as any pair, and may own most pairs. So no more than
/// this share is missed, whatever the recall.
const MOST_MISSES: f64 = 0.1;
/// The share of the masks' cost that may be spent on finding out: on the cells, and again on the samples.
const STAKE: f64 = 0.2;

/// `None` unless cells keep the recall at less than `to_beat`.
pub fn cheaper_cells(
    job: &Job,
    join: &Join,
    to_beat: Nanos,
    reasons: &mut Reasons,
) -> Result<Option<(Recalls, Probes)>> {
    let sizes = job.memory.planning();
    let pair_cost = join.costs().bit_pair();
    let [lefts, rights] = JoinSide::BOTH.map(|side| join.side(side).rows() as f64);
    // Each row of both sides is compared with every centre.
    let count =
        (2.0 * (2.0 * lefts * rights / (lefts + rights)).sqrt()).min(rights / 100.0) as usize;
    let count = count.min(sizes.training_rows / ROWS_PER_CENTRE / sampled_bytes(join));
    let locating = pair_cost * count as f64 * (lefts + rights);
    let training = pair_cost * (TRAINING_ROUNDS * ROWS_PER_CENTRE * count * count) as f64;
    let surveyed = if join.right.is_some() && !join.goal.only_left_rows {
        &JoinSide::BOTH[..]
    } else {
        &[JoinSide::Left]
    };
    let searched = if surveyed.len() > 1 {
        lefts + rights
    } else {
        rights
    };
    let row_bytes = sampled_bytes(join) + surveyed.len() * EVIDENCE_BYTES;
    let most_rows =
        ((to_beat * STAKE / pair_cost / searched) as usize).min(sizes.evidence / row_bytes);
    let is_promising = locating + training < to_beat * (2.0 * STAKE)
        && most_rows as f64 * allowed_misses(join) >= USEFUL_MISSES;
    if !may_miss(join) || count < FEW_CELLS || !is_promising {
        return Ok(None);
    }

    let rows = load_drawn(
        job,
        &join.space,
        join.right_side(),
        ROWS_PER_CENTRE * count,
        0,
    )?;
    let (centres, shares) = Centres::train(
        job,
        join.space.kernel,
        &Words::of(&rows.chunk.vectors),
        count,
    )?;
    drop(rows);
    let radius = join.space.length.min(join.goal.threshold as usize) as u32;
    let survey = Survey {
        job,
        join,
        centres: &centres,
        radius,
        step: (2 * radius).div_ceil(CUTS as u32 - 1).max(1),
    };
    let _held = job
        .memory
        .hold(centres.bytes() + most_rows * surveyed.len() * EVIDENCE_BYTES);
    let mut evidence = Vec::new();
    for &side in surveyed {
        let Some(observed) = survey.run(side, most_rows)? else {
            reasons.ruled_out("cells", "too few sampled rows have a neighbour");
            return Ok(None);
        };
        evidence.push(observed);
    }

    let (probes, scanned) = survey.work(&shares)?;
    let costs = Costs(
        (0..)
            .zip(scanned)
            .map(|(cut, share)| (need(cut), pair_cost * share * lefts * rights))
            .collect(),
    );
    let choices = Choices {
        scores: &[0],
        cuts: CUTS,
        reaches: 1,
        allows: &|_, _| true,
    };
    let Some(setting) = calibrate(&evidence, &costs, allowed_misses(join), choices) else {
        reasons.ruled_out("cells", "no gap shows the recall");
        return Ok(None);
    };
    let probes = Probes {
        gap: (u32::from(setting.cut) * survey.step) as i32,
        centres,
        radius,
        is_self_join: join.right.is_none(),
        per_row: probes[..=setting.cut.into()].iter().sum::<f64>().ceil() as usize,
    };
    // The right rows are read, written by cell, and then read for each memory-full of left rows.
    let left_bytes = lefts * (join.space.dimensions + probes.row_bytes()) as f64;
    let right_bytes = rights * (join.space.dimensions + size_of::<i64>()) as f64;
    let moving = DISK_BYTE * right_bytes * (2.0 + left_bytes / sizes.budget as f64);
    let cost = setting.cost + locating + moving;
    reasons.cost("cells", cost);
    Ok((cost < to_beat).then_some((setting.recalls, probes)))
}

fn allowed_misses(join: &Join) -> f64 {
    join.goal.recall.allowed_misses().min(MOST_MISSES)
}

fn need(cut: u8) -> Need {
    Need {
        levels: [cut; 2],
        reach: 0,
    }
}

struct Survey<'a> {
    job: &'a Job,
    join: &'a Join<'a>,
    centres: &'a Centres,
    radius: u32,
    /// The gaps that a cut stands for.
    step: u32,
}

impl Survey<'_> {
    fn cut_for(&self, gap: i32) -> usize {
        (gap as u32).div_ceil(self.step) as usize
    }

    /// Samples up to `most_rows` rows of one side. `None` if too few of those would have a neighbour.
    fn run(&self, side: JoinSide, most_rows: usize) -> Result<Option<Evidence>> {
        let Self { job, join, .. } = *self;
        let rows = join.side(side).rows();
        let most = most_rows.min(rows as usize);
        let growth = Growth {
            allowed_misses: allowed_misses(join),
            rows,
            least: 0.0,
            most: most as f64,
            useful_misses: USEFUL_MISSES,
        };
        let mut evidence = Evidence::new();
        let mut next = Some(most.min(FIRST_ROWS));
        for round in 1.. {
            let Some(count) = next else { break };
            let drawn = load_drawn(job, &join.space, join.side(side), count, round)?;
            evidence.extend(self.observe(side, &drawn)?);
            if growth.promise(&evidence) < 1.0 {
                return Ok(None);
            }
            next = growth.next_round(job, &evidence);
        }
        Ok(Some(evidence))
    }

    /// Compares some rows of one side with all rows of the other.
    fn observe(&self, side: JoinSide, drawn: &Bucket) -> Result<Evidence> {
        let &Self {
            job,
            join,
            centres,
            radius,
            ..
        } = self;
        let kernel = self.join.space.kernel;
        let scorer = centres.scorer(kernel);
        let samples = Words::of(&drawn.chunk.vectors);
        let homes = scorer.homes(samples.rows());
        let other = join.side(side.other());
        let has_itself = join.right.is_none() || join.may_meet_itself();
        let needs = Vec::from_iter(samples.rows().map(|_| [const { AtomicU32::new(0) }; CUTS]));
        let stream = Stream::new(
            job,
            other,
            &other.pieces,
            Selection::of_rows(true, Vec::new()),
        );
        stream.drain(
            job,
            <(BitTile, Vec<_>, Vec<_>)>::default,
            |(tile, hits, gaps), _, chunk| {
                let rows = Words::of(&chunk.vectors);
                for first in (0..rows.len()).step_by(BitTile::ROWS) {
                    tile.fill(rows.width, rows.rows().skip(first).take(BitTile::ROWS));
                    let mut known_homes = [None; BitTile::ROWS];
                    for (at, own) in samples.rows().enumerate() {
                        kernel.near_bits(tile, 0, own, radius, hits);
                        for place in hits.drain(..).map(|(place, _)| place as usize) {
                            if has_itself && chunk.rowids[first + place] == drawn.chunk.rowids[at] {
                                continue;
                            }
                            let row = rows.row(first + place);
                            let home =
                                *known_homes[place].get_or_insert_with(|| scorer.locate(row, gaps));
                            let [there, back] = [
                                centres.gap(own, homes[at], home),
                                centres.gap(row, home, homes[at]),
                            ];
                            let gap = if join.right.is_none() {
                                there.min(back)
                            } else {
                                *side.of(&[there, back])
                            };
                            needs[at][self.cut_for(gap)].fetch_add(1, Relaxed);
                        }
                    }
                    job.check()?;
                }
                job.stats
                    .distance_computations
                    .add((rows.len() * samples.len()) as u64);
                Ok(())
            },
        )?;
        let observation = |counts: [AtomicU32; CUTS]| {
            let counts = (0..)
                .zip(counts.map(AtomicU32::into_inner))
                .filter(|&(_, count)| count > 0);
            let neighbours = counts
                .map(|(cut, count)| (need(cut), count.into()))
                .collect();
            Observation {
                weight: 1.0,
                neighbours,
                stand_in: Vec::new(),
            }
        };
        Ok(needs.into_iter().map(observation).collect())
    }

    /// What each cut adds for the usual left row: to the cells that it probes, and to the share of the right rows in those.
    fn work(&self, shares: &[f64]) -> Result<([f64; CUTS], [f64; CUTS])> {
        let drawn = load_drawn(self.job, &self.join.space, self.join.left, FIRST_ROWS, 1)?;
        let scorer = self.centres.scorer(self.join.space.kernel);
        let mut gaps = Vec::new();
        let mut probes = [0.0; CUTS];
        let mut scanned = [0.0; CUTS];
        let weight = 1.0 / drawn.len() as f64;
        for row in Words::of(&drawn.chunk.vectors).rows() {
            scorer.locate(row, &mut gaps);
            for (cut, share) in gaps
                .iter()
                .map(|&gap| self.cut_for(gap))
                .zip(shares)
                .filter(|(cut, _)| *cut < CUTS)
            {
                probes[cut] += weight;
                scanned[cut] += weight * share;
            }
        }
        Ok((probes, scanned))
    }
}
