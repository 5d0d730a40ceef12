//! One-bit sketches of rotated points, and the distances that they suggest. The estimator is RaBitQ's.
//!
//! For a point x near the centre c, let r = x - c. Its sketch is s = sign(r), the scale
//! f = |r|^2 / (s.r), and the term t = |r|^2 + 2f s.c. For any other point y,
//!
//! ```text
//! |x - y|^2 ~ t + |y - c|^2 - 2f s.y
//! ```
//!
//! Whatever the data, the error of s.y is then near normal. Its standard deviation is [`SPREAD`] times
//! the part of y - x that is at right angles to r. So a margin on s.y misses a known share of the pairs.
//!
//! A sketch's *head* is the same for the first third of the values. It shares the bits, and has a scale and a term of its own.

use super::reduce::fold;
use super::{head_width, rotated_width};
use crate::engine::kernel::{BLOCK, Block, Kernel, Line, MIDDLE_ENTRY, Table};

/// The sine of the angle between a random vector and its signs.
pub const SPREAD: f32 = 0.603;
/// The margin for the rounding of tables, in its standard deviations. It is all that exact copies need, so it is wide.
const ROUNDING_MARGIN: f32 = 6.0;

/// The scale and the term of a sketch, and those of its head.
type Numbers = [[f32; 2]; 2];

/// The bytes of a sketch: its numbers, and then its bits.
pub fn sketch_bytes(dimensions: usize) -> usize {
    size_of::<Numbers>() + rotated_width(dimensions) / 8
}

/// Appends the sketch of a rotated point.
#[inline(always)]
pub fn push_sketch(sketches: &mut Vec<u8>, point: &[f32], centre: &[f32]) {
    let start = sketches.len();
    let head = head_width(point.len());
    sketches.resize(start + size_of::<Numbers>() + point.len() / 8, 0);
    let (numbers, bits) = sketches[start..].split_at_mut(size_of::<Numbers>());
    let first = write_signs(&point[..head], &centre[..head], &mut bits[..head / 8]);
    let rest = write_signs(&point[head..], &centre[head..], &mut bits[head / 8..]);
    let values: Numbers =
        [std::array::from_fn(|at| first[at] + rest[at]), first].map(|[square, size, shift]| {
            let scale = square / size.max(f32::MIN_POSITIVE);
            [scale, square + 2.0 * scale * shift]
        });
    numbers.copy_from_slice(bytemuck::bytes_of(&values));
}

/// Sets a bit for each negative value of r, and returns |r|^2, s.r and s.c.
#[inline(always)]
fn write_signs(point: &[f32], centre: &[f32], bits: &mut [u8]) -> [f32; 3] {
    let mut squares = [0.0_f32; 16];
    let mut sizes = [0.0_f32; 16];
    let mut shifts = [0.0_f32; 16];
    let sixteens = point
        .as_chunks::<16>()
        .0
        .iter()
        .zip(centre.as_chunks::<16>().0);
    for ((point, centre), bits) in sixteens.zip(bits.as_chunks_mut::<2>().0) {
        let mut negative = 0_u32;
        for at in 0..16 {
            let residual = point[at] - centre[at];
            squares[at] += residual * residual;
            sizes[at] += residual.abs();
            shifts[at] += f32::from_bits(centre[at].to_bits() ^ residual.to_bits() & 1 << 31);
            negative |= (residual.to_bits() as i32 >> 31) as u32 & 1 << at;
        }
        *bits = (negative as u16).to_le_bytes();
    }
    [fold(squares), fold(sizes), fold(shifts)]
}

/// Sketches from one centre, each with the number of its row.
#[derive(Default)]
pub struct Sketches {
    /// Each is its own allocation, so that a list grows with no copying and no room to spare.
    blocks: Vec<Block>,
    /// The lowest row of each block.
    lowest: Vec<u32>,
    len: usize,
}

impl Sketches {
    pub fn block_bytes(dimensions: usize) -> usize {
        (sketch_bytes(dimensions) + 4) * BLOCK + 96
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn push(&mut self, row: u32, sketch: &[u8]) {
        let (numbers, bits) = sketch.split_at(size_of::<Numbers>());
        let at = self.len / BLOCK;
        let slot = self.len % BLOCK;
        if slot == 0 {
            self.blocks.push(Block::new(bits.len()));
            self.lowest.push(row);
        }
        self.blocks[at].put(slot, row, bytemuck::pod_read_unaligned(numbers), bits);
        (self.lowest[at], self.len) = (self.lowest[at].min(row), self.len + 1);
    }

    /// Blocks that hold all rows below `end`. They hold few others if the rows came roughly in order.
    pub fn blocks(&self, end: u32) -> &[Block] {
        &self.blocks[..self
            .lowest
            .iter()
            .rposition(|&lowest| lowest < end)
            .map_or(0, |last| last + 1)]
    }
}

/// For each four values of some rotated points, their 16 signed sums, rounded to a few bits.
#[derive(Default)]
pub struct Tables {
    lines: Vec<Line>,
    /// For each point, what a step of its entries stands for.
    steps: Vec<f32>,
    width: usize,
}

impl Tables {
    pub fn bytes_per_row(dimensions: usize) -> usize {
        4 * rotated_width(dimensions) + 4
    }

