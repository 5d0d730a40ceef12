//! What is to be joined.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;

use super::{Bucket, Goal, Pairs, Side};
use crate::engine::job::Result;
use crate::engine::orchestrate::{BucketId, CostModel, Geometry};
use crate::engine::vector::{Element, Space, Threshold};

/// Says which of these pairs of a left and a right bucket may be neighbours.
pub type Admits<'a> = &'a (dyn Fn(&Bucket, &Bucket, &Pairs) -> Result<BooleanBuffer> + Sync);

/// A join of two sides, or of one side with itself.
#[derive(Clone, Copy)]
pub struct Join<'a> {
    pub left: &'a Side<'a>,
    /// `None` pairs the left side's rows with each other, each pair once and in either order.
    pub right: Option<&'a Side<'a>>,
    pub space: Space,
    pub goal: Goal,
    /// Only a nearest join has one. It refuses pairs before they take a row's places.
    pub admits: Option<Admits<'a>>,
}

impl<'a> Join<'a> {
    /// A self-join has one side, and any other join two.
    pub(super) fn sides(&self) -> impl Iterator<Item = &'a Side<'a>> + use<'a> {
        std::iter::once(self.left).chain(self.right)
    }

    /// The right side, which in a self-join is the left one.
    pub(super) fn right_side(&self) -> &'a Side<'a> {
        self.right.unwrap_or(self.left)
    }

    /// The side with fewer rows, and then the other. In a self-join both are the one side.
    pub(super) fn smaller_first(&self) -> [&'a Side<'a>; 2] {
        let right = self.right_side();
        if right.rows() < self.left.rows() {
            [right, self.left]
        } else {
            [self.left, right]
        }
    }

    /// The same join of other sides.
    pub(super) fn of<'b>(&self, left: &'b Side<'b>, right: Option<&'b Side<'b>>) -> Join<'b>
    where
        'a: 'b,
    {
        Join {
            left,
            right,
            ..*self
        }
    }

    /// The rows of all sides.
    pub(super) fn rows(&self) -> u64 {
        self.sides().map(Side::rows).sum()
    }

    /// Whether it is certain to have no pair.
    pub(super) fn is_empty(&self) -> bool {
        self.sides().any(|side| side.rows() == 0)
            || self.goal.ranking.is_some_and(|ranking| ranking.k == 0)
            || (self.space.metric.counts_bits() && self.goal.threshold < 0.0)
    }

    pub(super) fn costs(&self) -> CostModel {
        CostModel {
            dimensions: self.space.dimensions,
        }
    }

    pub(super) fn geometry(&self) -> Geometry<'a> {
        let left = self.left.geometry();
        let right = self.right_side().geometry();
        Geometry {
            space: self.space,
            threshold: Threshold::new(&self.space, self.goal.threshold),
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
