//! What the first read notes of rows that are likely to be joined by leaves, so that fewer reads follow.

use std::sync::{Arc, OnceLock};

use super::shelf::Shelf;
use super::{Chunk, Layout, Segment};
use crate::engine::job::{Held, Job, Mutex, Result};
use crate::engine::partition::CellCount;
use crate::engine::vector::Signer;

/// The notes of a store that has no cells yet, and only one centre.
pub struct Notes {
    /// Whether the rows got signs as they were read. Those are taken from the one centre.
    pub(super) were_signed: bool,
    /// The rowids and the vectors of a random sample, in rowid order. `None` if it has no rows.
    pub sample: Option<Chunk>,
    /// The records of all rows that have a distance, if they got signs and no join has taken those.
    pub signs: Mutex<Option<Segment>>,
    /// The cells to make if a join needs them, and the layout that has them from then on.
    pub(super) cells: CellCount,
    pub(super) with_cells: OnceLock<Arc<Layout>>,
    _held: Held,
}

pub(super) struct NoteTaker<'a> {
    job: &'a Job,
    /// Those of the source. If they are not known they count as 0, and none is sampled.
    rows: usize,
    cells: CellCount,
    signs: Option<(Signer, Shelf<'a>)>,
    sample: Mutex<Vec<Chunk>>,
}

/// Takes the records of so many `rows`. They stay in memory only if all of them fit.
pub fn shelf_for_signs<'a>(job: &'a Job, rows: usize, width: usize) -> Shelf<'a> {
    let room = job.memory.plan().resident_signs(job.memory.free(), rows);
    let fits = rows * width * size_of::<u64>() <= room;
    Shelf::new(job, if fits { usize::MAX } else { 0 }, 0)
}

impl<'a> NoteTaker<'a> {
    /// With a `signer`, the rows get their signs.
    pub fn new(job: &'a Job, rows: usize, cells: CellCount, signer: Option<Signer>) -> Self {
        let with_shelf = |signer: Signer| {
            let shelf = shelf_for_signs(job, rows, signer.width());
            (signer, shelf)
        };
        Self {
            job,
            rows,
            cells,
            signs: signer.map(with_shelf),
            sample: Mutex::default(),
        }
    }

    /// A row of so many `dimensions` is sampled if the hash of its rowid is below this.
    fn sampled_below(&self, dimensions: usize) -> u64 {
        let affordable = self.job.memory.planning().glance / dimensions / size_of::<f32>();
        let count = affordable.min(2 * self.rows.isqrt());
        (count as f64 / self.rows.max(1) as f64 * u64::MAX as f64) as u64
    }

    pub fn add(&self, chunk: &Chunk) -> Result<()> {
        let limit = self.sampled_below(chunk.vectors.dimensions());
        let is_sampled = |&row: &usize| self.job.hash(chunk.rowids[row] as u64) < limit;
        let sampled = Vec::from_iter((0..chunk.len()).filter(is_sampled));
        if !sampled.is_empty() {
            self.sample.lock().push(Chunk {
                rowids: sampled.iter().map(|&row| chunk.rowids[row]).collect(),
                vectors: chunk.vectors.take(sampled.iter().copied()),
                columns: Vec::new(),
            });
        }
        let Some((signer, shelf)) = &self.signs else {
            return Ok(());
        };
        shelf.push_words(0, chunk.rowids[0], signer.records(chunk.vectors.rows()))
    }

    pub fn finish(self) -> Result<Notes> {
        let mut parts = self.sample.into_inner();
        parts.sort_by_key(|part| part.rowids[0]);
        let sample = (!parts.is_empty())
            .then(|| Chunk::concat(parts))
            .transpose()?;
        let signs = self.signs.map(|(_, shelf)| shelf.finish()).transpose()?;
        Ok(Notes {
            were_signed: signs.is_some(),
            _held: self
                .job
                .memory
                .hold(sample.as_ref().map_or(0, Chunk::bytes)),
            sample,
            signs: Mutex::new(signs.map(|signs| signs.into_segment())),
            cells: self.cells,
            with_cells: OnceLock::new(),
        })
    }
}

impl Notes {
    /// They say only which `cells` to make if a join needs them.
    pub fn blank(job: &Job, cells: CellCount) -> Result<Self> {
        NoteTaker::new(job, 0, cells, None).finish()
    }
}

impl std::fmt::Debug for Notes {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Notes")
    }
}
