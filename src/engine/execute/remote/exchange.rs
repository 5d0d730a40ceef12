//! A join by leaves whose processes send each other signs and candidates, through a place that they share.
//!
//! | stage | who | reads | leaves for the others |
//! |---|---|---|---|
//! | Look | one | A few rows | |
//! | Sign | all | A range of the rows | Their signs |
//! | Survey | some | All signs, and the values of its part of the sample | |
//! | Grow | one | All signs | |
//! | Route | all | The signs of a range | Those signs, by group |
//! | Compare | all | The signs of some groups | The candidates, by row |
//! | Recheck | all | The candidates of a range of rows, and their values | |
//!
//! So each row is signed once, and routed once in each round, however many processes there are.

use std::ops::Range;

use super::rounds::Rounds;
use super::shares;
use super::step::{Action, Share, Task};
use crate::engine::execute::Join;
use crate::engine::execute::leaves::{
    Fallback, Findings, Leaves, OnRows, Prospect, ShippedSigns, Surveyor, Verdict,
};
use crate::engine::execute::method::Reasons;
use crate::engine::execute::recheck::RowBins;
use crate::engine::job::{Job, Phase, Result};
use crate::engine::orchestrate::Cut;
use crate::engine::orchestrate::cost::{CANDIDATE, DISK_BYTE};
use crate::engine::store::{Place, Shipment};
use crate::engine::vector::Record;

/// Each surveyor reads all signs, and has too few rows to judge by if there are more of them.
const MOST_SURVEYORS: usize = 8;
/// Candidates are sorted into this many bins for each process, so that those can be shared out evenly.
const BINS_PER_WORKER: usize = 32;
/// A row that has any candidate has about this many, outside of clumps (phases, lines).
const PAIRS_PER_ROW: usize = 2;

pub(super) struct Exchange<'a> {
    pub job: &'a Job,
    pub join: &'a Join<'a>,
    pub rounds: &'a Rounds<'a>,
    pub place: Place,
}

/// For each process that has signed rows, its signs of each side. The smaller side comes first.
type Ranges = Vec<Vec<ShippedSigns>>;

