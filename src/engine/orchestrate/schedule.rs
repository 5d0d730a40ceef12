//! Schedules: orders of work that cover every edge once.
//!
//! A schedule is a series of blocks. A block pins some buckets, its *anchors*, and streams their
//! neighbours past them, its *partners*. The paper's **reordered** schedule has small blocks in
//! Gorder, and relies on the cache to keep partners. The **blocked** one fills the cache with
//! anchors, and reads a bounded amount however dense the graph is.

use std::ops::Range;

use super::gorder::gorder;
use super::{Block, BucketGraph, BucketId, Cache, Move};
use crate::engine::job::{Eviction, Job, Result, ScheduleKind, cut_by_weight, mix};

/// Anchors in a block of the reordered schedule: enough to fill a strip of the tile.
const SMALL_BLOCK: usize = 8;

pub struct Schedule<'a> {
    pub kind: ScheduleKind,
    graph: &'a BucketGraph,
    capacity: usize,
    order: Vec<BucketId>,
    /// Ranges of `order`.
    blocks: Vec<Range<usize>>,
    /// The block in which each bucket is an anchor, if any.
    block_of: Vec<u32>,
}

impl<'a> Schedule<'a> {
    /// Simulates the schedules that suit the graph, and returns the one that loads the fewest bytes.
    pub fn choose(job: &Job, graph: &'a BucketGraph, capacity: usize) -> Result<Self> {
        let total: usize = graph.sizes().iter().sum();
        let neighbourhood =
            2.0 * graph.edges() as f64 / graph.len() as f64 * total as f64 / graph.len() as f64;
        // Reordering cannot help once a single bucket's neighbours overflow the cache.
        let sparse = graph.cells.listed().is_some() && neighbourhood < capacity as f64;
        let kinds = match job.tuning.schedule {
            Some(kind) => vec![kind],
            None if sparse && total > capacity => {
                vec![ScheduleKind::Blocked, ScheduleKind::Reordered]
            }
            None => vec![ScheduleKind::Blocked],
        };
        let simulated = job.map(kinds.len(), |at| {
            let schedule = Self::new(
                kinds[at],
                graph,
                capacity,
                (capacity as f64 / neighbourhood) as usize,
            );
            Ok((
                if kinds.len() > 1 {
                    schedule.loaded_bytes(job)?
                } else {
                    0
                },
                schedule,
            ))
        })?;
        let best = simulated.into_iter().min_by_key(|(bytes, _)| *bytes);
        Ok(best.map_or_else(
            || Self::new(ScheduleKind::Blocked, graph, capacity, 1),
            |(_, schedule)| schedule,
        ))
    }

    fn new(kind: ScheduleKind, graph: &'a BucketGraph, capacity: usize, window: usize) -> Self {
        let size = |bucket: BucketId| graph.sizes()[bucket as usize];
        // In a cross join the smaller side stays in memory, pinned or cached, and the larger passes by.
        let mut sides = graph.cells.sides();
        sides.sort_by_key(|side| graph.buckets(side.clone()).map(size).sum::<usize>());
        let side = if kind == ScheduleKind::Blocked {
            sides.first()
        } else {
            sides.last()
        }
        .cloned()
        .unwrap_or(0..0);
        let mut cells: Vec<u32> = side.clone().collect();
        match (kind, graph.cells.listed()) {
            (ScheduleKind::Reordered, Some(neighbours)) => {
                cells = gorder(neighbours, side, window.clamp(1, 1024))
            }
            (ScheduleKind::Unordered, _) => cells.sort_by_key(|&cell| mix(cell.into())),
            _ => {}
        }
        let buckets = cells
            .into_iter()
            .flat_map(|cell| graph.buckets(cell..cell + 1));
        let order: Vec<BucketId> = buckets
            .filter(|&bucket| graph.neighbours(bucket).any(|others| !others.is_empty()))
            .collect();

        let room = capacity.saturating_sub(graph.sizes().iter().copied().max().unwrap_or(0));
        let blocks = match kind {
            ScheduleKind::Blocked => cut_by_weight(order.iter().map(|&bucket| size(bucket)), room),
            _ => cut_by_weight(
                order
                    .iter()
                    .map(|&bucket| size(bucket).max(room / 4 / SMALL_BLOCK).max(1)),
                room / 4,
            ),
        };
        let mut block_of = vec![u32::MAX; graph.len()];
        for (number, block) in blocks.iter().enumerate() {
            order[block.clone()]
                .iter()
                .for_each(|&anchor| block_of[anchor as usize] = number as u32);
        }
        Self {
            kind,
            graph,
            capacity,
            order,
            blocks,
            block_of,
        }
    }

