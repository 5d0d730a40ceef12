//! What a survey counts while its rows scan the sketches.

use super::batch::{Finder, Visit};
use super::setting::{CUTS, cut_for};
use crate::engine::execute::survey::{CHECKED_MARGIN, Checked, REACHES, reach_for};

/// By the cut that they need: the sketches scanned, and for each reach the candidates, counted in halves.
pub(super) struct Work {
    pub scanned: Vec<u64>,
    pub half_candidates: Vec<[u64; REACHES as usize]>,
}

/// The candidates of one sampled row, each with its cut.
pub(super) type Candidates = Checked<u8>;

/// One thread's finds for some consecutive samples, which are numbered from 0.
pub(super) struct Tally<'a> {
    pub radius: f32,
    /// Whether either row of a pair can find the other. A row's own cell is then scanned only by half.
    pub is_self_join: bool,
    /// The samples' numbers in their side.
    pub rows: &'a [usize],
    pub candidates: &'a mut [Candidates],
    pub work: Work,
}

/// Counts the heads that a search scans, and those that pass.
#[derive(Default)]
pub(super) struct HeadCount {
    pub scanned: usize,
    pub passed: usize,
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

impl Work {
    pub fn new() -> Self {
        Self {
            scanned: vec![0; CUTS.into()],
            half_candidates: vec![[0; REACHES as usize]; CUTS.into()],
        }
    }

    pub fn add(&mut self, other: &Self) {
        let own = self
            .scanned
            .iter_mut()
            .chain(self.half_candidates.as_flattened_mut());
        let others = other
            .scanned
            .iter()
            .chain(other.half_candidates.as_flattened());
        for (own, other) in own.zip(others) {
            *own += other;
        }
    }
}

impl Finder for Tally<'_> {
    fn visit(&mut self, visit: &Visit, sketches: usize) {
        self.work.scanned[usize::from(cut_for(visit.gap, self.radius))] += sketches as u64
            / if self.is_self_join && visit.is_home {
                2
            } else {
                1
            };
    }

    fn hit(&mut self, visit: &Visit, row: u32, margin: impl FnOnce() -> f32) {
        let own = self.rows[visit.row as usize];
        let is_symmetric = self.is_self_join;
        if is_symmetric && own == row as usize {
            return;
        }
        let cut = cut_for(visit.gap, self.radius);
        let margin = margin();
        self.work.half_candidates[usize::from(cut)][usize::from(reach_for(margin))] +=
            if is_symmetric && visit.is_home { 1 } else { 2 };
        if margin <= CHECKED_MARGIN || margin.is_nan() {
            self.candidates[visit.row as usize].add(own, row, cut);
        }
    }
}
