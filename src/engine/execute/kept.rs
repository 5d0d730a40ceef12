//! What a process keeps from one step of a join for its next, so that it need not load or compute it again.

use std::any::Any;
use std::path::PathBuf;

use crate::engine::job::{Held, Job, Mutex};
use crate::engine::store::Piece;

/// Holds one thing at most. Between steps no job counts its memory, so a process must drop it before any other work.
#[derive(Default)]
pub struct Kept {
    /// The join that it is of.
    join: u64,
    /// With its size.
    thing: Mutex<Option<(Box<dyn Any + Send>, usize)>>,
}

/// Tells apart the runs of consecutive rows that the steps of one join can have of a side.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct RowsKey {
    file: PathBuf,
    offset: u64,
    first: usize,
    rows: usize,
}

impl RowsKey {
    /// There is at least one piece.
    pub fn of(pieces: &[Piece]) -> Self {
        let first = &pieces[0];
        Self {
            file: first.file.path().to_owned(),
            offset: first.extent.offset,
            first: first.wanted().next().unwrap_or(0),
            rows: pieces.iter().map(Piece::len).sum(),
        }
    }
}

impl Kept {
    /// Drops what it has, unless that is of this `join`.
    pub(super) fn only_of(&mut self, join: u64) {
        if std::mem::replace(&mut self.join, join) != join {
            self.clear();
        }
    }

    pub(super) fn clear(&self) {
        self.thing.lock().take();
    }

    /// What it has if that is a `T`, with its memory. Anything else is dropped.
    pub(super) fn take<T: Any>(&self, job: &Job) -> Option<(T, Held)> {
        let (thing, bytes) = self.thing.lock().take()?;
        Some((*thing.downcast().ok()?, job.memory.hold(bytes)))
    }

    pub(super) fn put(&self, thing: impl Any + Send, bytes: usize) {
        *self.thing.lock() = Some((Box::new(thing), bytes));
    }
}
