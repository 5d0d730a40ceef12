//! A bucket in memory: its rows, and their codes taken from its centre.

use super::Side;
use crate::engine::job::{Held, Job, Result};
use crate::engine::store::{Chunk, Fetched, Selection, widest_row};
use crate::engine::vector::{Codes, Encoder, Row, Space};

pub struct Bucket {
    pub chunk: Chunk,
    /// The bytes of the attributes of its largest row, or more.
    pub widest_row: usize,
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
        let chunk = side.chunk(number, selection, fetched)?;
        let norms = Self::norms(space, &chunk);
        let bucket = Self {
            cell: plan.cell,
            ..Self::uncoded(chunk, norms, held)
        };
        Ok(bucket.coded(
            space,
            prefix,
            side.store.layout.centres.get(plan.cell as usize),
        ))
    }

    /// With codes of the first `prefix` dimensions, taken from `origin`.
    pub(super) fn coded(self, space: &Space, prefix: usize, origin: &[f32]) -> Self {
        let mut codes = Codes::with_capacity(prefix, self.len());
        let mut encoder = Encoder::new(space);
        self.chunk
            .vectors
            .rows()
            .enumerate()
            .for_each(|(at, row)| encoder.push_row(&mut codes, row, self.norm(at), origin));
        Self { codes, ..self }
    }

    /// Rows of any cells, for a recheck alone.
    pub(super) fn uncoded(chunk: Chunk, norms: Vec<f64>, held: Held) -> Self {
        let widest_row = chunk.columns.iter().map(|column| widest_row(column)).sum();
        Self {
            chunk,
            widest_row,
            cell: 0,
            codes: Codes::default(),
            norms,
            _held: held,
        }
    }

    /// The same, which counts as in use and has its norms.
    pub(super) fn of_rows(job: &Job, space: &Space, chunk: Chunk) -> Self {
        let norms = Self::norms(space, &chunk);
        let held = job.memory.hold(chunk.bytes());
        Self::uncoded(chunk, norms, held)
    }

    /// What [`Self::uncoded`] needs for these rows.
    pub(super) fn norms(space: &Space, chunk: &Chunk) -> Vec<f64> {
        let has_norms = space.metric.has_norms();
        chunk
            .vectors
            .rows()
            .take(if has_norms { chunk.len() } else { 0 })
            .map(|row| space.norm(row))
            .collect()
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
