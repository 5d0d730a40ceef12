//! How many cells to make, and the sample that their centres are trained on.
//!
//! The sample is the rows whose rowid hashes below a limit. The limit only falls as rows come in,
//! so the final sample depends on neither their order nor thread timing.

use serde::{Deserialize, Serialize};

use super::Prober;
use crate::engine::job::{Held, Job, Mutex};
use crate::engine::vector::{Matrix, Row};

const ROWS_PER_CENTRE: f64 = 32.0;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum CellCount {
    /// From 250 rows a cell in small data to 1,000 in large, or more if the rows are wide.
    Automatic,
    Exactly(usize),
    /// For a nearest join, which compares a row with whole cells: up to twice as many.
    Fine,
}

impl CellCount {
    pub fn wanted(self, job: &Job, rows: usize, dimensions: usize) -> f64 {
        let rows = rows as f64;
        match (self, job.tuning.rows_per_cell) {
            (Self::Exactly(cells), _) => cells as f64,
            (_, Some(rows_per_cell)) => rows / rows_per_cell as f64,
            (Self::Fine, None) => (4.0 * rows.sqrt()).min(rows / 250.0).max(rows / 1000.0),
            // A wide row scans every centre, which must not cost more than the cells that it then scans.
            (Self::Automatic, None) if Prober::suits(dimensions) => {
                (2.0 * rows.sqrt()).min(rows / 250.0)
            }
            (Self::Automatic, None) => (2.0 * rows.sqrt()).clamp(rows / 1000.0, rows / 250.0),
        }
    }
}

/// What settles a sample's size. Machines that share it pick the same rows.
#[derive(Clone, Copy, Debug)]
pub struct SampleSize {
    count: CellCount,
    /// Whether rows that are wide enough for sketches get one cell instead.
    spares_wide_rows: bool,
    /// The memory that sampled rows may take.
    bytes: usize,
    /// The source's rows, if the sample will not see them all.
    rows: Option<usize>,
}

impl SampleSize {
    pub fn new(job: &Job, count: CellCount, rows: Option<usize>) -> Self {
        Self {
            count,
            spares_wide_rows: false,
            bytes: job.memory.planning().training_rows,
            rows,
        }
    }

    /// The same, but rows that are wide enough for sketches get one cell, and so need only a small sample.
    pub fn only_for_narrow_rows(self) -> Self {
        Self {
            spares_wide_rows: true,
            ..self
        }
    }

    fn count(self, dimensions: usize) -> CellCount {
        if self.spares_wide_rows && Prober::suits(dimensions) {
            CellCount::Exactly(1)
        } else {
            self.count
        }
    }
}

pub struct Sample<'a> {
    job: &'a Job,
    size: SampleSize,
    state: Mutex<State>,
}

struct State {
    rows_seen: usize,
    dimensions: usize,
    row_bytes: usize,
    parts: Vec<(Vec<u64>, Matrix)>,
    rows_kept: usize,
    held: Held,
}

impl State {
    fn keep(&mut self, part: (Vec<u64>, Matrix)) {
        self.rows_kept += part.0.len();
        self.parts.extend((!part.0.is_empty()).then_some(part));
        self.held
            .resize(self.rows_kept * (self.row_bytes + size_of::<u64>()));
    }
}

impl<'a> Sample<'a> {
    pub fn new(job: &'a Job, size: SampleSize) -> Self {
        let state = State {
            rows_seen: size.rows.unwrap_or(0),
            dimensions: 0,
            row_bytes: 1,
            parts: Vec::new(),
            rows_kept: 0,
            held: job.memory.hold(0),
        };
        Self {
            job,
            size,
            state: Mutex::new(state),
        }
    }

    /// The sample's expected size, and the hash limit that gives it.
    fn size(&self, state: &State) -> (usize, u64) {
        let wanted = ROWS_PER_CENTRE
            * self
                .size
                .count(state.dimensions)
                .wanted(self.job, state.rows_seen, state.dimensions)
                .max(1.0);
        let size = wanted.min((self.size.bytes / (state.row_bytes + 48)).max(16) as f64);
        (
            size as usize,
            (size / state.rows_seen as f64 * u64::MAX as f64) as u64,
        )
    }

