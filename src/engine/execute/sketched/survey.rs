//! Finds the true neighbours of sampled rows among the sketches, and what each pair needs of the join.
//!
//! The first few rows scan every cell, which shows how far afield the others must look. The sample
//! then grows until enough of its rows have a neighbour, or until that would cost too much.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::batch::{Batch, Finder, Search, Visit};
use super::index::Index;
use super::setting::{CUTS, HeadTest, REACHES, cut_for, deviations, gap, margin, needs, reach_for};
use crate::engine::execute::stand_ins::stand_ins;
use crate::engine::execute::stream::{Numbered, stratified};
use crate::engine::execute::{Join, Side};
use crate::engine::job::{Job, Phase, Result, mix};
use crate::engine::kernel::BLOCK;
use crate::engine::orchestrate::{Evidence, Need, Observation, STAND_INS};
use crate::engine::partition::{Prober, Probing};
use crate::engine::vector::{Matrix, Points, Row};

const FIRST_ROWS: usize = 256;
/// The sample is to have as many rows with a neighbour as would lose this many at the recall that is asked for.
const WANTED_MISSES: f64 = 40.0;
/// With no hope of this many, it is to have [`STAND_IN_MISSES`] by counting stand-ins too.
const USEFUL_MISSES: f64 = 6.0;
const STAND_IN_MISSES: f64 = 12.0;
/// The sample's least and greatest share of the rows. The first lets it meet the clumps that own many pairs.
const SHARES: [f64; 2] = [1.0 / 300.0, 1.0 / 16.0];
/// If this share of the first rows have a neighbour, those alone show how far the others must look.
const MANY_MATCHED: f64 = 0.25;
/// Only the estimates within this margin are checked. That loses few pairs, and from all cells alike.
const CHECKED_MARGIN: f32 = 2.0;
const MOST_CHECKED: usize = 32;
/// Heads save work while fewer than this many in a block pass, since that block is then scanned again.
const MOST_PASSING_HEADS: f64 = 0.3;

/// Which row of a sampled pair probes in the join.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Either,
    Sample,
    Neighbour,
}

pub(super) struct Survey<'a> {
    pub job: &'a Job,
    pub join: &'a Join<'a>,
    pub sampled: &'a Side<'a>,
    /// Where the neighbours are looked for.
    pub index: &'a Index<'a>,
    /// That of the side that the join indexes.
    pub judge: &'a Prober,
    pub direction: Direction,
    pub radius: f32,
}

pub(super) struct Findings {
    pub evidence: Evidence,
    /// Of the whole sample.
    pub work: Work,
    /// Beyond this cut the survey has hardly looked.
    pub widest_cut: u8,
}

/// By the cut that they need: the sketches scanned, and for each reach the candidates, counted in halves.
pub(super) struct Work {
    pub scanned: Vec<u64>,
    pub half_candidates: Vec<[u64; REACHES as usize]>,
}

/// The widest cuts that some sampled rows need.
struct Widest {
    of_pairs: u8,
    of_stand_ins: u8,
}

/// Of one sampled row.
#[derive(Default)]
struct Candidates {
    count: usize,
    /// Those with the least hashes: each hash, row and cut.
    some: Vec<(u64, u32, u8)>,
}

/// One thread's finds for some consecutive samples, which are numbered from 0.
struct Tally<'a> {
    survey: &'a Survey<'a>,
    /// The samples' numbers in their side.
    rows: &'a [usize],
    candidates: &'a mut [Candidates],
    work: Work,
}

/// Counts the heads that a search scans, and those that pass.
#[derive(Default)]
struct HeadCount {
    scanned: usize,
    passed: usize,
}

impl Finder for HeadCount {
    fn visit(&mut self, _: &Visit, sketches: usize) {
        self.scanned += sketches;
    }

    fn hit(&mut self, _: &Visit, _: u32, _: impl FnOnce() -> f32) {}

    fn passed(&mut self, heads: u32) {
        self.passed += heads as usize;
    }
}

impl Findings {
    /// The sampled rows that have a neighbour.
    fn matched_rows(&self) -> f64 {
        self.evidence
            .iter()
            .filter(|row| !row.neighbours.is_empty())
            .count() as f64
    }

    pub fn matched_share(&self) -> f64 {
        self.matched_rows() / self.evidence.len() as f64
    }
}

