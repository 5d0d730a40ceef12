//! Marks rows as deleted.

use arrow::buffer::BooleanBuffer;

use super::format::{Deleted, FORMAT_VERSION, Manifest};
use super::marks::Marks;
use super::{Chunk, NO_CELL, Piece, Selection, Snapshot, Transaction, keep_rows};
use crate::engine::job::{Error, Job, Result};

/// Deletes the rows of `planned` whose rowids are set in `rows`. Rows that were appended since then stay.
pub fn delete_rows(job: &Job, planned: &Snapshot, rows: &BooleanBuffer) -> Result<()> {
    let _held = job.memory.try_hold(
        3 * Marks::bytes_for(planned.manifest.stored_rows()),
        "marking this many rows",
    )?;
    let marks = planned
        .marks()?
        .unwrap_or_default()
        .with_rowids(rows.set_indices());
    let skipped = marked_without_distance(job, planned, &marks)?;
    planned.release();

    let transaction = Transaction::open(job, &planned.location)?;
    let encode = |_: &_| {
        marks
            .encode()
            .map_err(|error| Error::Internal(error.to_string()))
    };
    let (file, range) = transaction.location().write_file(job, encode)?;
    let deleted = Some(Deleted {
        file,
        bytes: range.end,
        rows: marks.count(),
        skipped,
    });
    transaction.commit(job, |present| {
        match (present.map(|it| &it.manifest), &planned.manifest) {
            // After another delete the condition may not hold, as when each of two has kept another copy of a row.
            (Some(now), then) if now.continues(then) && now.deleted == then.deleted => {
                Ok(Manifest {
                    version: FORMAT_VERSION,
                    deleted,
                    ..now.clone()
                })
            }
            _ => Err(planned.changed()),
        }
    })
}

fn marked_without_distance(job: &Job, store: &Snapshot, marks: &Marks) -> Result<u64> {
    if store.manifest.skipped() == 0 {
        return Ok(store.manifest.deleted.map_or(0, |deleted| deleted.skipped));
    }
    let stored = store.load_with_deleted(job)?;
    let pieces: Vec<Piece> = stored
        .pieces()
        .into_iter()
        .filter(|piece| piece.extent.cell == NO_CELL)
        .collect();
    let is_marked = |chunk: &Chunk| {
        Ok(chunk
            .rowids
            .iter()
            .map(|&serial| marks.contains(serial as u64))
            .collect())
    };
    let marked = keep_rows(
        job,
        &stored,
        &pieces,
        &Selection::of_rows(false, Vec::new()),
        &is_marked,
    )?;
    Ok(marked.iter().map(|piece| piece.len() as u64).sum())
}
