//! The bucket graph: which buckets must meet in memory.
//!
//! A bucket is a cell's rows, or a part of them if they are many. Edges are kept between cells,
//! and stand for all pairs of their buckets.

use std::ops::Range;

use crate::engine::job::Groups;

/// The buckets of the left side come first, then (unless the join is symmetric) those of the right.
pub type BucketId = u32;

/// Edges between cells, numbered like buckets: the left side's, then the right side's.
#[derive(Clone)]
pub struct CellGraph {
    lefts: u32,
    /// 0 if the join is symmetric.
    rights: u32,
    /// `None` stands for all edges, when they are too many to list.
    neighbours: Option<Groups<u32>>,
}

impl CellGraph {
    /// Memory for each listed pair.
    pub const BYTES_PER_PAIR: usize = 8;

    /// `pairs` are of a left and a right cell, each numbered within its side.
    pub fn new(
        lefts: usize,
        rights: Option<usize>,
        pairs: Option<impl Iterator<Item = (u32, u32)> + Clone>,
    ) -> Self {
        let (offset, rights) = rights.map_or((0, 0), |rights| (lefts as u32, rights));
        let both_ways = |(a, b): (u32, u32)| {
            [(a as usize, b + offset), ((b + offset) as usize, a)]
                .into_iter()
                .take(if a == b + offset { 1 } else { 2 })
        };
        Self {
            lefts: lefts as u32,
            rights: rights as u32,
            neighbours: pairs.map(|pairs| Groups::new(lefts + rights, pairs.flat_map(both_ways))),
        }
    }

    pub fn len(&self) -> usize {
        (self.lefts + self.rights) as usize
    }

    pub fn bytes(&self) -> usize {
        self.neighbours.as_ref().map_or(0, Groups::bytes)
    }

    pub(super) fn listed(&self) -> Option<&Groups<u32>> {
        self.neighbours.as_ref()
    }

    /// The cells of each side. A symmetric join has one side.
    pub(super) fn sides(&self) -> Vec<Range<u32>> {
        [0..self.lefts, self.lefts..self.lefts + self.rights]
            .into_iter()
            .filter(|side| !side.is_empty())
            .collect()
    }

    pub(super) fn other_side(&self, cell: u32) -> Range<u32> {
        if self.rights > 0 && cell < self.lefts {
            self.lefts..self.lefts + self.rights
        } else {
            0..self.lefts
        }
    }
}

pub struct BucketGraph {
    pub(super) cells: CellGraph,
    /// The first bucket of each cell, and one past the last bucket.
    firsts: Vec<BucketId>,
    cell_of: Vec<u32>,
    bytes: Vec<usize>,
}

impl BucketGraph {
    /// `buckets` gives each bucket's cell, in rising order, and its size in memory.
    pub fn new(cells: CellGraph, buckets: impl Iterator<Item = (u32, usize)>) -> Self {
        let (cell_of, bytes): (Vec<u32>, Vec<usize>) = buckets.unzip();
        let firsts = (0..=cells.len() as u32)
            .map(|cell| cell_of.partition_point(|&other| other < cell) as BucketId)
            .collect();
        Self {
            cells,
            firsts,
            cell_of,
            bytes,
        }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn sizes(&self) -> &[usize] {
        &self.bytes
    }

    pub fn is_symmetric(&self) -> bool {
        self.cells.rights == 0
    }

    pub(super) fn buckets(&self, cells: Range<u32>) -> Range<BucketId> {
        self.firsts[cells.start as usize]..self.firsts[cells.end as usize]
    }

    /// The buckets that share an edge with `bucket`. In a symmetric join it can be one of them.
    pub fn neighbours(&self, bucket: BucketId) -> impl Iterator<Item = Range<BucketId>> {
        let cell = self.cell_of[bucket as usize];
        let listed = self.cells.listed().map(|lists| lists.get(cell as usize));
        let all = listed
            .is_none()
            .then(|| self.buckets(self.cells.other_side(cell)));
        listed
            .into_iter()
            .flatten()
            .map(|&other| self.buckets(other..other + 1))
            .chain(all)
    }

    /// The number of bucket pairs.
    pub fn edges(&self) -> u64 {
        let ends = (0..self.len() as BucketId).flat_map(|bucket| {
            self.neighbours(bucket)
                .map(move |others| others.end.saturating_sub(others.start.max(bucket)))
        });
        ends.map(u64::from).sum()
    }
}
