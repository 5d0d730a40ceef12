//! Puts the rows of a join in their cells, for the methods that need them so.

use super::Join;
use crate::engine::job::{Job, Result};
use crate::engine::store::Store;

/// A sorted copy of each side that was not in its cells yet. The default has none.
#[derive(Default)]
pub(super) struct Sorted {
    left: Option<Store>,
    right: Option<Store>,
    /// Whether the right side has the same rows as the left one, and so shares its copy.
    is_twin: bool,
}

impl Sorted {
    pub fn of(job: &Job, join: &Join) -> Result<Self> {
        let is_twin = join
            .right
            .is_some_and(|right| right.pieces == join.left.pieces);
        let left = join.left.sort(job)?;
        let right = match join.right {
            Some(right) if !is_twin => right.sort(job)?,
            _ => None,
        };
        Ok(Self {
            left,
            right,
            is_twin,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.left.is_none() && self.right.is_none()
    }

    /// Runs `work` with the same join of the sorted rows.
    pub fn with_join<T>(
        &self,
        job: &Job,
        join: &Join,
        work: impl FnOnce(&Join) -> Result<T>,
    ) -> Result<T> {
        let of_right = if self.is_twin {
            &self.left
        } else {
            &self.right
        };
        let left = self
            .left
            .as_ref()
            .map(|store| join.left.in_store(job, store));
        let right = of_right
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
