//! The join of bits by cells. Left rows are loaded a memory-full at a time, and the right cells that they probe stream past.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::centres::{Centres, Scorer};
use super::words::Words;
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::sweep::{Outbox, Stream, each_memory_full};
use crate::engine::execute::{Bucket, Join};
use crate::engine::job::{Job, Mutex, Phase, Result};
use crate::engine::kernel::{BitTile, prefetch};
use crate::engine::store::{Chunk, Piece, divide};

/// The rows whose cells a thread looks for at a time.
const ROWS_AT_A_TIME: usize = 32;
/// A visitor's row is fetched this many visits before its own.
const AHEAD: usize = 2;

/// The settings of a join of bits by cells.
#[derive(Clone, Serialize, Deserialize)]
pub struct Probes {
    pub(super) centres: Centres,
    /// A row probes the cells whose gap is at most this.
    pub(super) gap: i32,
    /// The most bits in which a pair differs.
    pub(super) radius: u32,
    /// Whether the left rows include the right ones, so that either row of a pair can find the other.
    pub(super) is_self_join: bool,
    /// The cells that the usual row probes.
    pub(super) per_row: usize,
}

/// A *visit* has a cell in its upper half, and a left row in its lower.
fn visit(cell: u32, row: usize) -> u64 {
    u64::from(cell) << 32 | row as u64
}

impl Probes {
    /// What a left row takes beyond itself: its home, and its visits with room for more than usual.
    pub(super) fn row_bytes(&self) -> usize {
        size_of::<u32>() + size_of::<u64>() * (self.per_row * 5).div_ceil(4)
    }

    pub(super) fn run(&self, job: &Job, join: &Join, collector: Collectors) -> Result<()> {
        job.stats.buckets.raise_to(self.centres.len() as u64);
        let left = join.left;
        let right = join.right_side();
        let scorer = self.centres.scorer(join.space.kernel);
        let mut held = job.memory.hold(self.centres.bytes());
        let assign = |chunk: &Chunk| Ok(scorer.homes(Words::of(&chunk.vectors).rows()));
        let store = divide(
            job,
            right.store,
            &right.pieces,
            self.centres.len(),
            Box::new(assign),
        )?;
        held.resize(held.bytes() + store.footprint());
        let cells = store.pieces();

        job.begin(Phase::Join, left.rows());
        let added_bytes = self.row_bytes() + Words::copied_bytes(join.space.dimensions);
        each_memory_full(
            job,
            &join.space,
            left,
            &left.pieces,
            |_| added_bytes,
            |_, rows| {
                let words = Words::of(&rows.chunk.vectors);
                let homes = (0..rows.len()).map(|_| 0.into()).collect();
                let loaded = Loaded {
                    job,
                    join,
                    probes: self,
                    rows: &rows,
                    words,
                    homes,
                };
                let mut runs = (0..rows.len()).step_by(ROWS_AT_A_TIME).peekable();
                while runs.peek().is_some() {
                    loaded.meet(&loaded.visits(&scorer, &mut runs)?, &cells, collector)?;
                }
                job.stats.done.add(rows.len() as u64);
                Ok(())
            },
        )?;
        drop(cells);
        job.discard(store);
        Ok(())
    }
}

/// Left rows in memory.
struct Loaded<'a> {
    job: &'a Job,
    join: &'a Join<'a>,
    probes: &'a Probes,
    rows: &'a Bucket,
    words: Words<'a>,
    /// The home cell of each row whose visits have been listed.
    homes: Vec<AtomicU32>,
}

/// One thread's state.
struct Worker<'a> {
    outbox: Outbox<'a>,
    tile: BitTile,
    hits: Vec<(u32, u32)>,
}