    pub fn new(width: usize, rows: usize) -> Self {
        Self {
            lines: Vec::with_capacity(rows * width / 16),
            steps: Vec::with_capacity(rows),
            width,
        }
    }

    pub fn len(&self) -> usize {
        self.steps.len()
    }

    pub fn clear(&mut self) {
        self.lines.clear();
        self.steps.clear();
    }

    #[inline(always)]
    pub fn push(&mut self, kernel: Kernel, point: &[f32]) {
        self.steps.push(kernel.make_tables(point, &mut self.lines));
    }

    /// The table of a point. Its estimates are too low by `margin` on s.y, and by one for its own rounding.
    #[inline(always)]
    pub fn get(&self, at: usize, margin: f32, limit: f32) -> Table<'_> {
        self.leading(self.width, at, margin, limit)
    }

    /// The same for the heads of sketches.
    #[inline(always)]
    pub fn head(&self, at: usize, margin: f32, limit: f32) -> Table<'_> {
        self.leading(head_width(self.width), at, margin, limit)
    }

    #[inline(always)]
    fn leading(&self, values: usize, at: usize, margin: f32, limit: f32) -> Table<'_> {
        let step = self.steps[at];
        let nibbles = (values / 4) as f32;
        let rounding = ROUNDING_MARGIN * step * (nibbles / 12.0).sqrt();
        let margin = (margin * margin + rounding * rounding).sqrt();
        let offset = 2.0 * (margin - step * nibbles * f32::from(MIDDLE_ENTRY));
        Table {
            lines: &self.lines[at * self.width / 16..][..values / 16],
            slope: 2.0 * step,
            offset,
            limit,
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::super::{Rotation, squared_distance};
    use super::*;
    use crate::engine::kernel::Estimates;

    #[test]
    fn a_margin_misses_the_share_of_pairs_that_a_normal_error_would_and_no_copy() {
        let mut random = StdRng::seed_from_u64(4);
        for (kernel, dimensions) in
            Kernel::available().flat_map(|kernel| [200, 704].map(|len| (kernel, len)))
        {
            let rotation = Rotation::new(dimensions, Rotation::STORED);
            // A few wide dimensions, as many models have.
            let mut near = |centre: &[f32], size: f32| {
                let mut scratch = rotation.scratch();
                (0..dimensions).for_each(|at| {
                    scratch[0][at] =
                        random.random_range(-size..size) * if at < 3 { 20.0 } else { 1.0 }
                });
                rotation
                    .apply(kernel, &mut scratch)
                    .iter()
                    .zip(centre)
                    .map(|(step, centre)| step + centre)
                    .collect::<Vec<f32>>()
            };
            let mut missed = 0;
            for _ in 0..1000 {
                let centre = near(&vec![0.0; dimensions + 64], 0.3);
                let x = near(&centre, 1.0);
                let y = near(&x, 0.7);
                let mut sketch = Vec::new();
                let mut sketches = Sketches::default();
                let mut tables = Tables::new(x.len(), 2);
                push_sketch(&mut sketch, &x, &centre);
                sketches.push(7, &sketch);
                [&y, &x]
                    .into_iter()
                    .for_each(|point| tables.push(kernel, point));
                let apart = squared_distance(&x, &y);
                let own = squared_distance(&x, &centre);
                let other = squared_distance(&y, &centre);
                let across = (apart - (other - own - apart).powi(2) / (4.0 * own)).sqrt();
                let points = [
                    tables.get(0, SPREAD * across, apart - other),
                    tables.get(1, 0.0, -own),
                ];
                let mut found = Estimates::default();
                kernel.scan(sketches.blocks(8), &points, &mut found);
                assert!(found.within(1) == [1] && sketches.blocks(7).is_empty());
                missed += usize::from(found.within(0) == [0]);
                let head = head_width(x.len());
                let own = squared_distance(&x[..head], &centre[..head]);
                for (limit, within) in [(-own, 1), (-1.5 * own, 0)] {
                    kernel.scan(
                        sketches.blocks(8),
                        &[tables.head(1, 0.0, limit)],
                        &mut found,
                    );
                    assert_eq!(found.within(0), [within]);
                }
            }
            // One standard deviation leaves 16%, and the margin for rounding takes a little of that.
            assert!(
                (60..185).contains(&missed),
                "{missed} at {dimensions} dimensions"
            );
        }
    }
}
