//! Sampled rows of bits.

use crate::engine::execute::stream::{Stream, stratified};
use crate::engine::execute::{Bucket, Join, Side};
use crate::engine::job::{Job, Result, unset_bits};
use crate::engine::store::{Piece, Selection};

/// The memory that a sampled row takes, with what is noted of it.
pub fn sampled_bytes(join: &Join) -> usize {
    2 * join.space.dimensions + 64
}

/// At least one and at most `count` rows of `side`, with their rowids. Each `round` gives others.
pub fn sample(job: &Job, join: &Join, side: &Side, count: usize, round: u64) -> Result<Bucket> {
    let rows = side.rows();
    let mut is_drawn = unset_bits(side.rows() as usize);
    stratified(job, rows, count.clamp(1, rows as usize), round)
        .into_iter()
        .for_each(|row| is_drawn.set_bit(row, true));
    let pieces = Piece::filter_all(&side.pieces, &is_drawn.finish());
    Stream::new(job, side, &pieces, Selection::of_rows(true, Vec::new())).load(job, &join.space)
}
