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

use super::join::{FEW_ROWS, Nearest};
use crate::engine::execute::sweep::BucketStream;
use crate::engine::execute::{Admits, Bucket, Pairs};
use crate::engine::job::{Job, Phase, Result};
use crate::engine::store::{Piece, Selection};
use crate::engine::vector::Row;

/// A cell is large from this many times the mean on, or from this many rows.
const LARGE: u64 = 4;
const LARGE_ROWS: u64 = 4096;
/// The memory of a table's entry, beyond its vector.
const ENTRY_BYTES: usize = 128;

/// The right rows that stay in one search.
pub struct Thinning {
    /// The most copies of one vector that stay.
    pub(super) copies: usize,
    /// A bit for each row of the right side. `None` if all stay.
    staying: Option<BooleanBuffer>,
    /// The rowids of the sentinels. There are none unless the join may refuse pairs.
    sentinels: HashSet<i64, FixedState>,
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

impl Thinning {
    /// The copies that stay in the first search.
    pub(super) fn first_copies(join: &Nearest) -> usize {
        let needed = join.k + usize::from(join.skips_itself);
        if join.admits.is_some() {
            2 * needed + 2
        } else {
            needed
        }
    }

    pub(super) fn of(job: &Job, join: &Nearest, copies: usize) -> Result<Self> {
        let side = join.right;
        let mut thinning = Self {
            copies,
            staying: None,
            sentinels: HashSet::default(),
        };
        let large = (LARGE * side.rows() / side.cells.len() as u64)
            .min(LARGE_ROWS)
            .max(2 * copies as u64);
        let is_large =
            |&bucket: &usize| side.cells[side.buckets[bucket].cell as usize].rows > large;
        let buckets: Vec<usize> = (0..side.buckets.len()).filter(is_large).collect();
        if buckets.is_empty() || join.left.rows() <= FEW_ROWS {
            return Ok(thinning);
        }

        job.begin(Phase::Copies, 0);
        let table = job.memory.hold(job.memory.planning().thinning_table);
        let mut marks = Vec::from_iter(
            side.buckets
                .iter()
                .map(|bucket| BooleanBuffer::new_set(bucket.rows)),
        );
        let mut seen = Seen::default();
        let selection = Selection::of_rows(true, Vec::new());
        BucketStream::new(job, side, &buckets, &selection).in_order(job, |at, chunk| {
            let mut keeps = |(row, &rowid): (Row, &i64)| {
                if seen.bytes > table.bytes() {
                    thinning.sentinels.extend(seen.take_sentinels());
                }
                seen.keeps(row.bytes, rowid, copies)
            };
            marks[buckets[at]] = chunk
                .vectors
                .rows()
                .zip(&chunk.rowids)
                .map(&mut keeps)
                .collect();
            Ok(())
        })?;
        thinning.sentinels.extend(seen.take_sentinels());

        let staying: BooleanBuffer = marks.iter().flatten().collect();
        thinning.staying = (staying.count_set_bits() < staying.len()).then_some(staying);
        if join.admits.is_none() || thinning.staying.is_none() {
            thinning.sentinels = HashSet::default();
        }
        Ok(thinning)
    }

    pub(super) fn has_sentinels(&self) -> bool {
        !self.sentinels.is_empty()
    }

    pub(super) fn is_sentinel(&self, rowid: i64) -> bool {
        self.sentinels.contains(&rowid)
    }

    /// Runs `work` with the join of the rows that stay, in which no sentinel is refused.
    pub(super) fn with_join<T>(
        &self,
        job: &Job,
        join: &Nearest,
        work: impl FnOnce(&Nearest) -> Result<T>,
    ) -> Result<T> {
        let Some(staying) = &self.staying else {
            return work(join);
        };
        assert_eq!(staying.len() as u64, join.right.rows());
        let right = &join
            .right
            .with_pieces(job, &Piece::filter_all(&join.right.pieces, staying));
        let admits = join.admits.map(|admits| {
            move |left: &Bucket, right: &Bucket, pairs: &Pairs| {
                let rowids = pairs
                    .right
                    .iter()
                    .map(|&row| right.chunk.rowids[row as usize]);
                let sentinels = rowids.map(|rowid| self.is_sentinel(rowid)).collect();
                Ok(&admits(left, right, pairs)? | &sentinels)
            }
        });
        work(&Nearest {
            right,
            k: join.k.min(right.rows() as usize),
            admits: admits.as_ref().map(|admits| admits as Admits),
            ..*join
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_copy_that_stays_is_the_sentinel_of_a_vector_that_has_more() {
        let mut seen = Seen::default();
        let rows = [(b"a", 1), (b"b", 2), (b"a", 3), (b"a", 4), (b"b", 5)];
        let kept = rows.map(|(vector, rowid)| seen.keeps(vector, rowid, 2));
        assert_eq!(kept, [true, true, true, false, true]);
        assert_eq!(Vec::from_iter(seen.take_sentinels()), [3]);
    }
}
