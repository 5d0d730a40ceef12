//! Grows trees until the sampled pairs show both recalls.

use super::cost::Model;
use super::signs::Signs;
use super::survey::Witnesses;
use super::tree::{Sample, Split, leaf_rows_for};
use crate::engine::execute::survey::{REACHES, draw};
use crate::engine::job::Result;
use crate::engine::orchestrate::{Choices, Nanos, Setting, calibrate};

const MOST_ROUNDS: u8 = 16;
/// The trees are grown on one row in so many, but on no fewer rows than this.
const STRIDE: usize = 32;
const LEAST_TREE_ROWS: usize = 8192;

pub(super) struct Rounds<'a> {
    pub model: &'a Model<'a>,
    pub signs: &'a Signs,
    /// The share of the sampled pairs that may be missed.
    pub allowed: f64,
    pub to_beat: Nanos,
}

impl Rounds<'_> {
    /// The cheapest setting and its trees. A further round may pay for itself by a smaller margin.
    pub fn cheapest(&self, witnesses: &mut [Witnesses]) -> Result<Option<(Setting, Vec<Split>)>> {
        let Model { job, join, .. } = *self.model;
        let sizes = job.memory.planning();
        let record_bytes = self.signs.width * size_of::<u64>();
        let rows = self.signs.rows();
        let stride = (rows / LEAST_TREE_ROWS)
            .clamp(1, STRIDE)
            .max((rows * record_bytes).div_ceil(sizes.survey_round));
        let numbers = Vec::from_iter(
            draw(job, rows as u64, rows / stride, 0)
                .into_iter()
                .map(|row| row as u32),
        );
        let words = self.signs.pick(job, &numbers)?;
        let held = size_of_val(&words[..]) + witnesses.iter().map(Witnesses::bytes).sum::<usize>();
        let _held = job.memory.hold(held);

        let mut trees = Vec::new();
        let mut costs = Vec::new();
        let mut bytes = 0;
        let mut best: Option<Setting> = None;
        for round in 0..MOST_ROUNDS {
            let sample = Sample {
                records: self.signs.records(&words),
                stride,
                leaf_rows: leaf_rows_for(rows, record_bytes, sizes.trees - bytes),
                group_rows: sizes.sign_group / record_bytes,
            };
            let (tree, work) = Split::grow(job, join.space.kernel, sample, round.into())?;
            bytes += tree.bytes();
            if bytes > sizes.trees || work.largest_group > sample.group_rows {
                job.log(format_args!("round {} would not fit in memory", round + 1));
                break;
            }
            for side in witnesses.iter_mut() {
                side.try_round(job, join.space.kernel, &tree, round)?;
            }
            trees.push(tree);
            costs.push(self.model.round(&work));
            job.log(format_args!(
                "round {} would take {}, and finds {:.4} of the sampled pairs",
                round + 1,
                costs[costs.len() - 1],
                witnesses[0].found_share()
            ));
            let earlier = best;
            best = self.calibrate(witnesses, &costs);
            let next_costs = costs.iter().copied().sum::<Nanos>() + costs[0];
            let cannot_gain = |best: Setting| {
                best.reach == 0 || earlier.is_some_and(|earlier| earlier.cut == best.cut)
            };
            if next_costs > best.map_or(self.to_beat, |best| best.cost)
                || best.is_some_and(cannot_gain)
            {
                break;
            }
        }
        Ok(best.filter(|best| best.cost < self.to_beat).map(|best| {
            trees.truncate(usize::from(best.cut) + 1);
            (best, trees)
        }))
    }

    /// The cheapest setting with the rounds so far, which have these `costs`.
    fn calibrate(&self, witnesses: &[Witnesses], costs: &[Nanos]) -> Option<Setting> {
        let rounds = costs.len() as u8;
        let mut evidence = Vec::from_iter(witnesses.iter().map(|side| side.evidence(rounds)));
        for side in &mut evidence {
            self.model.join.goal.discount(side);
        }
        let choices = Choices {
            scores: &[0],
            cuts: costs.len() + 1,
            reaches: REACHES.into(),
            allows: &|cut, reach| cut < rounds && reach < REACHES - 1,
        };
        calibrate(&evidence, &self.model.costs(costs), self.allowed, choices)
    }
}