    /// `seen` is all false, before and after.
    fn block(&self, number: usize, seen: &mut [bool]) -> Block {
        let mut anchors = self.order[self.blocks[number].clone()].to_vec();
        anchors.sort_unstable();
        let mut partners = Vec::new();
        // In a complete graph all anchors have the same neighbours.
        for &anchor in anchors.iter().take(if self.graph.cells.listed().is_some() {
            usize::MAX
        } else {
            1
        }) {
            let later = self
                .graph
                .neighbours(anchor)
                .flatten()
                .filter(|&other| self.block_of[other as usize] > number as u32);
            partners
                .extend(later.filter(|&other| !std::mem::replace(&mut seen[other as usize], true)));
        }
        partners
            .iter()
            .for_each(|&partner| seen[partner as usize] = false);
        partners.sort_unstable();
        Block { anchors, partners }
    }

    /// The anchors of `block` that `bucket`, one of its partners or anchors, must meet there.
    pub fn meetings(&self, block: &Block, bucket: BucketId) -> impl Iterator<Item = BucketId> {
        let number = self.block_of[block.anchors[0] as usize];
        // Two anchors meet once, when the later one comes up.
        let end = if self.block_of[bucket as usize] == number {
            bucket + 1
        } else {
            BucketId::MAX
        };
        let (listed, all) = match self.graph.cells.listed() {
            Some(_) => (
                Some(
                    self.graph
                        .neighbours(bucket)
                        .flatten()
                        .filter(move |&other| self.block_of[other as usize] == number),
                ),
                &[][..],
            ),
            None if end == BucketId::MAX || self.graph.is_symmetric() => (None, &block.anchors[..]),
            None => (None, &[][..]),
        };
        listed
            .into_iter()
            .flatten()
            .chain(all.iter().copied())
            .filter(move |&anchor| anchor < end)
    }

    /// Calls `each` with some blocks at a time and the cache's moves for them, so that a long
    /// schedule takes little memory.
    pub fn walk(
        &self,
        job: &Job,
        mut each: impl FnMut(&[Block], &[Vec<Move>]) -> Result<()>,
    ) -> Result<()> {
        let policy: Eviction = job.tuning.eviction;
        let mut cache = Cache::new(self.graph.sizes(), self.capacity, policy);
        let mut seen = vec![false; self.graph.len()];
        let mut window = Vec::new();
        let mut accesses = 0;
        for number in 0..self.blocks.len() {
            job.check()?;
            let block = self.block(number, &mut seen);
            accesses += block.anchors.len() + block.partners.len();
            window.push(block);
            let last = number + 1 == self.blocks.len();
            if last || accesses * Self::BYTES_PER_ACCESS > job.memory.plan().schedule() {
                let _held = job.memory.hold(accesses * Self::BYTES_PER_ACCESS);
                each(&window, &cache.plan(&window, last))?;
                (window, accesses) = (Vec::new(), 0);
            }
        }
        Ok(())
    }

    const BYTES_PER_ACCESS: usize = 32;

