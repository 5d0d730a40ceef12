//! Which rows of a store are deleted, and the rowids of the others.
//!
//! A row gets a *serial number* when it is stored, and keeps it until the store is overwritten. Its rowid is that
//! number less the deleted rows before it.

use std::io;
use std::sync::Arc;

/// The words for which one running count is kept.
const BLOCK: usize = 8;

/// A bit for each serial number. Those past its end are not set.
#[derive(Debug, Default)]
pub struct Marks {
    words: Vec<u64>,
    /// The set bits before each block, and then all of them.
    counts: Vec<u64>,
}

fn ones(words: &[u64]) -> u64 {
    words.iter().map(|word| u64::from(word.count_ones())).sum()
}

impl Marks {
    fn new(words: Vec<u64>) -> Self {
        let mut counts = vec![0];
        words
            .chunks(BLOCK)
            .for_each(|block| counts.push(counts[counts.len() - 1] + ones(block)));
        Self { words, counts }
    }

    /// The memory that the marks of so many rows take.
    pub fn bytes_for(rows: u64) -> usize {
        (rows / 7) as usize + 64
    }

    pub fn bytes(&self) -> usize {
        8 * (self.words.len() + self.counts.len())
    }

    pub fn count(&self) -> u64 {
        self.counts.last().copied().unwrap_or(0)
    }

    pub fn contains(&self, serial: u64) -> bool {
        self.words
            .get((serial / 64) as usize)
            .is_some_and(|word| word >> (serial % 64) & 1 == 1)
    }

    fn count_before(&self, serial: u64) -> u64 {
        let at = (serial / 64) as usize;
        let Some(word) = self.words.get(at) else {
            return self.count();
        };
        self.counts[at / BLOCK]
            + ones(&self.words[at - at % BLOCK..at])
            + ones(&[word & ((1 << (serial % 64)) - 1)])
    }

    /// These marks, and those of the rows at `rowids`, which are in rising order.
    pub fn with_rowids(&self, rowids: impl Iterator<Item = usize>) -> Self {
        let mut words = self.words.clone();
        let mut serial = 0;
        for rowid in rowids.map(|rowid| rowid as u64) {
            // A row lies at least as far on as there are marks up to here.
            while serial != rowid + self.count_before(serial + 1) {
                serial = rowid + self.count_before(serial + 1);
            }
            words.resize(words.len().max(serial as usize / 64 + 1), 0);
            words[serial as usize / 64] |= 1 << (serial % 64);
        }
        Self::new(words)
    }

    pub fn encode(&self) -> io::Result<Vec<u8>> {
        zstd::bulk::compress(bytemuck::cast_slice(&self.words), 3)
    }

    /// `None` unless these are marks for at most so many `rows`.
    pub fn decode(bytes: &[u8], rows: u64) -> Option<Self> {
        let mut words = vec![0_u64; rows.div_ceil(64) as usize];
        let len =
            zstd::bulk::decompress_to_buffer(bytes, bytemuck::cast_slice_mut(&mut words)).ok()?;
        // zstd uses the rest as scratch space.
        words.truncate(len / size_of::<u64>());
        Some(Self::new(words)).filter(|marks| marks.count_before(rows) == marks.count())
    }
}

/// How the numbers in a segment's extents become rowids.
#[derive(Clone, Debug, Default)]
pub struct Numbering {
    /// Adding it gives serial numbers.
    pub shift: u64,
    pub marks: Option<Arc<Marks>>,
}

impl Numbering {
    pub fn changes_nothing(&self) -> bool {
        self.shift == 0 && self.marks.is_none()
    }

    pub fn rowid(&self, stored: i64) -> i64 {
        let serial = (stored as u64).wrapping_add(self.shift);
        (serial
            - self
                .marks
                .as_ref()
                .map_or(0, |marks| marks.count_before(serial))) as i64
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_rowid_is_a_position_among_the_remaining_rows() {
        let mut random = StdRng::seed_from_u64(3);
        let mut marks = Marks::default();
        let mut left = Vec::from_iter(0..3000);
        for share in [0.001, 0.0, 0.3, 0.01, 0.9, 0.5, 1.0] {
            let rowids: Vec<usize> = (0..left.len())
                .filter(|_| random.random_bool(share))
                .collect();
            marks = Marks::decode(
                &marks.with_rowids(rowids.iter().copied()).encode().unwrap(),
                3000,
            )
            .unwrap();
            rowids
                .iter()
                .rev()
                .for_each(|&rowid| _ = left.remove(rowid));
            assert!(
                (0..3100)
                    .filter(|&serial| !marks.contains(serial))
                    .eq(left.iter().copied().chain(3000..3100))
            );
            assert!(
                left.iter()
                    .map(|&serial| serial - marks.count_before(serial))
                    .eq(0..left.len() as u64)
            );
        }
        assert!(Marks::decode(&marks.encode().unwrap(), 2999).is_none());
        let early = Marks::default().with_rowids(0..1000).encode().unwrap();
        assert!((1000..9000).all(|rows| Marks::decode(&early, rows).unwrap().count() == 1000));
    }
}
