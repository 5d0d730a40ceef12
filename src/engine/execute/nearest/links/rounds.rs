//! Improves the lists, round by round, until the survey shows the recall.

use std::ops::Range;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::hops::hop;
use super::improve::Improver;
use super::leaders::Leaders;
use super::lists::{Link, Lists};
use super::pace::Pace;
use super::part::{Contents, Part};
use super::samples::SampledCodes;
use super::shelves::Shelves;
use super::split::{Cut, LEAVES_PER_GROUP};
use super::survey::{Shown, Survey};
use crate::engine::execute::recheck::{Candidates, Graph};
use crate::engine::job::{Held, Job, Phase, Result, mix};
use crate::engine::store::Segment;

/// The first round's groups may part this many times the true pairs that may be missed, since circles find most of those.
const FIRST_PARTED: f64 = 1.2;
/// A later round's groups may part this many times the share of the misses that may stay. The pairs that are left are hard.
const LATER_PARTED: f64 = 0.35;
/// Once a hop has kept this share of the misses, a round gains more than another hop (lines).
const SLOW_HOPS: f64 = 0.7;
const ROWS_AT_A_TIME: usize = 1024;

enum Rows<'a> {
    InMemory(Part),
    Shelved(Shelves<'a>),
}

pub(super) struct Rounds<'a> {
    job: &'a Job,
    survey: &'a Survey,
    rows: Rows<'a>,
    samples: SampledCodes,
    /// The home of each row in the latest round.
    homes: Vec<AtomicU16>,
    bounds: Bounds,
    /// The times that all rows have hopped.
    pub hops: usize,
    pace: Pace<'a>,
    _held: Held,
}

/// For each row, the least bound that it has had in any part. It is the high half of a float, rounded up.
struct Bounds(Vec<u16>);

impl Bounds {
    const NONE: u16 = (f32::INFINITY.to_bits() >> 16) as u16;

    fn learn_from(&mut self, part: &Part) {
        for row in 0..part.len() {
            let known = &mut self.0[part.codes.number(row) as usize];
            *known = (part.lists.bound(row).to_bits().div_ceil(1 << 16) as u16).min(*known);
        }
    }

    /// Rows that are not at home in these `groups` then list only what may be of use to them. The others need full lists
    /// for their circles.
    fn apply_to_visitors(&self, part: &Part, groups: &Range<usize>) {
        for row in (0..part.len()).filter(|&row| part.home(row, groups).is_none()) {
            let known = self.0[part.codes.number(row) as usize];
            part.lists
                .limit(row, f32::from_bits(u32::from(known) << 16));
        }
    }
}

impl<'a> Rounds<'a> {
    /// `codes` has the blocks of all rows.
    pub fn new(
        job: &'a Job,
        survey: &'a Survey,
        codes: Segment,
        samples: SampledCodes,
    ) -> Result<Self> {
        let shape = &survey.shape;
        let rows = if shape.is_one_part() {
            Rows::InMemory(Part::load(
                job,
                shape,
                &Vec::from_iter(codes.pieces()),
                Contents::Code,
            )?)
        } else {
            Rows::Shelved(Shelves::new(job, shape, codes))
        };
        let homes = Vec::from_iter((0..shape.rows).map(|_| AtomicU16::new(0)));
        Ok(Self {
            rows,
            job,
            survey,
            samples,
            _held: job.memory.hold(2 * size_of_val(&homes[..])),
            bounds: Bounds(vec![Bounds::NONE; shape.rows as usize]),
            homes,
            hops: 0,
            pace: Pace::new(job, survey),
        })
    }