    /// The size in memory of all buckets that are loaded.
    pub fn loaded_bytes(&self, job: &Job) -> Result<u64> {
        let mut bytes = 0;
        self.walk(job, |_, moves| {
            let size = |step: &Move| {
                if let Move::Load(bucket) = step {
                    self.graph.sizes()[*bucket as usize] as u64
                } else {
                    0
                }
            };
            bytes += moves.iter().flatten().map(size).sum::<u64>();
            Ok(())
        })?;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    use super::*;
    use crate::engine::orchestrate::CellGraph;

    fn random_graph(random: &mut StdRng) -> BucketGraph {
        let lefts = random.random_range(1..40);
        let rights = random.random_bool(0.5).then(|| random.random_range(1..40));
        let all = (0..lefts as u32).flat_map(|a| {
            (if rights.is_some() { 0 } else { a }..rights.unwrap_or(lefts) as u32)
                .map(move |b| (a, b))
        });
        let pairs: Vec<_> = all.filter(|_| random.random_bool(0.2)).collect();
        let cells = CellGraph::new(
            lefts,
            rights,
            random.random_bool(0.8).then(|| pairs.iter().copied()),
        );
        let buckets: Vec<u32> = (0..cells.len() as u32)
            .flat_map(|cell| std::iter::repeat_n(cell, random.random_range(0..3)))
            .collect();
        BucketGraph::new(
            cells,
            buckets
                .into_iter()
                .map(|cell| (cell, random.random_range(1..=10))),
        )
    }

    #[test]
    fn every_edge_is_covered_once_with_both_buckets_cached() {
        let mut random = StdRng::seed_from_u64(6);
        // The small budget makes the walk take several windows.
        let job = Job::for_test(64 << 10, 1);
        for round in 0..300 {
            let graph = random_graph(&mut random);
            let capacity = random.random_range(20..200);
            let kind = [
                ScheduleKind::Blocked,
                ScheduleKind::Reordered,
                ScheduleKind::Unordered,
            ][round % 3];
            let schedule = Schedule::new(kind, &graph, capacity, 3);
            let mut cached = BTreeSet::new();
            let mut covered = Vec::new();
            let run = |blocks: &[Block], moves: &[Vec<Move>]| {
                for (block, &step) in blocks
                    .iter()
                    .zip(moves)
                    .flat_map(|(block, moves)| moves.iter().map(move |step| (block, step)))
                {
                    match step {
                        Move::Evict(bucket) => assert!(cached.remove(&bucket)),
                        Move::Load(bucket) | Move::Hit(bucket) => {
                            assert_eq!(cached.insert(bucket), step == Move::Load(bucket));
                            assert!(
                                cached
                                    .iter()
                                    .map(|&bucket| graph.sizes()[bucket as usize])
                                    .sum::<usize>()
                                    <= capacity
                            );
                            for anchor in schedule.meetings(block, bucket) {
                                assert!(cached.contains(&anchor));
                                covered.push((anchor.min(bucket), anchor.max(bucket)));
                            }
                        }
                    }
                }
                Ok(())
            };
            schedule.walk(&job, run).unwrap();
            let mut edges: Vec<_> = (0..graph.len() as u32)
                .flat_map(|a| {
                    graph
                        .neighbours(a)
                        .flatten()
                        .filter(move |&b| a <= b)
                        .map(move |b| (a, b))
                })
                .collect();
            edges.sort_unstable();
            covered.sort_unstable();
            assert_eq!(covered, edges);
            assert_eq!(edges.len() as u64, graph.edges());
        }
    }

    #[test]
    fn the_blocked_schedule_bounds_the_reads_of_a_complete_graph() {
        let graph = BucketGraph::new(
            CellGraph::new(1000, None, None::<std::iter::Empty<_>>),
            (0..1000).map(|cell| (cell, 1)),
        );
        let job = Job::for_test(64 << 20, 1);
        let schedule = Schedule::choose(&job, &graph, 101).unwrap();
        assert!(schedule.loaded_bytes(&job).unwrap() <= 5500);
    }
}
