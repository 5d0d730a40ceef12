//! Leaves out the right rows that can be nobody's neighbour, since enough exact copies of them have lower rowids.
//!
//! Copies tie, so each would have to be measured. They lie in one cell, and only a large cell can have many.
//!
//! If the join may refuse pairs, no number of copies is enough for certain. The last copy that stays is then a
//! *sentinel*, which no left row refuses. A row that has a sentinel among its neighbours must search again, among
//! more copies. Any other row has `k` neighbours that go before all rows that were left out.

use std::collections::{BinaryHeap, HashMap, HashSet};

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

/// The right side without its surplus copies.
pub(super) struct Thinned<'a> {
    pub side: Side<'a>,
    /// Their rowids. There are none unless the join may refuse pairs.
    pub sentinels: HashSet<i64, FixedState>,
}

/// The rows of one vector so far.
#[derive(Default)]
struct Copies {
    lowest_rowids: BinaryHeap<i64>,
    has_surplus: bool,
}

/// The vectors that have been met since the table was last full.
#[derive(Default)]
struct Seen {
    vectors: HashMap<Box<[u8]>, Copies, FixedState>,
    bytes: usize,
}

impl Seen {
    /// Notes a row, and says whether it is among the `kept` earliest of its vector so far.
    fn keeps(&mut self, vector: &[u8], rowid: i64, kept: usize) -> bool {
        let copies = self.vectors.entry(vector.into()).or_default();
        if copies.lowest_rowids.is_empty() {
            self.bytes += vector.len() + ENTRY_BYTES;
        }
        copies.lowest_rowids.push(rowid);
        if copies.lowest_rowids.len() <= kept {
            self.bytes += 2 * size_of::<i64>();
            return true;
        }
        copies.has_surplus = true;
        copies.lowest_rowids.pop() != Some(rowid)
    }

    /// Empties the table, and gives the last row that stays of each vector that has more.
    fn take_sentinels(&mut self) -> impl Iterator<Item = i64> + use<> {
        let thinned = std::mem::take(self)
            .vectors
            .into_values()
            .filter(|copies| copies.has_surplus);
        thinned.filter_map(|copies| copies.lowest_rowids.peek().copied())
    }
}

/// Leaves `kept` copies of each vector. `None` if no row is left out.
pub(super) fn without_surplus<'a>(
    job: &Job,
    join: &Nearest<'a>,
    kept: usize,
) -> Result<Option<Thinned<'a>>> {
    let side = join.right;
    let large = (LARGE * side.rows() / side.cells.len() as u64)
        .min(LARGE_ROWS)
        .max(2 * kept as u64);
    let is_large = |&bucket: &usize| side.cells[side.buckets[bucket].cell as usize].rows > large;
    let buckets: Vec<usize> = (0..side.buckets.len()).filter(is_large).collect();
    if buckets.is_empty() || join.left.rows() <= FEW_ROWS {
        return Ok(None);
    }
    job.begin(Phase::Copies, 0);
    let table = job.memory.hold(job.memory.budget() / 4);
    let selection = Selection::of_rows(true, Vec::new());
    let mut marks: Vec<BooleanBuffer> = side
        .buckets
        .iter()
        .map(|bucket| BooleanBuffer::new_set(bucket.rows))
        .collect();
    let mut seen = Seen::default();
    let mut sentinels = HashSet::default();
    side.read_buckets(job, &buckets, &selection, |fetched| {
        for next in fetched {
            let (numbers, mut fetched) = job.check().and(next)?;
            for &number in numbers {
                if seen.bytes > table.bytes() {
                    sentinels.extend(seen.take_sentinels());
                }
                let chunk = side.chunk(number, &selection, &mut fetched)?;
                let rows = chunk.vectors.rows().zip(&chunk.rowids);
                marks[number] = rows
                    .map(|(row, &rowid)| seen.keeps(row.bytes, rowid, kept))
                    .collect();
            }
        }
        Ok(())
    })?;
    sentinels.extend(seen.take_sentinels());
    if marks
        .iter()
        .all(|marks| marks.count_set_bits() == marks.len())
    {
        return Ok(None);
    }
    if join.admits.is_none() {
        sentinels = HashSet::default();
    }
    Ok(Some(Thinned {
        side: side.only(job, marks.into_iter()),
        sentinels,
    }))
}