impl Loaded<'_> {
    /// The visits of as many `runs` of rows as there is room for, in order. A run is given by its first row.
    fn visits(
        &self,
        scorer: &Scorer,
        runs: &mut (impl Iterator<Item = usize> + Send),
    ) -> Result<Vec<u64>> {
        let job = self.job;
        let room = self.rows.len() * self.probes.row_bytes() / size_of::<u64>();
        let visits = Mutex::new(Vec::with_capacity(room));
        let runs =
            std::iter::from_fn(|| (visits.lock().len() <= room / 16 * 15).then(|| runs.next())?);
        job.drain(runs, <(Vec<_>, Vec<_>)>::default, |(gaps, own), first| {
            for row in first..self.rows.len().min(first + ROWS_AT_A_TIME) {
                self.homes[row].store(scorer.locate(self.words.row(row), gaps), Relaxed);
                let probed = (0..)
                    .zip(&*gaps)
                    .filter(|(_, gap)| **gap <= self.probes.gap);
                own.extend(probed.map(|(cell, _)| visit(cell, row)));
            }
            visits.lock().append(own);
            Ok(())
        })?;
        let mut visits = visits.into_inner();
        job.sort(&mut visits);
        job.stats.probes.add(visits.len() as u64);
        Ok(visits)
    }

    /// Reads those of the right side's `cells` that have visitors.
    fn meet(&self, visits: &[u64], cells: &[Piece], collector: Collectors) -> Result<()> {
        let job = self.job;
        let right = self.join.right_side();
        let start = |cell: u32| visits.partition_point(|&other| other < visit(cell, 0));
        let visitors =
            |piece: &Piece| &visits[start(piece.extent.cell)..start(piece.extent.cell + 1)];
        let pieces = Vec::from_iter(
            cells
                .iter()
                .filter(|piece| !visitors(piece).is_empty())
                .cloned(),
        );
        let stream = Stream::of_side(job, right, &pieces);
        let worker = || Worker {
            outbox: Outbox::new(job, collector),
            tile: BitTile::default(),
            hits: Vec::new(),
        };
        let workers = stream.drain(job, worker, |worker, request, chunk| {
            let bucket = Bucket::of_rows(job, &self.join.space, chunk);
            let words = Words::of(&bucket.chunk.vectors);
            let mut end = 0;
            for of_cell in stream
                .pieces(request)
                .chunk_by(|a, b| a.extent.cell == b.extent.cell)
            {
                let start = end;
                end += of_cell.iter().map(Piece::len).sum::<usize>();
                for first in (start..end).step_by(BitTile::ROWS) {
                    self.compare(
                        worker,
                        &bucket,
                        &words,
                        first..end.min(first + BitTile::ROWS),
                        visitors(&of_cell[0]),
                    )?;
                }
            }
            worker.outbox.hand_over(self.rows, &bucket)
        })?;
        Outbox::finish_all(workers.into_iter().map(|worker| worker.outbox))
    }

    /// Compares a cell's visitors with a tile's worth of its rows, which lie in `span` of `bucket`.
    fn compare(
        &self,
        Worker { outbox, tile, hits }: &mut Worker,
        bucket: &Bucket,
        words: &Words,
        span: Range<usize>,
        visitors: &[u64],
    ) -> Result<()> {
        let &Probes {
            ref centres,
            gap,
            radius,
            is_self_join,
            ..
        } = self.probes;
        let rowids = &bucket.chunk.rowids;
        tile.fill(words.width, span.clone().map(|row| words.row(row)));
        let earliest = rowids[span.clone()]
            .iter()
            .copied()
            .fold(i64::MAX, i64::min);
        let mut compared = 0;
        for (at, (cell, row)) in visitors
            .iter()
            .map(|&visit| ((visit >> 32) as u32, visit as u32 as usize))
            .enumerate()
        {
            visitors.get(at + AHEAD).inspect(|&&next| {
                prefetch(bytemuck::cast_slice(self.words.row(next as u32 as usize)))
            });
            let rowid = self.rows.chunk.rowids[row];
            let home = self.homes[row].load(Relaxed);
            if is_self_join && home == cell && rowid <= earliest {
                continue;
            }
            self.join
                .space
                .kernel
                .near_bits(tile, 0, self.words.row(row), radius, hits);
            compared += span.len();
            for (other, distance) in hits
                .drain(..)
                .map(|(place, distance)| (span.start + place as usize, distance))
            {
                // The later row of a pair reports it. The earlier one does only if the later does not probe its home.
                if !is_self_join
                    || rowid > rowids[other]
                    || centres.gap(words.row(other), cell, home) > gap
                {
                    outbox.pairs.push(row as u32, other as u32, distance.into());
                }
            }
            if outbox.is_full() {
                outbox.hand_over(self.rows, bucket)?;
            }
        }
        self.job.stats.distance_computations.add(compared as u64);
        self.job.check()
    }
}
