//! Left rows in memory, and the passes of the right side past them.

use std::ops::Range;

use super::best::Best;
use super::join::Nearest;
use super::probe::{Centres, Gaps, Reach, Route};
use super::search::Searcher;
use crate::engine::execute::Bucket;
use crate::engine::execute::sweep::{BucketStream, each_memory_full};
use crate::engine::job::{Groups, Job, Result, set_bits};
use crate::engine::store::Piece;
use crate::engine::vector::Codes;

/// The rows of a [`Visit`].
const RUN: usize = 64;
/// The threads together take about this many visits of one bucket at a time, so that a few large buckets keep all busy.
/// Each takes at least the second number, since it codes the bucket anew.
const VISITS_AT_A_TIME: usize = 512;
const LEAST_VISITS: usize = 16;
/// A thread's turn ends once its buckets have had about this many visitors.
const VISITORS_PER_TURN: f64 = 4096.0;

/// Some of the group's rows from `RUN` times `run` on visit a right cell.
#[derive(Clone, Copy, Default)]
struct Visit {
    cell: u32,
    run: u32,
    rows: u64,
}

pub(super) struct Group<'a> {
    job: &'a Job,
    join: &'a Nearest<'a>,
    centres: &'a Centres<'a>,
    pub rows: Bucket,
    pub best: Best,
    /// The rows of each left cell, with that cell and its route.
    pub cells: Vec<(Range<usize>, u32, Route)>,
    reach: Reach,
}

impl<'a> Group<'a> {
    /// Calls `work` for each memory-full of these left rows, which are in order of cell.
    pub fn each(
        job: &'a Job,
        join: &'a Nearest<'a>,
        centres: &'a Centres<'a>,
        pieces: &[Piece],
        reach: Reach,
        mut work: impl FnMut(Self) -> Result<()>,
    ) -> Result<()> {
        let all = centres.occupied.len();
        let listed = reach.cells.min(centres.occupied.len());
        let added_bytes = |piece: &Piece| {
            let cell_rows = join.left.cells[piece.extent.cell as usize].rows as usize;
            let visits =
                (listed + listed * RUN / cell_rows.max(1)).min(all) * size_of::<Visit>() / RUN;
            let route = size_of::<u32>()
                * if listed < all {
                    listed / cell_rows.max(1)
                } else {
                    0
                };
            Codes::bytes_per_row(join.space.dimensions)
                + Best::bytes_per_row(join.k)
                + visits
                + route
        };
        job.memory
            .require(8 * Best::bytes_per_row(join.k), "this many neighbours")?;
        each_memory_full(
            job,
            &join.space,
            join.left,
            pieces,
            added_bytes,
            |some, rows| {
                let rows = rows.coded(job, &join.space, &centres.origin)?;
                let mut spans = Vec::new();
                let mut end = 0;
                for of_cell in some.chunk_by(|a, b| a.extent.cell == b.extent.cell) {
                    let start = end;
                    end += of_cell.iter().map(Piece::len).sum::<usize>();
                    spans.push((start..end, of_cell[0].extent.cell));
                }
                let cells = job.map(spans.len(), |at| {
                    Ok((
                        spans[at].0.clone(),
                        spans[at].1,
                        centres.route(spans[at].1, reach),
                    ))
                })?;
                work(Self {
                    job,
                    join,
                    centres,
                    best: Best::new(rows.len(), join.k),
                    rows,
                    cells,
                    reach,
                })
            },
        )
    }

    /// Gives each row its first neighbours, and so a radius.
    pub fn visit_homes(&self) -> Result<()> {
        self.visit(|_, rows, route, masks| {
            for &home in &route.homes {
                for row in rows.clone() {
                    masks[home as usize] |= 1 << (row % RUN);
                }
            }
        })
    }

