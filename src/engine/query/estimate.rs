//! Says what a join would take, without running it.
//!
//! ```text
//!  sources --> excerpts --> a small trial --> a larger one --> ... --> scaled to all rows
//! ```
//!
//! The trials are the real join on this machine, so only their growth is modelled.

use super::Input;
use super::excerpt::Excerpt;
use super::trial::{PlannedJoin, Trial, TrialSide};
use crate::engine::execute::{Goal, JoinSide, may_link, suits_leaves};
use crate::engine::job::{Job, Path, Result};
use crate::engine::orchestrate::cost::{CANDIDATE, DISK_BYTE};
use crate::engine::orchestrate::{CostModel, Recall};

/// The shares of the excerpts that the trials take.
const TRIALS: [f64; 4] = [1.0 / 64.0, 1.0 / 16.0, 1.0 / 4.0, 1.0];
/// No larger trial follows one with more pairs than this.
const ENOUGH_PAIRS: u64 = 1_000_000;
/// Below recall 1, the time of a row grows with this power of the rows (phases, sift and lines).
const GROWTH: f64 = 0.1;
/// Leaves are taken to serve a join whose rows have fewer pairs than this (phases, text).
const SPARSE_PAIRS: f64 = 4.0;
/// The share of wide rows that a recheck copies, if most have a neighbour (phases, lines).
const COPIED_SHARE: f64 = 0.6;
/// Links write the code of each row this many times: once, and then for its parts (phases, text).
const CODE_COPIES: f64 = 4.5;
/// Links take this many times as long if their codes do not fit in memory (phases, text, sift and lines).
const SHELVED_LINKS: f64 = 2.5;
/// What links keep for a row beside its code.
const LINK_BYTES: f64 = 300.0;
/// Tiles move each byte this many times more than other methods do, to sort it and to read it again (phases, sift).
const SORTED_MOVES: f64 = 4.0;

/// What a join is expected to take.
#[derive(Clone, Debug)]
pub struct Estimate {
    /// Those of all its sources.
    pub rows: u64,
    /// As `EXPLAIN ANALYZE` names it.
    pub method: &'static str,
    /// The pairs that it finds.
    pub pairs: u64,
    /// On this machine, without what the statement then does with the pairs.
    pub seconds: f64,
    /// The most that its temporary files take at once.
    pub temp_bytes: u64,
}

impl PlannedJoin {
    pub fn estimate(&self, job: &Job, inputs: Vec<Input>) -> Result<Estimate> {
        let metric = self.pairs.query.metric;
        let excerpt = |(input, salt)| Excerpt::of(job, input, metric, salt);
        let excerpts = inputs.into_iter().zip(0..).map(excerpt);
        let excerpts = excerpts.collect::<Result<Vec<_>>>()?;
        let mut earlier = None;
        let mut trial = Trial::run(job, self, &excerpts, TRIALS[0])?;
        for share in &TRIALS[1..] {
            if trial.found <= ENOUGH_PAIRS {
                let larger = Trial::run(job, self, &excerpts, *share)?;
                earlier = Some(std::mem::replace(&mut trial, larger));
            }
        }
        let scaling = Scaling {
            job,
            join: self,
            excerpts: &excerpts,
            trial,
            earlier,
        };
        Ok(Estimate {
            rows: scaling.rows().round() as u64,
            method: scaling.path().name(),
            pairs: scaling.trial.pairs.round() as u64,
            seconds: scaling.seconds(),
            temp_bytes: scaling.temp_bytes() as u64,
        })
    }
}

/// Scales the last trial to all rows.
struct Scaling<'a> {
    job: &'a Job,
    join: &'a PlannedJoin,
    excerpts: &'a [Excerpt],
    trial: Trial,
    earlier: Option<Trial>,
}

