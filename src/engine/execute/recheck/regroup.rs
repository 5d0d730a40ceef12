//! Copies scattered rows of a side to a temporary file, in lots that can each be read in one sweep.

use arrow::buffer::BooleanBuffer;
use arrow::datatypes::DataType;

use crate::engine::execute::Side;
use crate::engine::execute::sweep::Stream;
use crate::engine::job::{Job, Result, cut_by_weight};
use crate::engine::store::{Chunk, Piece, Spill};

/// A key in the file, and the rows of the side that go under it. A row may be in several lots.
pub type Lot<'a> = (u32, &'a BooleanBuffer);

/// The types of the columns that [`copy_rows`] writes.
pub(super) fn copied_types(side: &Side) -> Vec<DataType> {
    side.selection
        .columns
        .iter()
        .map(|&column| side.store.layout.types[column].clone())
        .collect()
}

/// Reads the side once, up to `memory` bytes of wanted rows at a time. The rows keep their order within each lot.
pub fn copy_rows(job: &Job, side: &Side, lots: &[Lot], memory: usize, spill: &Spill) -> Result<()> {
    let Some(wanted) = lots
        .iter()
        .map(|&(_, rows)| rows.clone())
        .reduce(|all, rows| &all | &rows)
    else {
        return Ok(());
    };
    let pieces = Piece::filter_all(&side.pieces, &wanted);
    let mut numbers = wanted.set_indices();
    let weight = |piece: &Piece| piece.len() * (side.loaded_row_bytes(piece) + 24);
    for run in cut_by_weight(
        pieces.iter().map(weight),
        job.memory.plan().copied_rows(memory),
    ) {
        job.memory.release_freed();
        let _held = job
            .memory
            .hold(pieces[run.clone()].iter().map(weight).sum());
        let chunks = Stream::of_side(job, side, &pieces[run]).map(job, |_, chunk| Ok(chunk))?;
        let places = chunks
            .iter()
            .enumerate()
            .flat_map(|(at, chunk)| (0..chunk.len()).map(move |row| (at, row)));
        let places: Vec<((usize, usize), usize)> = places.zip(&mut numbers).collect();
        let sizes: Vec<usize> = chunks
            .iter()
            .map(|chunk| chunk.bytes() / chunk.len())
            .collect();
        let parts = lots.iter().flat_map(|&(key, rows)| {
            let own: Vec<_> = places
                .iter()
                .filter(|(_, number)| rows.value(*number))
                .collect();
            let runs = cut_by_weight(
                own.iter().map(|((chunk, _), _)| sizes[*chunk]),
                job.memory.plan().chunk,
            );
            runs.into_iter().map(move |run| {
                let places = Vec::from_iter(own[run.clone()].iter().map(|(place, _)| *place));
                (key, own[run.start].1, places)
            })
        });
        job.for_each(parts, |(key, first, places)| {
            spill
                .write_at(job, key, first as i64, &Chunk::gather(&chunks, &places)?)
                .map(drop)
        })?;
    }
    Ok(())
}