    /// Visits the other cells that are within reach.
    pub fn visit_others(&self) -> Result<()> {
        self.visit(|gaps, rows, route, masks| {
            let before: Vec<u64> = route
                .homes
                .iter()
                .map(|&home| masks[home as usize])
                .collect();
            gaps.follow(route);
            gaps.measure(
                &self.rows.codes,
                rows,
                |row| self.best.bound(row),
                #[inline(always)]
                |row, cells, gaps| {
                    // A row that has no radius yet has no gaps either.
                    let widest = if self.best.bound(row) == f64::INFINITY {
                        f32::MAX
                    } else {
                        self.reach.widest(gaps)
                    };
                    for (cells, gaps) in cells.chunks(8).zip(gaps.chunks(8)) {
                        if gaps.iter().fold(false, |any, &gap| any | (gap <= widest)) {
                            for (&cell, &gap) in cells.iter().zip(gaps) {
                                masks[cell as usize] |= u64::from(gap <= widest) << (row % RUN)
                            }
                        }
                    }
                },
            );
            // The homes have been searched already.
            for (&home, mask) in route.homes.iter().zip(before) {
                masks[home as usize] = mask;
            }
        })
    }

    /// `mark` gets some rows of one cell and one run, and sets their bits in the masks of the right cells that they visit.
    fn visit(
        &self,
        mark: impl Fn(&mut Gaps, Range<usize>, &Route, &mut [u64]) + Sync,
    ) -> Result<()> {
        let state = || {
            (
                Gaps::new(self.centres),
                vec![0_u64; self.join.right.cells.len()],
                Vec::new(),
            )
        };
        let runs = 0..self.rows.len().div_ceil(RUN);
        let states = self.job.drain(runs, state, |(gaps, masks, visits), run| {
            let start = run * RUN;
            let end = (run + 1) * RUN;
            let cells = &self.cells[self.cells.partition_point(|(rows, ..)| rows.end <= start)..];
            for (rows, _, route) in cells.iter().take_while(|(rows, ..)| rows.start < end) {
                mark(gaps, rows.start.max(start)..rows.end.min(end), route, masks);
            }
            for (cell, rows) in (0..).zip(masks).filter(|(_, rows)| **rows != 0) {
                visits.push(Visit {
                    cell,
                    run: run as u32,
                    rows: std::mem::take(rows),
                });
            }
            Ok(())
        })?;
        let visits = states
            .iter()
            .flat_map(|(.., visits)| visits)
            .map(|visit: &Visit| (visit.cell as usize, *visit));
        let visits = Groups::new(self.join.right.cells.len(), visits);
        drop(states);
        self.stream_past(&visits)
    }

    /// Reads the buckets of the cells that have visitors.
    fn stream_past(&self, visits: &Groups<Visit>) -> Result<()> {
        let job = self.job;
        let right = self.join.right;
        let visitors = |visits: &[Visit]| {
            visits
                .iter()
                .map(|visit| visit.rows.count_ones() as usize)
                .sum::<usize>()
        };
        let step = (VISITS_AT_A_TIME / job.threads()).max(LEAST_VISITS);
        let mut meetings: Vec<(usize, &[Visit])> = Vec::new();
        for (cell, of_cell) in visits.iter().filter(|(_, of_cell)| !of_cell.is_empty()) {
            job.stats.probes.add(visitors(of_cell) as u64);
            for bucket in right.buckets_of(cell as u32) {
                meetings.extend(of_cell.chunks(step).map(|some| (bucket, some)));
            }
        }
        // The nearer a cell, the more visitors it has. Radii shrink soonest if those come first.
        meetings
            .sort_by_cached_key(|(_, visits)| std::cmp::Reverse(visitors(visits) / visits.len()));
        let buckets = Vec::from_iter(meetings.iter().map(|&(bucket, _)| bucket));
        let selection = self.join.searched_columns();
        let work = |at: usize| visitors(meetings[at].1) as f64 / VISITORS_PER_TURN;
        let stream = BucketStream::weighted(job, right, &buckets, &selection, work);
        let is_exact = self.reach == Reach::EXACT;
        let searcher = || {
            Searcher::new(
                job,
                self.join,
                &self.rows,
                &self.centres.origin,
                &self.best,
                is_exact,
            )
        };
        job.stats.cache_misses.add(meetings.len() as u64);
        let done = stream.drain(job, searcher, |searcher, at, chunk| {
            let (number, visits) = meetings[at];
            let rows_of = |visit: &Visit| {
                let first = visit.run * RUN as u32;
                set_bits(visit.rows).map(move |row| first + row as u32)
            };
            searcher.search(
                chunk,
                number,
                &Vec::from_iter(visits.iter().flat_map(rows_of)),
            )
        });
        done.map(drop)
    }
}
