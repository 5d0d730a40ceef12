//! Joins in two passes where few rows match, as in deduplication.
//!
//! The first pass caches codes alone, so several times as many rows fit in memory and the data is
//! read that many times less often. It only marks the rows and the pairs of cells that have a
//! candidate. The second pass is an ordinary join of those, and finds the same pairs as one pass would.

use std::collections::BTreeSet;

use arrow::array::BooleanBufferBuilder;
use parking_lot::Mutex;

use super::edge::{Method, Proof};
use super::{Bucket, Collector, Join, Pairs, Side, pipeline};
use crate::engine::job::{Job, Result, unset_bits};
use crate::engine::orchestrate::CellGraph;

/// With more of the rows matched, the second pass costs more than the first one saves.
const FEW_ROWS: f64 = 0.25;

pub(super) fn pays(job: &Job, join: &Join, matched_rows: f64) -> bool {
    let bytes = |side: &Side| side.buckets.iter().map(|bucket| bucket.bytes).sum::<usize>();
    let (right, budget) = (join.right.unwrap_or(join.left), job.memory.budget());
    let fits = (join.left.rows() + right.rows()) as usize / 8 < budget / 16;
    let saves =
        join.element().bytes() >= 4 && bytes(join.left).min(bytes(right)) > 2 * budget && matched_rows < FEW_ROWS;
    job.tuning.screen.unwrap_or(fits && saves)
}

pub(super) fn run<C: Collector>(
    job: &Job,
    join: &Join,
    cells: CellGraph,
    method: Method,
    collector: impl Fn() -> C + Sync,
) -> Result<()> {
    let sides: Vec<&Side> = std::iter::once(join.left).chain(join.right).collect();
    let rows = sides
        .iter()
        .map(|side| side.buckets.iter().map(|bucket| Mutex::new(unset_bits(bucket.rows))).collect())
        .collect();
    let marks = Marks {
        rows,
        cells: Mutex::default(),
        most_cells: job.memory.budget() / 64 / 16,
        symmetric: join.right.is_none(),
    };
    let _held = job
        .memory
        .hold(sides.iter().map(|side| side.rows() as usize / 8).sum::<usize>() + 16 * marks.most_cells + cells.bytes());
    {
        let coded: Vec<Side> = sides.iter().map(|side| side.codes_only(job)).collect();
        let candidates = Method { proof: Proof::Candidate, ..method };
        pipeline::run(job, &Join { left: &coded[0], right: coded.get(1), ..*join }, cells.clone(), candidates, || {
            &marks
        })?;
    }
    let finish = |marks: Mutex<BooleanBufferBuilder>| marks.into_inner().finish();
    let marked: Vec<Side> =
        sides.iter().zip(marks.rows).map(|(side, rows)| side.narrowed(job, rows.into_iter().map(finish))).collect();
    let cells = match marks.cells.into_inner() {
        pairs if pairs.len() >= marks.most_cells => cells,
        pairs => {
            CellGraph::new(join.left.cells.len(), join.right.map(|side| side.cells.len()), Some(pairs.iter().copied()))
        }
    };
    pipeline::run(job, &Join { left: &marked[0], right: marked.get(1), ..*join }, cells, method, collector)
}

struct Marks {
    /// For each side and each of its buckets.
    rows: Vec<Vec<Mutex<BooleanBufferBuilder>>>,
    cells: Mutex<BTreeSet<(u32, u32)>>,
    /// With this many pairs of cells marked, all count as marked.
    most_cells: usize,
    symmetric: bool,
}

impl Collector for &Marks {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        for (side, bucket, rows) in [(0, left, &pairs.left), (usize::from(!self.symmetric), right, &pairs.right)] {
            let mut marks = self.rows[side][bucket.number].lock();
            rows.iter().for_each(|&row| marks.set_bit(row as usize, true));
        }
        // In a symmetric join the left bucket is the one with the lower number, so no pair comes both ways.
        let cells = &mut *self.cells.lock();
        if cells.len() < self.most_cells {
            cells.insert((left.cell, right.cell));
        }
        Ok(())
    }
}