impl Work {
    fn new() -> Self {
        Self {
            scanned: vec![0; CUTS.into()],
            half_candidates: vec![[0; REACHES as usize]; CUTS.into()],
        }
    }

    fn add(&mut self, other: &Self) {
        let own = self
            .scanned
            .iter_mut()
            .chain(self.half_candidates.as_flattened_mut());
        own.zip(
            other
                .scanned
                .iter()
                .chain(other.half_candidates.as_flattened()),
        )
        .for_each(|(own, other)| *own += other);
    }
}

impl Candidates {
    fn keep(&mut self, count: usize) {
        self.some.sort_unstable();
        self.some.truncate(count);
    }
}

impl Finder for Tally<'_> {
    fn visit(&mut self, visit: &Visit, sketches: usize) {
        self.work.scanned[usize::from(cut_for(visit.gap, self.survey.radius))] += sketches as u64
            / if self.survey.direction == Direction::Either && visit.is_home {
                2
            } else {
                1
            };
    }

    fn hit(&mut self, visit: &Visit, row: u32, margin: impl FnOnce() -> f32) {
        let own = self.rows[visit.row as usize];
        let is_symmetric = self.survey.direction == Direction::Either;
        if is_symmetric && own == row as usize {
            return;
        }
        let cut = cut_for(visit.gap, self.survey.radius);
        let margin = margin();
        self.work.half_candidates[usize::from(cut)][usize::from(reach_for(margin))] +=
            if is_symmetric && visit.is_home { 1 } else { 2 };
        if margin <= CHECKED_MARGIN || margin.is_nan() {
            let candidates = &mut self.candidates[visit.row as usize];
            candidates.count += 1;
            candidates
                .some
                .push((mix((own as u64) << 32 | u64::from(row)), row, cut));
            if candidates.some.len() >= 2 * MOST_CHECKED {
                candidates.keep(MOST_CHECKED);
            }
        }
    }
}

