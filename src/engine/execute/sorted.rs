//! Puts the rows of a join in their cells, for the methods that need them so.

use super::side::NewStore;
use super::{Join, Side};
use crate::engine::job::{Job, Result};

/// A new store for each side that needed one. The default has none.
#[derive(Default)]
pub(super) struct Sorted {
    left: Option<NewStore>,
    right: Option<NewStore>,
    /// Whether the right side has the same rows as the left one, and so shares its copy.
    is_twin: bool,
}

impl Sorted {
    /// Sorts the sides that are not in their cells yet.
    pub fn of(job: &Job, join: &Join) -> Result<Self> {
        Self::by(join, |side| side.sort(job))
    }

    /// Makes cells for the sides that have none. Their rows may stay unsorted.
    pub fn with_cells(job: &Job, join: &Join) -> Result<Self> {
        Self::by(join, |side| side.give_cells(job))
    }

    fn by(join: &Join, renew: impl Fn(&Side) -> Result<Option<NewStore>>) -> Result<Self> {
        let is_twin = join
            .right
            .is_some_and(|right| right.pieces == join.left.pieces);
        let left = renew(join.left)?;
        let right = match join.right {
            Some(right) if !is_twin => renew(right)?,
            _ => None,
        };
        Ok(Self {
            left,
            right,
            is_twin,
        })
    }

    /// Whether the rows of both sides are in their cells, in its stores or in their own.
    pub fn is_complete(&self, join: &Join) -> bool {
        let mut sides = join.sides().zip([&self.left, self.of_right()]);
        sides.all(|(side, new)| new.as_ref().map_or(side.store, |new| &new.store).is_sorted)
    }

    fn of_right(&self) -> &Option<NewStore> {
        if self.is_twin {
            &self.left
        } else {
            &self.right
        }
    }

    /// Runs `work` with the same join of the sorted rows.
    pub fn with_join<T>(
        &self,
        job: &Job,
        join: &Join,
        work: impl FnOnce(&Join) -> Result<T>,
    ) -> Result<T> {
        let left = self
            .left
            .as_ref()
            .map(|store| join.left.in_store(job, store));
        let right = self
            .of_right()
            .as_ref()
            .zip(join.right)
            .map(|(store, side)| side.in_store(job, store));
        let left = left.transpose()?;
        let right = right.transpose()?;
        work(&join.of(
            left.as_ref().unwrap_or(join.left),
            right.as_ref().or(join.right),
        ))
    }
}
