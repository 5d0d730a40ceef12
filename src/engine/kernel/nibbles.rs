//! Counts the bits in which two rows at a time differ from many others, by looking the counts up with byte shuffles.
//!
//! A tile has a byte for each *nibble* of its rows, which is four bits. The nibbles of the two rows choose a table. Its
//! entries have one row's count in their low half and the other's in their high half, so one shuffle serves both.
//!
//! Three counts fit in half a byte, and 63 in a whole one. So rows are cut into *stretches* of 64 nibbles, of which the
//! last is left out. A count is therefore a little too low, and never too high.

use bytemuck::{Zeroable, cast};

use super::bits::Count;
use super::shuffle::Line;
use crate::engine::job::set_bits;

/// The words of a stretch.
pub const STRETCH: usize = 4;
/// The bits of a stretch that are counted.
pub const COUNTED_BITS: usize = 4 * COUNTED_NIBBLES;
/// The rows that are counted side by side.
pub const TILE_LANES: usize = 64;

const COUNTED_NIBBLES: usize = 63;

/// For each two nibbles, their distances to each of the 16 others.
static TABLES: [[u8; 16]; 256] = {
    let mut tables = [[0; 16]; 256];
    let mut at = 0_usize;
    while at < 256 * 16 {
        let [first, second, other] = [at / 16 % 16, at / 256, at % 16];
        let counts = (first ^ other).count_ones() | (second ^ other).count_ones() << 4;
        tables[at / 16][other] = counts as u8;
        at += 1;
    }
    tables
};

/// The count of one stretch, without a tile.
#[inline(always)]
pub fn stretch_distance(x: &[u64; STRETCH], y: &[u64; STRETCH]) -> u32 {
    let counted = [u64::MAX, u64::MAX, u64::MAX, u64::MAX >> 4];
    (0..STRETCH)
        .map(|at| ((x[at] ^ y[at]) & counted[at]).count_ones())
        .sum()
}

/// Twice the number of a table. An address can scale an index by 8 but not by 16, so this saves an instruction.
#[derive(Clone, Copy)]
struct TablePlace(u16);

impl TablePlace {
    #[inline(always)]
    fn of(number: u8) -> Self {
        Self(2 * u16::from(number))
    }

    #[inline(always)]
    fn table(self) -> &'static [u8; 16] {
        // SAFETY: `of` is the only maker, so this is the start of one of the 256 tables.
        unsafe { &*TABLES.as_ptr().byte_add(8 * usize::from(self.0)) }
    }
}

/// Two rows, as the places of their tables for each stretch.
#[derive(Clone, Default)]
pub struct RowPair(Vec<[TablePlace; 64]>);

impl RowPair {
    /// Both rows are whole stretches.
    #[inline(always)]
    pub fn fill(&mut self, first: &[u64], second: &[u64]) {
        let [first, second] = [first, second].map(|row| row.as_chunks::<STRETCH>().0);
        self.0.resize(first.len(), [TablePlace::of(0); 64]);
        for ((places, first), second) in self.0.iter_mut().zip(first).zip(second) {
            const LOW: u64 = 0x0f0f_0f0f_0f0f_0f0f;
            let mut words = [0; 2 * STRETCH];
            for at in 0..STRETCH {
                words[at] = first[at] & LOW | (second[at] & LOW) << 4;
                words[STRETCH + at] = first[at] >> 4 & LOW | second[at] & !LOW;
            }
            for (place, number) in places.iter_mut().zip(cast::<_, [u8; 64]>(words)) {
                *place = TablePlace::of(number);
            }
        }
    }
}

/// Rows in blocks of [`TILE_LANES`]. Each stretch of a block has the low nibbles of its bytes, and then the high ones.
#[derive(Default)]
pub struct NibbleTile {
    stretches: Vec<[Line; 64]>,
    /// The stretches of a row.
    depth: usize,
    len: usize,
}

/// The distances of both rows of a pair to the rows of a block.
pub type BlockDistances = [[u16; TILE_LANES]; 2];

/// A row of a tile that is near one row of a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Near {
    /// Which of the pair's rows it is near.
    pub of: u16,
    pub distance: u16,
    pub place: u32,
}