impl Exchange<'_> {
    /// Runs all stages but the last, and gives the shares of that. If a stage rules the leaves out, it gives the fallback.
    pub fn until_recheck(&self) -> Result<Result<Vec<Share>, Fallback>> {
        let job = self.job;
        let (prospect, mut fallback): (Option<Prospect>, Fallback) =
            self.rounds.ask_one(self.on_all_rows(OnRows::Look))?;
        let Some(prospect) = prospect else {
            return Ok(Err(fallback));
        };

        job.begin(Phase::Sketch, 0);
        let ranges = self.sign(&prospect)?;
        let signs = whole_sides(&ranges);
        job.begin(Phase::Calibrate, 0);
        let Some(findings) = self.survey(&prospect, &signs, &mut fallback.reasons)? else {
            return Ok(Err(fallback));
        };
        let (leaves, reasons): Verdict<Leaves> =
            self.rounds.ask_one(self.on_all_rows(OnRows::Grow {
                prospect,
                signs,
                findings,
                reasons: fallback.reasons,
            }))?;
        let Some(leaves) = leaves else {
            fallback.reasons = reasons;
            return Ok(Err(fallback));
        };

        job.begin(Phase::Join, 0);
        let route = |signs| {
            (
                1.0,
                Task::OnSigns(self.place.clone(), leaves.routing(signs)),
            )
        };
        let routed = self.rounds.ask(ranges.into_iter().map(route).collect())?;
        let bins = RowBins::new(self.join.rows() as usize, BINS_PER_WORKER * self.workers());
        let candidates = self.compare(&leaves, &routed, bins)?;
        Ok(Ok(self.shares_of_recheck(&candidates, bins)))
    }

    /// No more than a side has rows, so that each gets some.
    fn workers(&self) -> usize {
        let [smaller, _] = self.join.smaller_first();
        self.rounds.workers.count().min(smaller.rows() as usize)
    }

    fn cut(&self) -> Cut {
        Cut {
            shares: self.rounds.workers.shares(),
            workers: self.workers(),
        }
    }

    fn action(&self, stage: OnRows) -> Action {
        Action::Leaves(self.place.clone(), stage)
    }

    fn on_all_rows(&self, stage: OnRows) -> Share {
        shares::whole(self.join, &self.action(stage))
    }

    fn sign(&self, prospect: &Prospect) -> Result<Ranges> {
        let join = self.join;
        let shares = shares::of_each_side(join, self.workers(), |number| {
            let prospect = prospect.clone();
            self.action(OnRows::Sign { prospect, number })
        });
        let signed: Vec<Shipment> = self.rounds.ask_in_order(shares)?;

        let mut ranges = vec![Vec::new(); signed.len()];
        let mut first = 0;
        for side in &join.smaller_first()[..join.sides().count()] {
            let bin = usize::from(!std::ptr::eq(*side, join.left));
            for (range, shipment) in ranges.iter_mut().zip(signed.chunks(1)) {
                let shipments = Shipment::only(shipment, bin..bin + 1);
                let signs = ShippedSigns { first, shipments };
                first += signs.rows(Record::width(&join.space)) as u32;
                range.push(signs);
            }
        }
        assert_eq!(u64::from(first), join.rows(), "each row has been signed");
        Ok(ranges)
    }

    fn survey(
        &self,
        prospect: &Prospect,
        signs: &[ShippedSigns],
        reasons: &mut Reasons,
    ) -> Result<Option<Findings>> {
        let count = self.workers().min(MOST_SURVEYORS);
        let share = |number| {
            self.on_all_rows(OnRows::Survey {
                prospect: prospect.clone(),
                signs: signs.to_vec(),
                surveyor: Surveyor { number, count },
            })
        };
        let verdicts: Vec<Verdict<Findings>> =
            self.rounds.ask_in_order((0..count).map(share).collect())?;
        let mut all = Findings::default();
        for (findings, against) in verdicts {
            let Some(findings) = findings else {
                reasons.0.extend(against.0);
                return Ok(None);
            };
            all.append(findings);
        }
        Ok(Some(all))
    }

    fn compare(
        &self,
        leaves: &Leaves,
        routed: &[Shipment],
        bins: RowBins,
    ) -> Result<Vec<Shipment>> {
        let words = Shipment::words_by_bin(routed, leaves.group_bins());
        let costs = Vec::from_iter(words.into_iter().map(|words| words as f64));
        let share = |group_bins: Range<usize>| {
            let cost = costs[group_bins.clone()].iter().sum();
            let stage = leaves.comparing(self.join, routed, group_bins, bins);
            (cost, Task::OnSigns(self.place.clone(), stage))
        };
        let stretches = self.cut().stretches(&costs);
        self.rounds.ask(stretches.into_iter().map(share).collect())
    }

    /// Each keeps some bytes for every row of the join, so they are fewer than those of other rounds.
    fn shares_of_recheck(&self, candidates: &[Shipment], bins: RowBins) -> Vec<Share> {
        let value_bytes = self.join.element().bytes();
        let row = DISK_BYTE * (self.join.space.dimensions * value_bytes) as f64;
        let pair = CANDIDATE + self.join.costs().recheck(value_bytes);
        let cost = |pairs: usize| {
            let rows = (pairs / PAIRS_PER_ROW).min(bins.rows_each);
            (pair * pairs as f64 + row * rows as f64).0
        };
        let pairs = Shipment::words_by_bin(candidates, bins.count);
        let costs = Vec::from_iter(pairs.into_iter().map(cost));
        let share = |own: Range<usize>| {
            let (_, task) = self.on_all_rows(OnRows::Recheck {
                candidates: Shipment::only(candidates, own.clone()),
                own_rows: bins.rows_of(own.clone()),
            });
            (costs[own].iter().sum(), task)
        };
        let stretches = self.cut().coarser().unwrap_or(self.cut()).stretches(&costs);
        stretches.into_iter().map(share).collect()
    }
}

/// All signs of each side.
fn whole_sides(ranges: &Ranges) -> Vec<ShippedSigns> {
    let mut sides = ranges[0].clone();
    for range in &ranges[1..] {
        for (side, more) in sides.iter_mut().zip(range) {
            side.shipments.extend_from_slice(&more.shipments);
        }
    }
    sides
}
