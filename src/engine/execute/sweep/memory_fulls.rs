//! Loads the rows of a side that stay in memory while other rows stream past.

use super::Stream;
use crate::engine::execute::{Bucket, Side};
use crate::engine::job::{Job, MOST_LOADED_BYTES, Result, cut_by_weight};
use crate::engine::store::Piece;
use crate::engine::vector::Space;

/// A piece is cut into parts of at most this share of a memory-full, so that each memory-full is nearly full.
const PARTS: usize = 8;

/// The bytes of rows that can be loaded as one bucket now.
pub fn memory_full(job: &Job) -> usize {
    job.memory
        .plan()
        .memory_full(job.memory.free())
        .min(MOST_LOADED_BYTES)
}

/// Calls `work` with each memory-full of some `pieces` of a side: its own pieces, and their rows.
/// `added_bytes` is what `work` keeps for each row of a piece.
pub fn each_memory_full<'p>(
    job: &Job,
    space: &Space,
    side: &Side,
    pieces: &[Piece<'p>],
    added_bytes: impl Fn(&Piece) -> usize,
    mut work: impl FnMut(&[Piece<'p>], Bucket) -> Result<()>,
) -> Result<()> {
    let memory = memory_full(job);
    let row_bytes = |piece: &Piece| side.loaded_row_bytes(piece) + added_bytes(piece);
    let pieces = Vec::from_iter(
        pieces
            .iter()
            .flat_map(|piece| piece.cut(memory / PARTS / row_bytes(piece))),
    );
    let weight = |piece: &Piece| piece.len() * row_bytes(piece);
    let runs = cut_by_weight(pieces.iter().map(weight), memory);
    if runs.len() > 1 {
        job.log(format_args!(
            "the rows are loaded in {} memory-fulls",
            runs.len()
        ));
    }
    for run in runs {
        job.memory.release_freed();
        let own = &pieces[run];
        let rows = Stream::of_side(job, side, own).load(job, space)?;
        let bytes: usize = own.iter().map(weight).sum();
        let _added = job.memory.hold(bytes.saturating_sub(rows.chunk.bytes()));
        work(own, rows)?;
    }
    Ok(())
}
