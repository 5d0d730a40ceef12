//! Extents that have no pages: each is a chunk that lies in memory, or in its source. Its offset is the chunk's number.

use super::file::Unpaged;
use super::reread::{Cursor, InSource, Parts};
use super::{Chunk, Piece, Selection};
use crate::engine::job::{Job, Result};
use crate::engine::vector::Matrix;

/// The wanted rows of a piece. Their rowids are there even if they are not selected.
pub(super) fn rows_of(
    job: &Job,
    rows: &Unpaged,
    piece: &Piece,
    selection: &Selection,
    cursor: &mut Cursor,
) -> Result<Chunk> {
    assert!(!selection.sketches, "only pages hold sketches");
    let number = piece.extent.offset as usize;
    let whole = match rows {
        Unpaged::InMemory(chunks, _) => selected(&chunks[number], selection),
        Unpaged::InSource(rows) => from_source(job, rows, number, selection, cursor)?,
    };
    // A few rows are copied, so that they do not keep their whole chunk in memory.
    if piece.mask().is_some() || 2 * piece.len() < whole.len() {
        whole.take(piece.wanted())
    } else {
        Ok(whole.slice(piece.rows()))
    }
}

fn selected(chunk: &Chunk, selection: &Selection) -> Chunk {
    Chunk {
        rowids: chunk.rowids.clone(),
        vectors: if selection.vectors {
            chunk.vectors.clone()
        } else {
            Matrix::empty()
        },
        columns: selection
            .columns
            .iter()
            .map(|&column| chunk.columns[column].clone())
            .collect(),
    }
}

fn from_source(
    job: &Job,
    rows: &InSource,
    number: usize,
    selection: &Selection,
    cursor: &mut Cursor,
) -> Result<Chunk> {
    job.check()?;
    let parts = Parts {
        vectors: selection.vectors,
        attributes: selection.columns.clone(),
    };
    cursor.chunk(rows, number, parts, &|bytes| {
        job.stats.bytes_read.add(bytes as u64);
        job.stats.bytes_used.add(bytes as u64);
    })
}