    /// Takes note of some rows, and returns the highest hash of a rowid that can be in the sample.
    pub fn limit_after(&self, vectors: &Matrix) -> u64 {
        let mut state = self.state.lock();
        state.rows_seen = self.size.rows.unwrap_or(state.rows_seen + vectors.len());
        state.dimensions = state.dimensions.max(vectors.dimensions());
        state.row_bytes = state.row_bytes.max(vectors.row_bytes());
        self.size(&state).1
    }

    pub fn add(&self, rowids: &[i64], vectors: &Matrix) {
        let limit = self.limit_after(vectors);
        let hashes: Vec<u64> = rowids
            .iter()
            .map(|&rowid| self.job.hash(rowid as u64))
            .collect();
        let part = below(limit, &hashes, vectors);

        let mut state = self.state.lock();
        state.keep(part);
        let (size, limit) = self.size(&state);
        if state.rows_kept <= size + size / 4 + 16 {
            return;
        }
        // The rows above the limit are dropped while other threads go on.
        let parts = std::mem::take(&mut state.parts);
        state.rows_kept = 0;
        drop(state);
        for (hashes, vectors) in parts {
            let part = below(limit, &hashes, &vectors);
            self.state.lock().keep(part);
        }
    }

    /// The sampled rows in random order, and the number of cells to make from them.
    pub fn rows(&mut self) -> (Vec<Row<'_>>, usize) {
        let state = self.state.lock();
        let (_, limit) = self.size(&state);
        let count = self.size.count(state.dimensions);
        let wanted = count.wanted(self.job, state.rows_seen, state.dimensions) as usize;
        drop(state);
        let parts = self.state.get_mut().parts.iter();
        let mut rows: Vec<_> = parts
            .flat_map(|(hashes, vectors)| hashes.iter().copied().zip(vectors.rows()))
            .collect();
        rows.retain(|&(hash, _)| hash <= limit);
        rows.sort_unstable_by_key(|&(hash, _)| hash);
        let dimensions = rows
            .first()
            .map_or(0, |(_, row)| row.bytes.len() / row.element.bytes());
        let cells = match count {
            CellCount::Exactly(_) => wanted.min(rows.len()),
            // Centres, their codes and their lists stay in memory throughout.
            CellCount::Automatic | CellCount::Fine => wanted
                .min(rows.len() / 4)
                .min(self.job.memory.planning().centres / (5 * dimensions + 512)),
        };
        (rows.into_iter().map(|(_, row)| row).collect(), cells.max(1))
    }
}

fn below(limit: u64, hashes: &[u64], vectors: &Matrix) -> (Vec<u64>, Matrix) {
    let rows: Vec<usize> = (0..hashes.len())
        .filter(|&row| hashes[row] <= limit)
        .collect();
    (
        rows.iter().map(|&row| hashes[row]).collect(),
        vectors.take(rows.iter().copied()),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sample_ignores_the_order_of_arrival() {
        let job = Job::for_test(1 << 20, 1);
        let sample_of = |starts: Vec<i64>| {
            let mut sample = Sample::new(&job, SampleSize::new(&job, CellCount::Automatic, None));
            for start in starts {
                let rowids: Vec<i64> = (start..start + 1000).collect();
                let values: Vec<[f32; 1]> = rowids.iter().map(|&rowid| [rowid as f32]).collect();
                sample.add(
                    &rowids,
                    &Matrix::from_rows(1, None, values.iter().map(|value| Row::of(value))),
                );
            }
            sample
                .rows()
                .0
                .iter()
                .map(|row| row.values::<f32>()[0])
                .collect::<Vec<_>>()
        };
        let forward = sample_of((0..200).map(|part| part * 1000).collect());
        assert_eq!(
            forward,
            sample_of((0..200).rev().map(|part| part * 1000).collect())
        );
        let in_first_half = forward.iter().filter(|&&rowid| rowid < 100_000.0).count() as f64
            / forward.len() as f64;
        assert!((0.45..0.55).contains(&in_first_half));
    }
}