    /// Runs a `round`, counted from 1, or as much of it as the recall needs. It may be this `share` of all that is left.
    pub fn run(&mut self, round: usize, leaf_rows: usize, share: f64) -> Result<()> {
        let Self { job, survey, .. } = *self;
        let shape = &survey.shape;
        job.begin(Phase::Centres, 0);
        let mut leaders = Leaders::train(job, shape, &self.samples.training, round, leaf_rows)?;
        let parted_share = match round {
            1 => FIRST_PARTED * survey.allowed_misses,
            _ => LATER_PARTED * survey.share_allowed(),
        };
        leaders.fit_fan(&self.samples.pairs, parted_share);
        job.log(format_args!(
            "in round {round} each row joins {} of {} groups",
            leaders.fan,
            leaders.len()
        ));
        let improver = Improver {
            job,
            survey,
            cut: Cut {
                fan: LEAVES_PER_GROUP.min(leaders.fan),
                leaf_rows,
                choice: mix(round as u64),
            },
            may_stop: shape.is_one_part() || round > 1,
        };
        self.pace.begin_step(share);
        match &mut self.rows {
            Rows::InMemory(part) => {
                leaders.assign(part, &self.homes)?;
                improver.improve(part, 0..leaders.len()).map(drop)
            }
            Rows::Shelved(shelves) => {
                let parts = leaders.parts(&self.samples.training)?;
                let assign = |run: &Part| leaders.assign(run, &self.homes);
                shelves.each_part(&parts, assign, |number, part| {
                    let groups = &parts.groups[number];
                    self.bounds.apply_to_visitors(part, groups);
                    let is_shown = improver.improve(part, groups.clone())?;
                    self.bounds.learn_from(part);
                    Ok(is_shown)
                })
            }
        }
    }

    /// After a round, has rows that do not fit in memory hop, until the recall is shown or the hops gain little.
    pub fn hop(&mut self) -> Result<()> {
        let Self { job, survey, .. } = *self;
        let Rows::Shelved(shelves) = &mut self.rows else {
            return Ok(());
        };
        shelves
            .settle(|lists, numbers| lists.change_all(job, numbers.len() as u32, Link::renewed))?;
        loop {
            let earlier_misses = 1.0 - survey.recall_of_lists();
            self.pace.begin_step(1.0);
            hop(job, &survey.shape, shelves)?;
            shelves.settle(|lists, numbers| {
                let place = |number| numbers.contains(&number).then(|| number - numbers.start);
                survey.look_at(lists, place);
                Ok(())
            })?;
            self.hops += 1;
            let recall = survey.recall_of_lists();
            job.log(format_args!(
                "after hop {} the lists hold {recall:.4} of the sampled neighbours",
                self.hops
            ));
            if survey.shown().is_some() || 1.0 - recall >= SLOW_HOPS * earlier_misses {
                return Ok(());
            }
        }
    }

    /// The first candidates of each left row. The left rows are numbered from 0 there, and the right ones from `offset`.
    pub fn finish(self, shown: Shown, offset: u32) -> Result<Graph> {
        let job = self.job;
        let shape = &self.survey.shape;
        let candidates = Candidates::new(job, (shape.rows - shape.first_left) as usize);
        // The first of these `lists` is of the first of these `numbers`.
        let take = |lists: &Lists, numbers: Range<u32>| {
            let starts = (numbers.start.max(shape.first_left)..numbers.end).step_by(ROWS_AT_A_TIME);
            let writers = job.drain(
                starts,
                || candidates.writer(),
                |writer, start| {
                    for number in (start..numbers.end).take(ROWS_AT_A_TIME) {
                        let left = number - shape.first_left;
                        candidates.set_home(left, self.homes[number as usize].load(Relaxed).into());
                        lists.with(number - numbers.start, |list| {
                            for right in shape.candidates(number, list).take(shown.candidates) {
                                writer.push_in_order(left, offset + right);
                            }
                        });
                        writer.flush_if_full()?;
                    }
                    Ok(())
                },
            )?;
            writers
                .into_iter()
                .try_for_each(|mut writer| writer.flush())
        };
        match &self.rows {
            Rows::InMemory(part) => take(&part.lists, 0..shape.rows)?,
            Rows::Shelved(shelves) => {
                for (run, numbers) in shelves.runs().enumerate() {
                    let (lists, _held) = shelves.load_lists(run)?;
                    take(&lists, numbers.clone())?;
                }
            }
        }
        candidates.finish()
    }
}