impl NibbleTile {
    /// Takes the first `depth` stretches of each row.
    #[inline(always)]
    pub fn fill<'a>(&mut self, depth: usize, mut rows: impl ExactSizeIterator<Item = &'a [u64]>) {
        assert!(depth * COUNTED_BITS <= u16::MAX.into());
        (self.depth, self.len) = (depth, rows.len());
        let needed = self.len.div_ceil(TILE_LANES) * depth;
        if self.stretches.len() < needed {
            self.stretches.resize(needed, Zeroable::zeroed());
        }
        for block in self.stretches[..needed].chunks_exact_mut(depth) {
            let mut own: [&[u64]; TILE_LANES] = [&[]; TILE_LANES];
            for (own, row) in own.iter_mut().zip(&mut rows) {
                *own = row;
            }
            for (number, lines) in block.iter_mut().enumerate() {
                Self::fill_stretch(lines, &own, number);
            }
        }
    }

    /// Rows are moved two bytes at a time, and then split into nibbles side by side.
    #[inline(always)]
    fn fill_stretch(lines: &mut [Line; 64], rows: &[&[u64]; TILE_LANES], number: usize) {
        let mut columns = [[0_u16; TILE_LANES]; 16];
        for (lane, row) in rows.iter().enumerate() {
            if let Some(&stretch) = row.as_chunks::<STRETCH>().0.get(number) {
                let parts: [u16; 16] = cast(stretch);
                for at in 0..16 {
                    columns[at][lane] = parts[at];
                }
            }
        }
        for (at, column) in columns.iter().enumerate() {
            for (line, shift) in [(0, 0), (32, 4), (1, 8), (33, 12)] {
                for (nibble, part) in lines[2 * at + line].0.iter_mut().zip(column) {
                    *nibble = (part >> shift) as u8 & 0xf;
                }
            }
        }
    }

    #[inline(always)]
    fn blocks(&self) -> impl Iterator<Item = &[[Line; 64]]> {
        let all = self.stretches.chunks_exact(self.depth);
        all.take(self.len.div_ceil(TILE_LANES))
    }

    #[inline(always)]
    pub(super) fn distances(&self, isa: impl Count, pair: &RowPair, all: &mut Vec<BlockDistances>) {
        all.clear();
        for block in self.blocks() {
            all.push(block_distances(isa, block, pair));
        }
    }

    #[inline(always)]
    pub(super) fn near(
        &self,
        isa: impl Count,
        pair: &RowPair,
        most: [u16; 2],
        ends: [usize; 2],
        found: &mut Vec<Near>,
    ) {
        let ends = ends.map(|end| end.min(self.len));
        for (block, first) in self
            .blocks()
            .zip((0..ends[0].max(ends[1])).step_by(TILE_LANES))
        {
            let distances = block_distances(isa, block, pair);
            for of in 0..2 {
                let mut within = Line::zeroed();
                for (within, &distance) in within.0.iter_mut().zip(&distances[of]) {
                    *within = if distance <= most[of] { u8::MAX } else { 0 };
                }
                for lane in set_bits(isa.marked(&within)) {
                    if first + lane < ends[of] {
                        found.push(Near {
                            of: of as u16,
                            distance: distances[of][lane],
                            place: (first + lane) as u32,
                        });
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn block_distances<C: Count>(isa: C, block: &[[Line; 64]], pair: &RowPair) -> BlockDistances {
    let mut distances = [[0; TILE_LANES]; 2];
    for (lines, places) in block.iter().zip(&pair.0) {
        // Whole bytes add up with wrap-around, and their high halves add up apart. The low halves are the difference.
        let zero = isa.load(&Line::zeroed(), 0);
        let mut wholes = [zero; 4];
        let mut highs = [zero; 4];
        for step in 0..COUNTED_NIBBLES / 3 {
            let mut counts = [zero; 4];
            for nibble in 3 * step..3 * step + 3 {
                let table = isa.repeat(places[nibble].table());
                for (at, count) in counts[..C::PER_LINE].iter_mut().enumerate() {
                    let entries = isa.look_up(table, isa.load(&lines[nibble], at));
                    *count = isa.add_bytes(*count, entries);
                }
            }
            for at in 0..C::PER_LINE {
                wholes[at] = isa.add_bytes(wholes[at], counts[at]);
                highs[at] = isa.add_bytes(highs[at], isa.nibbles(counts[at])[1]);
            }
        }
        let [mut whole, mut high] = [Line::zeroed(); 2];
        for at in 0..C::PER_LINE {
            Count::store(isa, wholes[at], &mut whole, at);
            Count::store(isa, highs[at], &mut high, at);
        }
        let [first, second] = &mut distances;
        for lane in 0..TILE_LANES {
            first[lane] += u16::from(whole.0[lane].wrapping_sub(high.0[lane] << 4));
            second[lane] += u16::from(high.0[lane]);
        }
    }
    distances
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::engine::kernel::Kernel;

    #[test]
    fn every_kernel_counts_all_bits_but_the_last_four_of_each_stretch() {
        let mut random = StdRng::seed_from_u64(5);
        for (depth, len) in [(1, 1), (1, 200), (3, 64), (8, 70)] {
            let mut row = || Vec::from_iter((0..depth * STRETCH).map(|_| random.random::<u64>()));
            let own = [row(), row()];
            let mut rows = Vec::from_iter((0..len).map(|_| row()));
            // These two make the largest counts.
            rows[0] = own[0].iter().map(|word| !word).collect();
            rows[len / 2] = own[1].iter().map(|word| !word).collect();
            let distance = |of: usize, at: usize| {
                let differs =
                    |bit: &usize| (own[of][bit / 64] ^ rows[at][bit / 64]) >> (bit % 64) & 1 == 1;
                (0..256 * depth)
                    .filter(|bit| bit % 256 < 252)
                    .filter(differs)
                    .count() as u16
            };
            let mut tile = NibbleTile::default();
            tile.fill(depth, rows.iter().map(Vec::as_slice));
            let mut pair = RowPair::default();
            pair.fill(&own[0], &own[1]);
            let most = [126 * depth as u16, 120 * depth as u16];
            let ends = [len / 3, len + 5];
            for kernel in Kernel::available() {
                let mut all = Vec::new();
                let mut found = Vec::new();
                kernel.nibble_distances(&tile, &pair, &mut all);
                kernel.near_nibbles(&tile, &pair, most, ends, &mut found);
                for (of, at) in (0..2).flat_map(|of| (0..len).map(move |at| (of, at))) {
                    let distance = distance(of, at);
                    assert_eq!(all[at / TILE_LANES][of][at % TILE_LANES], distance);
                    let near = Near {
                        of: of as u16,
                        distance,
                        place: at as u32,
                    };
                    assert_eq!(found.contains(&near), distance <= most[of] && at < ends[of]);
                }
                assert!(found.iter().all(|near| (near.place as usize) < len));
            }
            if depth == 1 {
                let [x, y] = [&own[0], &rows[len - 1]].map(|row| row.as_chunks::<STRETCH>().0[0]);
                assert_eq!(stretch_distance(&x, &y), u32::from(distance(0, len - 1)));
            }
        }
    }
}
