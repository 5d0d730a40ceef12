//! What is known of the cells on the two sides of a join, and the triangle test.

use super::CostModel;
use crate::engine::job::{Job, Result};
use crate::engine::kernel::{Hits, Picks, STRIP, Strip};
use crate::engine::vector::{Codes, Points, Space, Threshold};

#[derive(Clone, Copy, Debug, Default)]
pub struct Cell {
    /// The rows that take part. A filter can leave none.
    pub rows: u64,
    /// No row's point is farther from the centre.
    pub radius: f32,
    /// No row is longer.
    pub length: f64,
    /// A typical row's distance from the centre.
    pub spread: f32,
}

#[derive(Clone, Copy)]
pub struct Cells<'a> {
    pub centres: &'a Points,
    pub cells: &'a [Cell],
}

impl Cells<'_> {
    /// The numbers of the cells that have rows, and their centres.
    pub fn occupied(&self) -> (Vec<u32>, Points) {
        let numbers: Vec<u32> = (0..self.cells.len() as u32)
            .filter(|&cell| self.cells[cell as usize].rows > 0)
            .collect();
        let centres = self.centres.take(numbers.iter().map(|&cell| cell as usize));
        (numbers, centres)
    }

    pub fn longest(&self) -> f64 {
        self.cells
            .iter()
            .fold(0.0, |longest, cell| cell.length.max(longest))
    }

    pub fn rows(&self) -> u64 {
        self.cells.iter().map(|cell| cell.rows).sum()
    }
}

#[derive(Clone, Copy)]
pub struct Geometry<'a> {
    pub space: Space,
    pub threshold: Threshold,
    pub left: Cells<'a>,
    pub right: Cells<'a>,
    /// Both sides are the same rows, so each pair of cells counts once, the lower number first.
    pub symmetric: bool,
}

impl Geometry<'_> {
    pub fn costs(&self) -> CostModel {
        CostModel {
            dimensions: self.space.dimensions,
        }
    }

    /// The same join with its sides exchanged.
    pub fn mirrored(&self) -> Self {
        Self {
            left: self.right,
            right: self.left,
            ..*self
        }
    }

    /// How far apart the points of matching rows of these cells can be. `None` if none can match.
    pub fn radius(&self, left: u32, right: u32) -> Option<f32> {
        self.threshold.radius(
            self.left.cells[left as usize].length,
            self.right.cells[right as usize].length,
        )
    }

    pub fn centre_distance(&self, left: u32, right: u32) -> f32 {
        self.space
            .squared_distance(
                self.left.centres.get(left as usize),
                self.right.centres.get(right as usize),
            )
            .sqrt()
    }

    /// The triangle test: false only if no row of one cell matches any of the other.
    pub fn may_match(&self, left: u32, right: u32, centre_distance: f32) -> bool {
        let radii = self.left.cells[left as usize].radius + self.right.cells[right as usize].radius;
        self.radius(left, right)
            .is_some_and(|radius| centre_distance * 0.999 <= radii + radius)
    }

    /// All pairs of occupied cells that pass the triangle test, or `None` if there are more than `most`.
    pub fn possible_pairs(&self, job: &Job, most: usize) -> Result<Option<Vec<(u32, u32)>>> {
        let origin = self.right.centres.median();
        let Some(radius) = self
            .threshold
            .radius(self.left.longest(), self.right.longest())
        else {
            return Ok(Some(Vec::new()));
        };
        // The tile finds the pairs with d^2 <= 2a^2 + 2b^2, which include all with d <= a + b.
        let operand = |side: Cells| {
            let codes = Codes::of_points(&self.space, side.centres, &origin);
            let mut picks = Picks::default();
            for (at, cell) in side
                .cells
                .iter()
                .enumerate()
                .filter(|(_, cell)| cell.rows > 0)
            {
                let reach = cell.radius + radius / 2.0 + codes.errors()[at];
                codes.pick(
                    &mut picks,
                    at,
                    codes.square(at) * 0.9999 - 2.0 * reach * reach,
                );
            }
            (codes, picks)
        };
        let (left_codes, left) = operand(self.left);
        let (right_codes, right) = operand(self.right);
        let found = crate::engine::job::Counter::default();
        let strips = job.map_with(
            left.len().div_ceil(STRIP),
            <(Strip, Hits)>::default,
            |(strip, hits), number| {
                if found.get() > most as u64 {
                    return Ok(Vec::new());
                }
                let start = if self.symmetric { number * STRIP } else { 0 };
                let lefts = left_codes.picked(&left);
                let rights = right_codes.picked(&right);
                self.space.kernel.matches(
                    strip,
                    lefts,
                    number * STRIP,
                    rights,
                    start..right.len(),
                    hits,
                );
                let pairs = hits
                    .iter()
                    .map(|(a, b, _)| (left.row(a) as u32, right.row(b) as u32));
                let pairs: Vec<_> = pairs
                    .filter(|&(a, b)| {
                        (!self.symmetric || a <= b)
                            && self.may_match(a, b, self.centre_distance(a, b))
                    })
                    .collect();
                found.add(pairs.len() as u64);
                Ok(pairs)
            },
        )?;
        Ok((found.get() <= most as u64).then(|| strips.concat()))
    }
}