impl Scaling<'_> {
    fn rows(&self) -> f64 {
        self.trial.sides.iter().map(|side| side.rows).sum()
    }

    fn is_nearest(&self) -> bool {
        self.join.pairs.nearest.is_some()
    }

    /// The trial's, unless it had too few rows for the method that suits many.
    fn path(&self) -> Path {
        let Self { job, trial, .. } = self;
        let query = self.join.pairs.query;
        let rows = JoinSide::BOTH.map(|side| side.of(&trial.sides).rows as u64);
        let goal = Goal::within(query.threshold, query.recall);
        let is_sparse = trial.pairs < SPARSE_PAIRS * self.rows();
        if trial.share_of_pairs() >= 1.0 {
            trial.path
        } else if self.is_nearest() {
            match may_link(job, query.metric, query.recall, rows.map(|it| it as usize)) {
                true => Path::Leaves,
                false => trial.path,
            }
        } else if query.metric.counts_bits() {
            Path::Bits
        } else if is_sparse && suits_leaves(job, &trial.space, goal, rows, None) {
            Path::Leaves
        } else {
            trial.path
        }
    }

    /// The bytes of the rows, unless they fit in memory.
    fn bytes_on_disk(&self) -> f64 {
        let sides = self.trial.sides.iter();
        let bytes: f64 = sides.map(|side| side.rows * side.row_bytes).sum();
        if bytes <= self.job.memory.planning().resident_source as f64 {
            0.0
        } else {
            bytes
        }
    }

    fn links_are_shelved(&self) -> bool {
        let bytes = self.rows() * (self.trial.space.length as f64 + LINK_BYTES);
        let room = self.job.memory.planning().linked_rows(0);
        self.is_nearest() && self.path() == Path::Leaves && bytes > room as f64
    }

    fn temp_bytes(&self) -> f64 {
        if self.bytes_on_disk() == 0.0 {
            return 0.0;
        }
        let path = self.path();
        let copied_share = COPIED_SHARE * (2.0 * self.trial.pairs / self.rows()).min(1.0);
        let of_side = |(side, excerpt): (&TrialSide, &Excerpt)| {
            let stays = excerpt.is_store || (excerpt.is_cheap && path == Path::Leaves);
            let staged = if stays { 0.0 } else { side.row_bytes };
            let added = match path {
                Path::Leaves if self.is_nearest() => CODE_COPIES * self.trial.space.length as f64,
                Path::Leaves | Path::Sketches => copied_share * side.vector_bytes,
                Path::Tiles | Path::Bits => 0.0,
            };
            let allowed = self
                .job
                .temp_allowance((side.rows * side.vector_bytes) as usize);
            side.rows * staged + (side.rows * added).min(allowed as f64)
        };
        self.trial
            .sides
            .iter()
            .zip(self.excerpts)
            .map(of_side)
            .sum()
    }

    fn seconds(&self) -> f64 {
        let Self { job, trial, .. } = self;
        let tried_rows: f64 = trial.sides.iter().map(|side| side.rows * side.share).sum();
        let times = (self.rows() / tried_rows.max(1.0)).max(1.0);
        let is_probing = self.is_nearest() && self.path() != Path::Leaves;
        let working = if self.join.pairs.query.recall == Recall::EXACT || is_probing {
            let comparing = trial.comparing.as_secs_f64();
            let rest = trial.time.saturating_sub(trial.comparing).as_secs_f64();
            rest * times + comparing * self.comparisons_times().max(times)
        } else {
            let slowing = if self.links_are_shelved() {
                SHELVED_LINKS
            } else {
                1.0
            };
            trial.time.as_secs_f64() * times.powf(1.0 + GROWTH) * slowing
        };

        // A row has fewer pairs in a trial than in the whole join.
        let more_pairs = (trial.pairs - trial.found as f64 * times).max(0.0);
        let dimensions = trial.space.dimensions;
        let pair = match self.path() {
            Path::Tiles | Path::Bits => CostModel { dimensions }.matching_pair(),
            Path::Sketches | Path::Leaves => CANDIDATE + CostModel { dimensions }.recheck(4),
        };
        let moves = match self.path() {
            Path::Tiles => 1.0 + SORTED_MOVES,
            _ => 1.0,
        };
        let moved_bytes = moves * self.bytes_on_disk() + self.temp_bytes();
        let nanos = pair * (more_pairs / job.threads() as f64) + DISK_BYTE * moved_bytes;
        let reading = self.excerpts.iter().filter_map(|excerpt| excerpt.reading);
        working + nanos.0 / 1e9 + reading.map(|time| time.as_secs_f64()).sum::<f64>()
    }

    /// How many times the trial's comparisons the whole join makes. The last two trials show how well it prunes.
    fn comparisons_times(&self) -> f64 {
        let trial = &self.trial;
        let power = self.earlier.as_ref().map_or(1.0, |earlier| {
            let comparisons = trial.compared.max(1) as f64 / earlier.compared.max(1) as f64;
            comparisons.log(trial.share_of_pairs() / earlier.share_of_pairs())
        });
        // It is no number if the trials had the same rows.
        let power = if power.is_finite() { power } else { 1.0 };
        trial.share_of_pairs().powf(-power.clamp(0.5, 1.0))
    }
}
