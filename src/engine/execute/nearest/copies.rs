//! Leaves out the right rows that can be nobody's neighbour, since `k` exact copies of them have lower rowids.
//!
//! Copies tie, so each would have to be measured. They lie in one cell, and only a large cell can have many.

use std::collections::{BinaryHeap, HashMap};

use arrow::buffer::BooleanBuffer;
use foldhash::fast::FixedState;

use super::{FEW_ROWS, Nearest};
use crate::engine::execute::Side;
use crate::engine::job::{Job, Phase, Result};
use crate::engine::store::Selection;

/// A cell is large from this many times the mean on, or from this many rows.
const LARGE: u64 = 4;
const LARGE_ROWS: u64 = 4096;
/// The memory of a table's entry, beyond its vector.
const ENTRY_BYTES: usize = 128;

/// `None` if there are no such rows.
pub(super) fn without_surplus<'a>(job: &Job, join: &Nearest<'a>) -> Result<Option<Side<'a>>> {
    let (side, kept) = (join.right, join.k + usize::from(join.skips_itself));
    let large = (LARGE * side.rows() / side.cells.len() as u64).min(LARGE_ROWS).max(2 * kept as u64);
    let is_large = |&bucket: &usize| side.cells[side.buckets[bucket].cell as usize].rows > large;
    let buckets: Vec<usize> = (0..side.buckets.len()).filter(is_large).collect();
    if buckets.is_empty() || join.admits.is_some() || join.left.rows() <= FEW_ROWS {
        return Ok(None);
    }
    job.begin(Phase::Copies, 0);
    let (table, selection) = (job.memory.hold(job.memory.budget() / 4), Selection::of_rows(true, Vec::new()));
    let mut marks: Vec<BooleanBuffer> = side.buckets.iter().map(|bucket| BooleanBuffer::new_set(bucket.rows)).collect();
    side.read_buckets(job, &buckets, &selection, |fetched| {
        // For each vector, the lowest rowids so far.
        let (mut seen, mut bytes) = (HashMap::<Box<[u8]>, BinaryHeap<i64>, FixedState>::default(), 0);
        for next in fetched {
            let (numbers, mut fetched) = job.check().and(next)?;
            for &number in numbers {
                if bytes > table.bytes() {
                    (seen, bytes) = Default::default();
                }
                let chunk = side.chunk(number, &selection, &mut fetched)?;
                let rows = chunk.vectors.rows().zip(&chunk.rowids).map(|(row, &rowid)| {
                    let lowest = seen.entry(row.bytes.into()).or_default();
                    bytes += if lowest.is_empty() { row.bytes.len() + ENTRY_BYTES } else { 0 };
                    lowest.push(rowid);
                    bytes += if lowest.len() <= kept { 2 * size_of::<i64>() } else { 0 };
                    lowest.len() <= kept || lowest.pop() != Some(rowid)
                });
                marks[number] = rows.collect();
            }
        }
        Ok(())
    })?;
    Ok(marks.iter().any(|marks| marks.count_set_bits() < marks.len()).then(|| side.only(job, marks.into_iter())))
}
