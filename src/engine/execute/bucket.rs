//! A bucket in memory: its rows, and their codes taken from its centre.

use super::Side;
use crate::engine::job::{Held, Job, Result};
use crate::engine::store::{Chunk, Fetched, Selection, widest_row};
use crate::engine::vector::{Codes, Encoder, Matrix, Metric, Row, Space};

pub struct Bucket {
    pub chunk: Chunk,
    /// The bytes of the attributes of its largest row, or more.
    pub widest_row: usize,
    /// Its number on its side.
    pub(super) number: usize,
    pub(super) cell: u32,
    pub(super) codes: Codes,
    /// Empty if the metric needs none.
    pub(super) norms: Vec<f64>,
    _held: Held,
}

impl Bucket {
    /// The codes cover the first `prefix` dimensions.
    pub(super) fn load(
        job: &Job,
        space: &Space,
        prefix: usize,
        side: &Side,
        number: usize,
        selection: &Selection,
        fetched: &mut Fetched,
    ) -> Result<Self> {
        let plan = &side.buckets[number];
        let held = job.memory.hold(plan.bytes);
        let mut chunk = fetched.chunk(side.pieces(number), selection, &side.store.layout.types, side.element)?;
        let centre = side.store.layout.centres.get(plan.cell as usize);
        let (mut codes, mut encoder) = (Codes::with_capacity(prefix, chunk.len()), Encoder::new(space));
        let has_norms = matches!(space.metric, Metric::Cosine | Metric::NegativeInnerProduct);
        let mut norms = Vec::with_capacity(if has_norms { chunk.len() } else { 0 });
        for row in chunk.vectors.rows() {
            let norm = if has_norms { space.norm(row) } else { 0.0 };
            norms.extend(has_norms.then_some(norm));
            encoder.push_row(&mut codes, row, norm, centre);
        }
        if !side.keeps_values {
            chunk.vectors = Matrix::empty();
        }
        let widest_row = chunk.columns.iter().map(|column| widest_row(column)).sum();
        Ok(Self { chunk, widest_row, number, cell: plan.cell, codes, norms, _held: held })
    }

    pub fn len(&self) -> usize {
        self.chunk.len()
    }

    #[inline(always)]
    pub(super) fn norm(&self, row: usize) -> f64 {
        self.norms.get(row).copied().unwrap_or(0.0)
    }

    /// A row as [`Space::distance`] takes it.
    pub(super) fn row(&self, row: usize) -> (Row<'_>, f64) {
        (self.chunk.vectors.row(row), self.norm(row))
    }
}
