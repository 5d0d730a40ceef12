//! Filters on attributes, which turn into a bitmap before any vector is read.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::buffer::{BooleanBuffer, ScalarBuffer};

use super::{Chunk, Piece, Selection, Store, read_each};
use crate::engine::job::{Job, Result, cut_by_weight};

/// Chooses rows by their rowids and some of their attributes.
#[derive(Clone)]
pub struct RowFilter {
    pub columns: Vec<usize>,
    pub needs_rowids: bool,
    /// Gets the rowids and `columns`, in their stored types.
    #[allow(clippy::type_complexity)]
    pub test: Arc<dyn Fn(&ScalarBuffer<i64>, &[ArrayRef]) -> Result<BooleanBuffer> + Send + Sync>,
}

/// Reads only the filter's columns, and keeps the rows that pass.
pub fn apply_filter<'a>(
    job: &Job,
    store: &Store,
    pieces: &[Piece<'a>],
    filter: &RowFilter,
) -> Result<Vec<Piece<'a>>> {
    let selection = Selection {
        rowids: filter.needs_rowids,
        ..Selection::of_rows(false, filter.columns.clone())
    };
    keep_rows(job, store, pieces, &selection, &|chunk| {
        (filter.test)(&chunk.rowids, &chunk.columns)
    })
}

/// The rows that pass `test`, which gets their `selection`. That has no vectors.
pub fn keep_rows<'a>(
    job: &Job,
    store: &Store,
    pieces: &[Piece<'a>],
    selection: &Selection,
    test: &(dyn Fn(&Chunk) -> Result<BooleanBuffer> + Sync),
) -> Result<Vec<Piece<'a>>> {
    map_runs(job, store, pieces, selection, &|pieces, chunk| {
        Ok(Piece::filter_all(pieces, &test(chunk)?))
    })
}

/// What `work` makes of each run of pieces and its `selection`, in order.
#[allow(clippy::type_complexity)]
pub(super) fn map_runs<'a, T: Send>(
    job: &Job,
    store: &Store,
    pieces: &[Piece<'a>],
    selection: &Selection,
    work: &(dyn Fn(&[Piece<'a>], &Chunk) -> Result<Vec<T>> + Sync),
) -> Result<Vec<T>> {
    let element = store.element();
    let requests = cut_by_weight(
        pieces
            .iter()
            .map(|piece| piece.bytes(selection) + 8 * piece.len() + 8192),
        job.memory.plan().request,
    );
    let request = |at: usize| {
        pieces[requests[at].clone()]
            .iter()
            .map(|piece| (piece, selection))
            .collect()
    };
    let done = read_each(job, requests.len(), request, |at, mut fetched| {
        let pieces = &pieces[requests[at].clone()];
        work(
            pieces,
            &fetched.chunk(pieces, selection, &store.layout.types, element)?,
        )
    });
    Ok(done?.into_iter().flatten().collect())
}
