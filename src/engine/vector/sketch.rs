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

use bytemuck::{Pod, Zeroable};

use super::reduce::fold;
use crate::engine::kernel::{BLOCK, Kernel, LARGEST_ENTRY, Line, SHARERS, TRANSFORM, put_sketch};

/// The sine of the angle between a random vector and its signs.
pub const SPREAD: f32 = 0.603;
/// The margin for the rounding of tables, in its standard deviations. It is all that exact copies need, so it is wide.
const ROUNDING_MARGIN: f32 = 6.0;

/// The bytes of a sketch: its scale, its term, and then its bits.
pub fn sketch_bytes(dimensions: usize) -> usize {
    8 + dimensions.next_multiple_of(TRANSFORM) / 8
}

/// Appends the sketch of a rotated point.
#[inline(always)]
pub fn push_sketch(sketches: &mut Vec<u8>, point: &[f32], centre: &[f32]) {
    let start = sketches.len();
    sketches.resize(start + sketch_bytes(point.len()), 0);
    let (numbers, bits) = sketches[start..].split_at_mut(8);
    let (mut squares, mut sizes, mut shifts) = ([0.0_f32; 16], [0.0_f32; 16], [0.0_f32; 16]);
    let sixteens = point.as_chunks::<16>().0.iter().zip(centre.as_chunks::<16>().0);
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
    let square = fold(squares);
    let scale = square / fold(sizes).max(f32::MIN_POSITIVE);
    numbers.copy_from_slice(bytemuck::bytes_of(&[scale, square + 2.0 * scale * fold(shifts)]));
}

/// What a block holds besides the bits.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Numbers {
    pub scales: [f32; BLOCK],
    /// Infinite in an empty slot.
    terms: [f32; BLOCK],
    pub rows: [u32; BLOCK],
}

const NUMBER_LINES: usize = size_of::<Numbers>() / size_of::<Line>();

/// Sketches from one centre, each with the number of its row.
#[derive(Debug, Default)]
pub struct Sketches {
    /// Each is its own allocation, so that a list grows with no copying and no room to spare.
    blocks: Vec<Box<[Line]>>,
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
        let ((head, bits), slot) = (sketch.split_at(8), self.len % BLOCK);
        if slot == 0 {
            self.blocks.push(bytemuck::zeroed_slice_box(NUMBER_LINES + bits.len() / 2));
        }
        let (numbers, lines) = self.blocks[self.len / BLOCK].split_at_mut(NUMBER_LINES);
        let numbers: &mut Numbers = &mut bytemuck::cast_slice_mut(numbers)[0];
        if slot == 0 {
            numbers.terms = [f32::INFINITY; BLOCK];
        }
        [numbers.scales[slot], numbers.terms[slot]] = bytemuck::pod_read_unaligned::<[f32; 2]>(head);
        numbers.rows[slot] = row;
        put_sketch(lines, slot, bits);
        self.len += 1;
    }

    /// Estimates the distances from up to [`SHARERS`] points. For each block and each point, `each` gets the
    /// point's place, the block's numbers, and its rows' squared distances less the point's own from the centre.
    #[inline(always)]
    pub fn scan(&self, kernel: Kernel, points: &[Table], mut each: impl FnMut(usize, &Numbers, &[f32; BLOCK])) {
        let (mut tables, mut sums) = ([&[][..]; SHARERS], [[0; BLOCK]; SHARERS]);
        tables.iter_mut().zip(points).for_each(|(lines, point)| *lines = point.lines);
        for block in &self.blocks {
            let (numbers, lines) = block.split_at(NUMBER_LINES);
            let numbers @ Numbers { scales, terms, .. } = &bytemuck::cast_slice(numbers)[0];
            kernel.look_up(lines, &tables[..points.len()], &mut sums);
            for (place, (&Table { slope, offset, .. }, sums)) in points.iter().zip(&sums).enumerate() {
                let mut squares = [0.0; BLOCK];
                for at in 0..BLOCK {
                    squares[at] = terms[at] - scales[at] * (slope * f32::from(sums[at]) + offset);
                }
                each(place, numbers, &squares);
            }
        }
    }
}

