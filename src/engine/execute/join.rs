//! What is to be joined.

use std::sync::Arc;

use super::{JoinSide, Side};
use crate::engine::orchestrate::{BucketId, Geometry, Recall};
use crate::engine::vector::{Element, Space, Threshold};

/// A join of two sides, or of one side with itself.
#[derive(Clone, Copy)]
pub struct Join<'a> {
    pub left: &'a Side<'a>,
    /// `None` pairs the left side's rows with each other, each pair once and in either order.
    pub right: Option<&'a Side<'a>>,
    pub space: Space,
    pub threshold: f64,
    pub recall: Recall,
    /// Without distances, pairs that the codes prove to match need no recheck.
    pub distances: bool,
    /// Whether the recall of the right side's rows is of no interest, since the answer has none of them.
    pub only_left_rows: bool,
}

impl<'a> Join<'a> {
    /// One in a self-join, else two.
    pub(super) fn sides(&self) -> impl Iterator<Item = &'a Side<'a>> + use<'a> {
        std::iter::once(self.left).chain(self.right)
    }

    /// In a self-join that is the left one.
    pub(super) fn right_side(&self) -> &'a Side<'a> {
        self.right.unwrap_or(self.left)
    }

    pub(super) fn side(&self, side: JoinSide) -> &'a Side<'a> {
        if side == JoinSide::Left {
            self.left
        } else {
            self.right_side()
        }
    }

    /// The same join of one or two other sides.
    pub(super) fn of<'b>(&self, sides: &'b [Side<'b>]) -> Join<'b> {
        Join {
            left: &sides[0],
            right: sides.get(1),
            ..*self
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.sides().any(|side| side.rows() == 0)
            || (self.space.metric.counts_bits() && self.threshold < 0.0)
    }

    pub(super) fn geometry(&self) -> Geometry<'a> {
        let left = self.left.geometry();
        let right = self.right_side().geometry();
        Geometry {
            space: self.space,
            threshold: Threshold::new(&self.space, self.threshold),
            left,
            right,
            symmetric: self.right.is_none(),
        }
    }

    /// Whether the sides are two choices from one source. A row may then be on both, and is no neighbour of itself.
    /// Calibration cannot tell it from a copy, and counts neither.
    pub(super) fn may_meet_itself(&self) -> bool {
        self.right
            .is_some_and(|right| Arc::ptr_eq(&right.store.layout, &self.left.store.layout))
    }

    /// The type in which both sides' values are compared.
    pub(super) fn element(&self) -> Element {
        self.left.element.common(self.right_side().element)
    }

    /// The side of a bucket of the graph, and its number there.
    pub(super) fn locate(&self, bucket: BucketId) -> (&'a Side<'a>, usize) {
        match (
            self.right,
            (bucket as usize).checked_sub(self.left.buckets.len()),
        ) {
            (Some(right), Some(number)) => (right, number),
            _ => (self.left, bucket as usize),
        }
    }
}
