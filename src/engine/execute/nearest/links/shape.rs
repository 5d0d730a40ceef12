//! How the rows of a join are numbered, and how much is kept for each.
//!
//! The right rows are numbered from 0. The left rows follow, unless they are the same rows.

use super::lists::{Link, SIDE_BY_SIDE};
use crate::engine::execute::nearest::join::Nearest;
use crate::engine::job::Job;
use crate::engine::vector::{CodedRows, Space};

/// A circle has at most this many of its row's own links.
const MOST_IN_CIRCLE: usize = 32;
/// The first round aims at leaves of this many rows, unless the neighbours are hard to find.
const LEAF_ROWS: usize = 128;
/// The places that a list gains if they are.
const MORE_LINKS: usize = 3 * SIDE_BY_SIDE;

#[derive(Clone, Copy)]
pub(super) struct Shape {
    /// That of the points that codes stand for.
    pub space: Space,
    pub rows: u32,
    pub right_rows: u32,
    pub first_left: u32,
    /// The places of each list.
    pub links: usize,
    /// The size that the first round's leaves aim at.
    pub leaf_rows: usize,
    /// The fewest candidates that give a row its full count.
    pub least_candidates: usize,
    /// Whether each left row is among the right rows under the same number, and is its own neighbour.
    has_itself: bool,
    /// The memory for the rows of a part.
    part_bytes: usize,
    /// What all temporary files together should stay within.
    temp_bytes: usize,
}

impl Shape {
    pub fn of(job: &Job, join: &Nearest) -> Self {
        let Nearest { left, right, k, .. } = *join;
        let is_twin = left.pieces == right.pieces;
        let right_rows = right.rows() as u32;
        let first_left = if is_twin { 0 } else { right_rows };
        let rows = first_left + left.rows() as u32;
        let source_bytes = rows as usize * join.space.dimensions * right.element.bytes();
        let links = (k + k / 8 + 4).max(12).next_multiple_of(SIDE_BY_SIDE);
        Self {
            space: join.space.of_points(),
            rows,
            right_rows,
            first_left,
            links,
            // Leaves must be able to fill a list.
            leaf_rows: LEAF_ROWS.max(2 * links),
            // Under two numbers, a row is likely to list itself.
            least_candidates: k + usize::from(join.skips_itself && !is_twin),
            has_itself: is_twin && !join.skips_itself,
            part_bytes: job.memory.planning().linked_rows(source_bytes),
            temp_bytes: job.temp_allowance(source_bytes),
        }
    }

    /// For rows whose neighbours are hard to find. Longer lists make larger circles.
    pub fn for_hard_rows(self) -> Self {
        Self {
            links: self.links + MORE_LINKS,
            leaf_rows: self.leaf_rows.max(2 * LEAF_ROWS),
            ..self
        }
    }

    /// The words of a row's code.
    pub fn code_width(&self) -> usize {
        CodedRows::width(self.space.dimensions)
    }

    /// The words of a row's list, which follows one word about the row.
    pub fn list_width(&self) -> usize {
        1 + self.links
    }

    pub fn circle_links(&self) -> usize {
        self.links.min(MOST_IN_CIRCLE)
    }

    /// What a row of a part takes. Circles need each link from both of its ends.
    pub fn row_bytes(&self) -> usize {
        (self.code_width() + self.list_width() + 1) * size_of::<u64>()
            + (2 * self.circle_links() + 5) * size_of::<u32>()
    }

    pub fn is_one_part(&self) -> bool {
        self.rows as usize <= self.part_rows()
    }

    /// The rows that are in memory together.
    pub fn part_rows(&self) -> usize {
        self.part_bytes / self.row_bytes()
    }

    /// The temporary space of all rows' codes, and of their lists while those are rewritten.
    fn shelved_bytes(&self) -> usize {
        self.rows as usize * self.shelved_row_bytes()
    }

    fn shelved_row_bytes(&self) -> usize {
        (self.code_width() + 2 * self.list_width()) * size_of::<u64>()
    }

    /// The temporary space of the parts that are on disk together. It holds at least half of the rows, since each such
    /// *wave* of parts costs a pass over all.
    fn wave_bytes(&self) -> usize {
        let left = self.temp_bytes.saturating_sub(self.shelved_bytes());
        left.max(self.shelved_bytes() / 2)
    }

    pub fn parts_per_wave(&self) -> usize {
        (self.wave_bytes() / self.shelved_row_bytes() / self.part_rows()).max(1)
    }

    /// The temporary space that the rounds need, if each row is in only one part.
    pub fn least_temp_bytes(&self) -> usize {
        self.shelved_bytes() + self.wave_bytes().min(self.shelved_bytes())
    }

    /// The right rows that the left row with this `number` and this `list` would have rechecked, the likeliest
    /// first. If its list is short, any other rows follow.
    pub fn candidates(&self, number: u32, list: &[Link]) -> impl Iterator<Item = u32> {
        let links = Link::listed(list);
        let listed = links.iter().map(|link| link.number());
        let others = (0..self.right_rows).filter(move |&other| {
            other != number && links.iter().all(|link| link.number() != other)
        });
        self.has_itself
            .then_some(number)
            .into_iter()
            .chain(listed)
            .chain(others)
    }
}
