//! A share of a planned join, in a form that another process can carry out.
//!
//! It names cells and rows, never buckets, since those depend on the memory of whoever loads them.

use arrow::buffer::{BooleanBuffer, Buffer};
use serde::{Deserialize, Serialize};

use super::edge::Method;
use super::stream::map_rows;
use super::{Collector, Join, JoinSide, Side, pipeline};
use crate::engine::job::{Job, Phase, Result, unset_bits};
use crate::engine::orchestrate::{CellGraph, Portion, Recall, divide};
use crate::engine::store::{Extent, Piece, Store};
use crate::engine::vector::{Element, Matrix, Metric, Points};

/// The rows of each cell that show what it will cost.
const SAMPLED_ROWS: usize = 8;

#[derive(Serialize, Deserialize)]
pub struct Share {
    /// As predicted, in no particular unit.
    pub cost: f64,
    metric: Metric,
    threshold: f64,
    distances: bool,
    method: Method,
    parts: Vec<Part>,
}

#[derive(Serialize, Deserialize)]
struct Part {
    /// One for a self-join of these rows, else two.
    sides: Vec<Rows>,
    pairs: Option<Vec<(u32, u32)>>,
}

#[derive(Serialize, Deserialize)]
struct Rows {
    /// In rising order.
    cells: Vec<u32>,
    /// A bit for each row of those cells, if a filter has dropped any.
    passing: Option<Vec<u8>>,
}

impl<'a> Join<'a> {
    /// Plans and calibrates, and divides the rest of the work into at most `count` shares.
    pub fn divide(&self, job: &Job, count: usize) -> Result<Vec<Share>> {
        if self.left.rows() == 0 || self.right.is_some_and(|right| right.rows() == 0) {
            return Ok(Vec::new());
        }
        let (cells, method) = self.plan(job)?;
        job.begin(Phase::Schedule, 0);
        job.stats.buckets.set((self.left.buckets.len() + self.right.map_or(0, |right| right.buckets.len())) as u64);
        let sides = [self.left, self.right.unwrap_or(self.left)].map(|side| (side, side.store.pieces()));
        let share = |Portion { parts, cost }| {
            let parts = parts.into_iter().map(|part| Part {
                sides: part
                    .cells
                    .into_iter()
                    .zip(&sides)
                    .map(|(cells, (side, all))| Rows::of(side, all, cells))
                    .collect(),
                pairs: part.pairs,
            });
            let Self { space, threshold, distances, .. } = *self;
            Share { cost, metric: space.metric, threshold, distances, method, parts: parts.collect() }
        };
        let samples = std::iter::once(self.left).chain(self.right).map(|side| self.first_points(job, side));
        let samples = samples.collect::<Result<Vec<_>>>()?;
        let _held = job.memory.hold(samples.iter().flatten().map(Points::bytes).sum());
        let samples = JoinSide::BOTH.map(|side| &side.of(&samples)[..]);
        Ok(divide(job, &self.geometry(), samples, &cells, method.reach, count)?.into_iter().map(share).collect())
    }

    /// Those of the first few rows of each cell, which take one read.
    fn first_points(&self, job: &Job, side: &Side<'a>) -> Result<Vec<Points>> {
        let most = (job.memory.budget() / 6 / side.store.layout.centres.bytes().max(1)).clamp(2, SAMPLED_ROWS);
        let first = |of_cell: &[Piece<'a>]| of_cell[0].slice(0..of_cell[0].len().min(most));
        let pieces: Vec<Piece> = side.pieces.chunk_by(|a, b| a.extent.cell == b.extent.cell).map(first).collect();
        let rows = map_rows(job, side, &pieces, |_, vectors| Ok(vec![vectors]))?;
        let (mut rows, mut points) = (rows.iter().flat_map(Matrix::rows), vec![Points::default(); side.cells.len()]);
        for piece in &pieces {
            let own: Vec<_> = rows.by_ref().take(piece.len()).collect();
            points[piece.extent.cell as usize] = Points::of_rows(&self.space, own.into_iter());
        }
        Ok(points)
    }
}

impl Share {
    /// Finds this share's pairs. `sources` are the store and the attributes of the left and the right side.
    pub fn run<C: Collector>(
        &self,
        job: &Job,
        sources: [(&Store, &[usize]); 2],
        collector: impl Fn() -> C + Sync,
    ) -> Result<()> {
        let element = Element::common_to(sources.iter().map(|(store, _)| store.element()));
        for Part { sides, pairs } in &self.parts {
            let side = |(rows, (store, columns)): (&Rows, (_, &[usize]))| {
                Side::choosing(job, store, columns.to_vec(), element, |whole| Ok(rows.among(whole)))
            };
            let sides = sides.iter().zip(sources).map(side).collect::<Result<Vec<Side>>>()?;
            if sides.iter().any(|side| side.rows() == 0) {
                continue;
            }
            let (Self { threshold, distances, .. }, left, right) = (self, &sides[0], sides.get(1));
            let space = left.store.layout.space.with_metric(self.metric);
            // The recall has done its work in the plan.
            let join = Join { left, right, space, threshold: *threshold, recall: Recall::EXACT, distances: *distances };
            let pairs = pairs.as_ref().map(|pairs| pairs.iter().copied());
            let cells = CellGraph::new(left.cells.len(), right.map(|right| right.cells.len()), pairs);
            pipeline::run(job, &join, cells, self.method, &collector)?;
        }
        Ok(())
    }
}

/// The pieces of `cells`, which are in rising order.
fn in_cells<'a, 'p>(pieces: &'a [Piece<'p>], cells: &'a [u32]) -> impl Iterator<Item = &'a Piece<'p>> + Clone {
    let start = |cell: u32| pieces.partition_point(|piece| piece.extent.cell < cell);
    cells.iter().flat_map(move |&cell| &pieces[start(cell)..start(cell + 1)])
}

/// Each row as its extent and its number there.
fn rows_of(piece: &Piece) -> impl Iterator<Item = (*const Extent, usize)> {
    piece.wanted().map(|row| (std::ptr::from_ref(piece.extent), row))
}

impl Rows {
    /// `all` are the pieces of the side's whole store.
    fn of(side: &Side, all: &[Piece], cells: Vec<u32>) -> Self {
        let stored: usize = in_cells(all, &cells).map(Piece::len).sum();
        let is_filtered = cells.iter().map(|&cell| side.cells[cell as usize].rows).sum::<u64>() < stored as u64;
        let passing = is_filtered.then(|| {
            // The side's pieces are parts of the store's, and in their order.
            let kept = in_cells(&side.pieces, &cells).flat_map(rows_of);
            let (mut kept, mut bits) = (kept.peekable(), unset_bits(stored));
            for (at, row) in in_cells(all, &cells).flat_map(rows_of).enumerate() {
                bits.set_bit(at, kept.next_if_eq(&row).is_some());
            }
            bits.as_slice().to_vec()
        });
        Self { cells, passing }
    }

    fn among<'a>(&self, all: Vec<Piece<'a>>) -> Vec<Piece<'a>> {
        let whole: Vec<Piece> = in_cells(&all, &self.cells).cloned().collect();
        match &self.passing {
            Some(bits) => Piece::filter_all(&whole, &BooleanBuffer::new(Buffer::from(&bits[..]), 0, 8 * bits.len())),
            None => whole,
        }
    }
}
