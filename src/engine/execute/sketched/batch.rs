//! Rows that wait to scan the cells that they probe. The more there are, the more share each load of a cell.

use super::index::Part;
use crate::engine::job::{Groups, Held, Job, Result};
use crate::engine::kernel::{Kernel, SHARERS};
use crate::engine::partition::{Prober, Probing};
use crate::engine::vector::{Numbers, Row, SPREAD, Table, Tables};

/// More rows than this gain nothing, and their tables outgrow the CPU's caches.
const MOST_ROWS_PER_CELL: usize = 4;
/// The visits that a batch has room for, for each of its rows.
const VISITS_PER_ROW: usize = 16;

/// What a scan looks for.
#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub prober: &'a Prober,
    pub kernel: Kernel,
    pub dimensions: usize,
    /// How far apart the points of a pair can be.
    pub radius: f32,
    pub gap: f32,
    pub margin: f32,
}

/// One row's scan of one cell.
#[derive(Clone, Copy, Default)]
pub(super) struct Visit {
    pub row: u32,
    pub is_home: bool,
    pub gap: f32,
    cell: u32,
    table: u32,
    /// What the squared radius leaves of the squared distance to the centre.
    room: f32,
}

/// Takes what a scan finds.
pub(super) trait Finder {
    fn visit(&mut self, visit: &Visit, sketches: usize);

    /// The estimate for `row` is within the radius, and `margin` gives the least margin at which it would be.
    fn hit(&mut self, visit: &Visit, row: u32, margin: impl FnOnce() -> f32);

    /// Comes after each few visits.
    fn pause(&mut self) -> Result<()> {
        Ok(())
    }
}

pub(super) struct Batch<'a, F> {
    job: &'a Job,
    search: Search<'a>,
    part: &'a Part,
    pub finder: F,
    scratch: Probing,
    visits: Vec<Visit>,
    most_rows: usize,
    _held: Held,
}

impl<'a, F: Finder> Batch<'a, F> {
    /// It takes at most about `bytes`.
    pub fn new(job: &'a Job, search: Search<'a>, part: &'a Part, bytes: usize, finder: F) -> Self {
        let row_bytes = Tables::bytes_per_row(search.dimensions) + VISITS_PER_ROW * (size_of::<Visit>() + 4);
        let most_rows = (bytes / row_bytes).min(MOST_ROWS_PER_CELL * part.cells.len()).max(8 * SHARERS);
        let (scratch, _held) = (search.prober.scratch(most_rows + SHARERS), job.memory.hold(most_rows * row_bytes));
        Self { job, search, part, finder, scratch, visits: Vec::new(), most_rows, _held }
    }

    /// Adds rows that are numbered from `first`. `at_home` gets the number and the home of each.
    pub fn add(&mut self, first: usize, rows: &[Row], mut at_home: impl FnMut(u32, u32)) -> Result<()> {
        let Search { prober, radius, gap: widest, .. } = self.search;
        for (rows, first) in rows.chunks(SHARERS).zip((first as u32..).step_by(SHARERS)) {
            let tables = self.scratch.tables.len() as u32..;
            for ((location, row), table) in prober.locate(&mut self.scratch, rows).zip(first..).zip(tables) {
                at_home(row, location.home);
                location.each_probe(widest, |cell, gap, square| {
                    // The factor covers rounding in f32.
                    let room = 1.0001 * radius * radius - 0.9999 * square;
                    self.visits.push(Visit { row, is_home: cell == location.home, gap, cell, table, room });
                });
            }
            if self.scratch.tables.len() >= self.most_rows || self.visits.len() >= self.most_rows * VISITS_PER_ROW {
                self.flush()?;
            }
        }
        Ok(())
    }

    /// Scans for all rows that are waiting.
    pub fn flush(&mut self) -> Result<()> {
        let (Search { kernel, radius, margin, .. }, Self { job, part, finder, scratch, visits, .. }) =
            (self.search, self);
        let by_cell = Groups::new(part.cells.len(), visits.iter().map(|visit| visit.cell as usize).zip(0_u32..));
        let (deviation, mut compared) = (SPREAD * radius, 0);
        for (sketches, (_, visitors)) in part.cells.iter().zip(by_cell.iter()) {
            compared += sketches.len() * visitors.len();
            for visitors in visitors.chunks(SHARERS) {
                let (mut own, mut tables) = ([Visit::default(); SHARERS], [Table::default(); SHARERS]);
                for (at, &visit) in visitors.iter().enumerate() {
                    own[at] = visits[visit as usize];
                    tables[at] = scratch.tables.get(own[at].table as usize, margin * deviation);
                    finder.visit(&own[at], sketches.len());
                }
                kernel.vectorised(
                    #[inline(always)]
                    || {
                        sketches.scan(
                            kernel,
                            &tables[..visitors.len()],
                            #[inline(always)]
                            |at, Numbers { scales, rows, .. }, squares| {
                                let visit = &own[at];
                                let mut within = squares.iter().enumerate().fold(0_u32, |mask, (slot, &square)| {
                                    mask | u32::from(square <= visit.room) << slot
                                });
                                while within != 0 {
                                    let slot = within.trailing_zeros() as usize;
                                    finder.hit(visit, rows[slot], || {
                                        margin - (visit.room - squares[slot]) / (2.0 * scales[slot] * deviation)
                                    });
                                    within &= within - 1;
                                }
                            },
                        )
                    },
                );
                job.check().and_then(|()| finder.pause())?;
            }
        }
        job.stats.distance_computations.add(compared as u64);
        visits.clear();
        scratch.tables.clear();
        Ok(())
    }
}
