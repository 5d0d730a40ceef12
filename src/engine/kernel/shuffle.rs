//! Dot products with one-bit sketches, by looking them up with byte shuffles.
//!
//! Four bits of a sketch, a *nibble*, choose one of 16 entries in a table that was made of the other
//! row. A block holds 32 sketches, as 16 bytes for each nibble, so two shuffles look up a nibble of all.

use bytemuck::{Pod, Zeroable};

/// The sketches in a block.
pub const BLOCK: usize = 32;
/// The rows whose tables share each load of a block.
pub const SHARERS: usize = 4;
/// No entry of a table is larger, so that four add up in a byte. All of a row's must add up in 16 bits.
pub const LARGEST_ENTRY: u8 = 63;

/// Four nibbles of a block, or the four tables for them. Blocks and tables have a multiple of four lines.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Line(pub [u8; 64]);

/// Puts a sketch, with the lowest bits first, in an empty slot of a block.
#[inline(always)]
pub fn put_sketch(block: &mut [Line], slot: usize, bits: &[u8]) {
    // The even bytes and the odd ones are summed apart, and this puts their sums in the order of the slots.
    let (at, shift) = (2 * (slot % 8) + slot / 8 % 2, 4 * (slot / 16 % 2));
    for (Line(line), &[low, high]) in block.iter_mut().zip(bits.as_chunks().0) {
        for (number, nibble) in [low & 0xf, low >> 4, high & 0xf, high >> 4].into_iter().enumerate() {
            line[16 * number + at] |= nibble << shift;
        }
    }
}

/// What an instruction set must supply. A register is one or more groups of 16 bytes.
pub(super) trait Shuffle: Copy {
    type Register: Copy;
    const PER_LINE: usize;

    fn load(self, line: &Line, at: usize) -> Self::Register;

    /// The low and the high half of each byte.
    fn nibbles(self, bytes: Self::Register) -> [Self::Register; 2];

    /// Each nibble's entry in the table of its own group.
    fn look_up(self, tables: Self::Register, nibbles: Self::Register) -> Self::Register;

    fn add_bytes(self, a: Self::Register, b: Self::Register) -> Self::Register;

    /// Adds 16-bit words to the first sums, with wrap-around, and their high bytes to the second.
    fn add_words(self, sums: [Self::Register; 2], words: Self::Register) -> [Self::Register; 2];

    /// From those sums, over all groups: the sums of the low bytes, and then of the high ones.
    fn fold(self, sums: [Self::Register; 2]) -> [u16; 16];
}

#[inline(always)]
pub(super) fn look_up<S: Shuffle>(isa: S, block: &[Line], tables: &[&[Line]], sums: &mut [[u16; BLOCK]; SHARERS]) {
    match *tables {
        [a, b, c, d] => look_up_for(isa, block, [a, b, c, d], sums),
        [a, b, c] => look_up_for(isa, block, [a, b, c], sums),
        [a, b] => look_up_for(isa, block, [a, b], sums),
        _ => look_up_for(isa, block, [tables[0]], sums),
    }
}

#[inline(always)]
fn look_up_for<S: Shuffle, const ROWS: usize>(
    isa: S,
    block: &[Line],
    tables: [&[Line]; ROWS],
    sums: &mut [[u16; BLOCK]],
) {
    let (block, zero) = (block.as_chunks::<4>().0, isa.load(&Line([0; 64]), 0));
    let mut cut = [block; ROWS];
    for row in 0..ROWS {
        cut[row] = &tables[row].as_chunks::<4>().0[..block.len()];
    }
    let mut words = [[[zero; 2]; 2]; ROWS];
    for (step, lines) in block.iter().enumerate() {
        for at in 0..S::PER_LINE {
            let mut bytes = [[zero; 2]; ROWS];
            for (number, line) in lines.iter().enumerate() {
                let nibbles = isa.nibbles(isa.load(line, at));
                for row in 0..ROWS {
                    let tables = isa.load(&cut[row][step][number], at);
                    for half in 0..2 {
                        bytes[row][half] = isa.add_bytes(bytes[row][half], isa.look_up(tables, nibbles[half]));
                    }
                }
            }
            for row in 0..ROWS {
                for half in 0..2 {
                    words[row][half] = isa.add_words(words[row][half], bytes[row][half]);
                }
            }
        }
    }
    for (sums, words) in sums.iter_mut().zip(words) {
        *sums = bytemuck::cast([isa.fold(words[0]), isa.fold(words[1])]);
    }
}