impl Survey<'_> {
    pub fn run(&self) -> Result<Findings> {
        let job = self.job;
        let rows = self.sampled.rows();
        let allowed = self.join.recall.allowed_misses();
        job.begin(Phase::Calibrate, 0);
        let mut findings = Findings {
            evidence: Vec::new(),
            work: Work::new(),
            widest_cut: CUTS - 1,
        };
        let widest = self.observe(&stratified(job, rows, FIRST_ROWS, 1), true, &mut findings)?;
        // Gaps fall off about as a normal distribution does. That tells how far out the rare ones lie.
        let extended = |cut: u8, drawn: usize, chance: f64| {
            let beyond = (deviations(chance) / deviations(1.0 / drawn as f64)).max(1.0);
            cut_for(gap(cut.max(CUTS / 10)) * beyond, 1.0)
        };
        findings.widest_cut = extended(widest.of_pairs, FIRST_ROWS, allowed / 8.0);
        if findings.matched_share() < MANY_MATCHED {
            let of_stand_ins =
                extended(widest.of_stand_ins, FIRST_ROWS * STAND_INS, allowed / 200.0);
            findings.widest_cut = findings.widest_cut.max(of_stand_ins);
        }

        let [least, most] =
            SHARES.map(|share| (share * rows as f64).max(STAND_IN_MISSES / allowed));
        for round in 2.. {
            let done = findings.evidence.len() as f64;
            let misses_per_row = allowed * (findings.matched_rows() + 1.0) / done;
            let is_hopeless = most * misses_per_row < USEFUL_MISSES;
            let wanted = if is_hopeless {
                least
            } else {
                (WANTED_MISSES / misses_per_row).clamp(least, most)
            };
            let wanted = job.tuning.sampled_rows.map_or(wanted, |rows| rows as f64);
            if wanted < 1.1 * done {
                break;
            }
            // The share of matched rows is only roughly known, so the sample grows by steps.
            let drawn = stratified(
                job,
                rows,
                (wanted - done).min(7.0 * done).min(rows as f64) as usize,
                round,
            );
            let is_sparse = is_hopeless || most * misses_per_row < 3.0 * USEFUL_MISSES;
            for some in drawn.chunks(
                (job.memory.planning_budget() / 8 / (8 * self.join.space.dimensions + 1024))
                    .max(FIRST_ROWS),
            ) {
                let lacks_stand_ins = (findings.evidence.len() as f64) < STAND_IN_MISSES / allowed;
                self.observe(some, is_sparse && lacks_stand_ins, &mut findings)?;
            }
        }
        let weight = rows as f64 / findings.evidence.len() as f64;
        findings
            .evidence
            .iter_mut()
            .for_each(|row| row.weight = weight);
        Ok(findings)
    }

    /// The test of heads, if it would save work in a join with this gap.
    pub fn head_test(&self, gap: f32) -> Result<Option<HeadTest>> {
        let job = self.job;
        let mut count = HeadCount::default();
        let heads = Some(HeadTest::new(
            self.join.recall,
            self.radius,
            self.join.space.dimensions,
        ));
        let rows = stratified(job, self.sampled.rows(), FIRST_ROWS, 0);
        let parts =
            Numbered::of(self.sampled).map_rows(job, &rows, |_, vectors| Ok(vec![vectors]))?;
        let samples: Vec<Row> = parts.iter().flat_map(Matrix::rows).collect();
        self.index.each_part(job, |part| {
            let search = Search {
                heads,
                ..self.search(gap)
            };
            let bytes = job.memory.budget() / 8;
            let mut batch = Batch::new(job, search, part, bytes, std::mem::take(&mut count));
            batch
                .add(0, &samples, |_, _| ())
                .and_then(|()| batch.flush())
                .map(|()| count = batch.finder)
        })?;
        Ok(heads.filter(|_| {
            ((count.passed * BLOCK) as f64) < MOST_PASSING_HEADS * count.scanned as f64
        }))
    }

    fn search(&self, gap: f32) -> Search<'_> {
        let prober = self.index.prober;
        let margin = margin(REACHES - 2);
        Search {
            prober,
            radius: self.radius,
            gap,
            margin,
            heads: None,
            first_row: None,
        }
    }

    /// Adds the evidence of some rows, and returns the widest cuts that they need.
    fn observe(
        &self,
        rows: &[usize],
        with_stand_ins: bool,
        findings: &mut Findings,
    ) -> Result<Widest> {
        let job = self.job;
        let space = self.join.space;
        let parts =
            Numbered::of(self.sampled).map_rows(job, rows, |_, vectors| Ok(vec![vectors]))?;
        let _held = job
            .memory
            .hold(parts.iter().map(|part| part.data().len()).sum());
        let samples: Vec<Row> = parts.iter().flat_map(Matrix::rows).collect();
        let mut candidates = self.scan(rows, &samples, findings)?;

        let mut checks = Vec::new();
        for (sample, candidates) in candidates.iter_mut().enumerate() {
            candidates.keep((2 * candidates.count.isqrt()).clamp(4, MOST_CHECKED));
            checks.extend(
                candidates
                    .some
                    .iter()
                    .map(|&(_, row, cut)| (row as usize, sample, cut)),
            );
        }
        checks.sort_unstable();
        let others: Vec<usize> = checks.iter().map(|&(row, ..)| row).collect();
        let pairs = Numbered::of(self.index.side).map_rows(job, &others, |first, others| {
            let mut scratch = self.judge.scratch(2);
            let check = |(other, &(_, sample, cut)): (Row, &(usize, usize, u8))| {
                let own = samples[sample];
                let is_pair = space.distance((own, space.norm(own)), (other, space.norm(other)))
                    <= self.join.threshold;
                let is_skipped = self.join.may_meet_itself() && own.bytes == other.bytes;
                (is_pair && !is_skipped)
                    .then(|| (sample, cut, self.needs(&mut scratch, own, other)))
            };
            Ok(others
                .rows()
                .zip(&checks[first..])
                .filter_map(check)
                .collect())
        })?;

        let mut evidence = vec![
            Observation {
                weight: 1.0,
                ..Observation::default()
            };
            rows.len()
        ];
        let mut widest = 0;
        for (sample, cut, needs) in pairs {
            let stands_for = candidates[sample].count as f64 / candidates[sample].some.len() as f64;
            let needs = needs.into_iter().filter(|&(_, share)| share > 1e-6);
            evidence[sample]
                .neighbours
                .extend(needs.map(|(need, share)| (need, share * stands_for)));
            widest = widest.max(cut);
        }
        let of_stand_ins = if with_stand_ins {
            self.add_stand_ins(&samples, &mut evidence)?
        } else {
            0
        };
        findings.evidence.append(&mut evidence);
        Ok(Widest {
            of_pairs: widest,
            of_stand_ins,
        })
    }

    fn scan(
        &self,
        rows: &[usize],
        samples: &[Row],
        findings: &mut Findings,
    ) -> Result<Vec<Candidates>> {
        let job = self.job;
        let search = self.search(gap(findings.widest_cut) * self.radius.max(f32::MIN_POSITIVE));
        let mut candidates: Vec<Candidates> = rows.iter().map(|_| Candidates::default()).collect();
        let work = Mutex::new(&mut findings.work);
        let step = rows.len().div_ceil(job.threads());
        self.index.each_part(job, |part| {
            let shares = candidates
                .chunks_mut(step)
                .zip(rows.chunks(step).zip(samples.chunks(step)));
            let scanned = job.drain(
                shares.map(Ok),
                <()>::default,
                |(), (candidates, (rows, samples))| {
                    let tally = Tally {
                        survey: self,
                        rows,
                        candidates,
                        work: Work::new(),
                    };
                    let mut batch = Batch::new(
                        job,
                        search,
                        part,
                        job.memory.budget() / 8 / job.threads(),
                        tally,
                    );
                    batch
                        .add(0, samples, |_, _| ())
                        .and_then(|()| batch.flush())?;
                    work.lock().add(&batch.finder.work);
                    Ok(())
                },
            );
            scanned.map(drop)
        })?;
        Ok(candidates)
    }

    /// What the join needs to find the pair of a sample and its neighbour.
    fn needs(&self, scratch: &mut Probing, sample: Row, neighbour: Row) -> Vec<(Need, f64)> {
        let space = self.join.space;
        let points = Points::of_rows(&space, [sample, neighbour].into_iter());
        let apart = space.squared_distance(points.get(0), points.get(1)).sqrt();
        scratch.tables.clear();
        let located: Vec<_> = self.judge.locate(scratch, &[sample, neighbour]).collect();
        let sample = located[0];
        let neighbour = located[1];
        let gap = match self.direction {
            Direction::Either => sample.gap(neighbour.home).min(neighbour.gap(sample.home)),
            Direction::Sample => sample.gap(neighbour.home),
            Direction::Neighbour => neighbour.gap(sample.home),
        };
        let scale = sample.scale().max(neighbour.scale());
        needs(
            cut_for(gap, self.radius),
            scale,
            apart,
            self.radius,
            space.dimensions,
        )
        .collect()
    }

    /// Notes what the stand-ins of each sample would need, and returns the widest cut of those.
    fn add_stand_ins(&self, samples: &[Row], evidence: &mut [Observation]) -> Result<u8> {
        let job = self.job;
        let space = self.join.space;
        let points = Points::of_rows(&space, samples.iter().copied());
        let _held = job.memory.hold(points.bytes());
        let of_sample = |scratch: &mut Probing, sample: usize| {
            let moved = stand_ins(job, &space, &points, sample, self.radius);
            let mut all = Vec::new();
            for point in moved.iter() {
                let row: Vec<f64> = point
                    .iter()
                    .map(|&coordinate| f64::from(coordinate) / space.unit)
                    .collect();
                let needs = self.needs(scratch, samples[sample], Row::of(&row));
                all.extend(
                    needs
                        .into_iter()
                        .map(|(need, share)| (need, share / moved.len() as f64)),
                );
            }
            Ok(merged(all))
        };
        let needs = job.map_with(samples.len(), || self.judge.scratch(2), of_sample)?;
        let widest = needs
            .iter()
            .flatten()
            .map(|(need, _)| need.levels[0])
            .max()
            .unwrap_or(0);
        for (row, needs) in evidence.iter_mut().zip(needs) {
            row.stand_in = needs;
        }
        Ok(widest)
    }
}

/// With each need once, and without those whose chance is too small to matter. This saves memory.
fn merged(needs: Vec<(Need, f64)>) -> Vec<(Need, f64)> {
    let mut shares = BTreeMap::new();
    for (need, share) in needs {
        *shares.entry(need).or_insert(0.0) += share;
    }
    shares
        .into_iter()
        .filter(|&(_, share)| share > 1e-9)
        .collect()
}