/// A point, ready to be held against sketches. Twice s.y with its margin is `slope * sum + offset`.
#[derive(Clone, Copy, Default)]
pub struct Table<'a> {
    lines: &'a [Line],
    slope: f32,
    offset: f32,
}

/// For each four values of some rotated points, their 16 signed sums, rounded to a few bits.
#[derive(Default)]
pub struct Tables {
    lines: Vec<Line>,
    /// For each point, what a step of its entries stands for.
    steps: Vec<f32>,
    width: usize,
    /// The entry that stands for 0.
    middle: f32,
}

impl Tables {
    pub fn bytes_per_row(dimensions: usize) -> usize {
        4 * dimensions.next_multiple_of(TRANSFORM) + 4
    }

    pub fn new(width: usize, rows: usize) -> Self {
        let middle = ((usize::from(u16::MAX) / (width / 4)).min(LARGEST_ENTRY.into()) / 2) as f32;
        Self { lines: Vec::with_capacity(rows * width / 16), steps: Vec::with_capacity(rows), width, middle }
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
        let mut widest = 1e-30_f32.to_bits();
        for &[a, b, c, d] in point.as_chunks::<4>().0 {
            widest = widest.max((a.abs() + b.abs() + (c.abs() + d.abs())).to_bits());
        }
        let step = f32::from_bits(widest) / self.middle;
        kernel.make_tables(point, step.recip(), self.middle as u8, &mut self.lines);
        self.steps.push(step);
    }

    /// The table of a point. Its estimates are too low by `margin` on s.y, and by one for its own rounding.
    #[inline(always)]
    pub fn get(&self, at: usize, margin: f32) -> Table<'_> {
        let (step, nibbles, lines) = (self.steps[at], (self.width / 4) as f32, self.width / 16);
        let rounding = ROUNDING_MARGIN * step * (nibbles / 12.0).sqrt();
        let margin = (margin * margin + rounding * rounding).sqrt();
        let offset = 2.0 * (margin - step * nibbles * self.middle);
        Table { lines: &self.lines[at * lines..][..lines], slope: 2.0 * step, offset }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::super::{Rotation, squared_distance};
    use super::*;

    #[test]
    fn a_margin_misses_the_share_of_pairs_that_a_normal_error_would_and_no_copy() {
        let mut random = StdRng::seed_from_u64(4);
        for (kernel, dimensions) in Kernel::available().flat_map(|kernel| [200, 768].map(|len| (kernel, len))) {
            let rotation = Rotation::new(dimensions);
            // A few wide dimensions, as many models have.
            let mut near = |centre: &[f32], size: f32| {
                let value = |at: usize| {
                    random.random_range(-size..size) * if at < 3 { 20.0 } else { f32::from(at < dimensions) }
                };
                let (mut step, mut spare) = ((0..rotation.width()).map(value).collect(), centre.to_vec());
                rotation.apply(kernel, &mut step, &mut spare);
                step.iter().zip(centre).map(|(step, centre)| step + centre).collect::<Vec<f32>>()
            };
            let mut missed = 0;
            for _ in 0..1000 {
                let centre = near(&vec![0.0; rotation.width()], 0.3);
                let x = near(&centre, 1.0);
                let y = near(&x, 0.7);
                let (mut sketch, mut sketches, mut tables) = (Vec::new(), Sketches::default(), Tables::new(x.len(), 2));
                push_sketch(&mut sketch, &x, &centre);
                sketches.push(7, &sketch);
                [&y, &x].into_iter().for_each(|point| tables.push(kernel, point));
                let (apart, own, other) =
                    (squared_distance(&x, &y), squared_distance(&x, &centre), squared_distance(&y, &centre));
                let across = (apart - (other - own - apart).powi(2) / (4.0 * own)).sqrt();
                sketches.scan(
                    kernel,
                    &[tables.get(0, SPREAD * across), tables.get(1, 0.0)],
                    |place, numbers, squares| {
                        assert!(
                            numbers.rows[0] == 7
                                && squares[1] == f32::INFINITY
                                && (place == 0 || squares[0] + own <= 0.0)
                        );
                        missed += usize::from(place == 0 && squares[0] + other > apart);
                    },
                );
            }
            // One standard deviation leaves 16%, and the margin for rounding takes a little of that.
            assert!((60..185).contains(&missed), "{missed} at {dimensions} dimensions");
        }
    }
}
