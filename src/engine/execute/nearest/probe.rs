//! Decides which right cells a left row visits.
//!
//! Each left cell has a *route*: the right cells, from the nearest on. Its rows visit the first few, their *homes*,
//! which gives each a radius. A cell's *gap* is how much farther its centre is than the row's nearest centre, in radii.
//! The row goes on in order of gap for as long as the gap, times the root of the cells so far, is small enough.
//! So a row in a sparse region visits more cells. Either factor alone needs a quarter to three quarters more work.

use std::ops::Range;

use super::join::Nearest;
use crate::engine::job::{Held, Job};
use crate::engine::kernel::{Picks, Strip};
use crate::engine::vector::{Codes, Threshold};

/// The homes hold this many rows for each neighbour that is wanted.
const HOME_ROWS_PER_NEIGHBOUR: usize = 3;
/// The share of a code's length that covers the rounding of a squared distance in f32, once the root is taken.
const ROUNDING: f32 = 2e-3;

/// How far a row looks.
#[derive(Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub(super) struct Reach {
    /// The cells of its route that it considers.
    pub cells: usize,
    /// The limit on a gap times the root of its rank.
    pub effort: f32,
}

impl Reach {
    /// Every cell that can hold a neighbour.
    pub const EXACT: Self = Self {
        cells: usize::MAX,
        effort: f32::MAX,
    };

    /// The least effort that visits the cell with this one of a row's `gaps`.
    pub fn effort_for(gap: f32, gaps: &[f32]) -> f32 {
        (gap * 1.0001 * (count_within(gaps, gap) as f32).sqrt()).min(f32::MAX)
    }

    /// The widest of a row's gaps that it visits, or one between that and the next.
    #[inline(always)]
    pub fn widest(self, gaps: &[f32]) -> f32 {
        let at_rank = |rank: usize| self.effort / (rank as f32).sqrt();
        let mut reached = 1;
        let mut beyond = if self.effort < f32::MAX {
            gaps.len() + 1
        } else {
            0
        };
        while reached + 1 < beyond {
            let rank = reached.midpoint(beyond);
            (reached, beyond) = if count_within(gaps, at_rank(rank)) >= rank {
                (rank, beyond)
            } else {
                (reached, rank)
            };
        }
        at_rank(reached)
    }
}

#[inline(always)]
fn count_within(gaps: &[f32], widest: f32) -> usize {
    gaps.iter()
        .fold(0, |count, &gap| count + u32::from(gap <= widest)) as usize
}

pub(super) struct Route {
    pub homes: Vec<u32>,
    /// In order of cell, with the homes. `None` stands for all that have rows.
    cells: Option<Vec<u32>>,
}

/// The right side's centres.
pub(super) struct Centres<'a> {
    join: &'a Nearest<'a>,
    /// The cells that have rows.
    pub occupied: Vec<u32>,
    /// What codes are taken from.
    pub origin: Vec<f32>,
    codes: Codes,
    _held: Held,
}

impl<'a> Centres<'a> {
    pub fn new(job: &Job, join: &'a Nearest<'a>) -> Self {
        let space = &join.space;
        let centres = &join.right.store.layout.centres;
        let is_product = space.metric.is_product();
        let origin = if is_product {
            vec![0.0; space.dimensions]
        } else {
            centres.median()
        };
        let occupied = (0..)
            .zip(&join.right.cells)
            .filter(|(_, cell)| cell.rows > 0)
            .map(|(number, _)| number);
        let _held = job
            .memory
            .hold(centres.len() * Codes::bytes_per_row(space.dimensions));
        Self {
            join,
            occupied: occupied.collect(),
            codes: Codes::of_points(space, centres, &origin),
            origin,
            _held,
        }
    }

    /// At least the first `count` right cells of a left cell's route, in its order.
    pub fn in_order(&self, cell: u32, count: usize) -> Vec<u32> {
        let Nearest {
            left, right, space, ..
        } = self.join;
        let own = left.store.layout.centres.get(cell as usize);
        let centres = &right.store.layout.centres;
        let distance = |other: u32| match space.metric {
            metric if metric.is_product() => {
                -space.dot_and_size(own, centres.get(other as usize)).0 as f32
            }
            _ => space.squared_distance(own, centres.get(other as usize)),
        };
        let mut all: Vec<(f32, u32)> = self
            .occupied
            .iter()
            .map(|&other| (distance(other), other))
            .collect();
        let order = |a: &(f32, u32), b: &(f32, u32)| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1));
        if count < all.len() {
            all.select_nth_unstable_by(count, order);
            all.truncate(count);
        }
        all.sort_unstable_by(order);
        all.into_iter().map(|(_, other)| other).collect()
    }

    /// The homes have enough rows to fill any row's list.
    pub fn route(&self, cell: u32, reach: Reach) -> Route {
        let wanted = HOME_ROWS_PER_NEIGHBOUR * self.join.k;
        let is_short = reach.cells < self.occupied.len();
        let mut cells = self.in_order(
            cell,
            if is_short {
                wanted.max(reach.cells)
            } else {
                wanted
            },
        );
        let rows_before = cells.iter().scan(0, |rows, &cell| {
            Some(std::mem::replace(
                rows,
                *rows + self.join.right.cells[cell as usize].rows as usize,
            ))
        });
        let homes = cells[..rows_before.take_while(|&rows| rows < wanted).count()].to_vec();
        cells.truncate(reach.cells.max(homes.len()));
        cells.sort_unstable();
        Route {
            homes,
            cells: is_short.then_some(cells),
        }
    }
}

/// One thread's scratch space.
pub(super) struct Gaps<'a> {
    centres: &'a Centres<'a>,
    rows: Picks,
    strip: Strip,
    products: Vec<f32>,
    /// The cells of the route at hand, and for each the squared length of its code, its radius, and its code's error.
    picks: Picks,
    cells: Vec<u32>,
    numbers: [Vec<f32>; 3],
}

impl<'a> Gaps<'a> {
    pub fn new(centres: &'a Centres<'a>) -> Self {
        Self {
            centres,
            rows: Picks::default(),
            strip: Strip::default(),
            products: Vec::new(),
            picks: Picks::default(),
            cells: Vec::new(),
            numbers: Default::default(),
        }
    }

    pub fn follow(&mut self, route: &Route) {
        let Centres {
            join,
            occupied,
            codes,
            ..
        } = self.centres;
        let cells = route.cells.as_ref().unwrap_or(occupied);
        if self.cells == *cells {
            return;
        }
        self.cells.clone_from(cells);
        self.picks.reset(0);
        self.numbers.iter_mut().for_each(Vec::clear);
        for cell in cells.iter().map(|&cell| cell as usize) {
            codes.pick(&mut self.picks, cell, 0.0);
            let error = codes.errors()[cell] + ROUNDING * codes.square(cell).sqrt();
            let own = [codes.square(cell), join.right.cells[cell].radius, error];
            for (numbers, own) in self.numbers.iter_mut().zip(own) {
                numbers.push(own);
            }
        }
    }

    /// Calls `each` with each of `rows`, the route's cells, and their gaps. `codes` are taken from the origin. The gap of a
    /// cell that can hold nothing within the row's `bound` is infinite.
    pub fn measure(
        &mut self,
        codes: &Codes,
        rows: Range<usize>,
        bound: impl Fn(usize) -> f64,
        mut each: impl FnMut(usize, &[u32], &[f32]),
    ) {
        let Centres {
            join: Nearest { space, .. },
            codes: centres,
            ..
        } = self.centres;
        self.rows.reset(0);
        for row in rows.clone() {
            codes.pick(&mut self.rows, row, 0.0);
        }
        self.products.clear();
        space.kernel.products(
            &mut self.strip,
            codes.picked(&self.rows),
            centres.picked(&self.picks),
            &mut self.products,
        );
        for (at, products) in rows.zip(self.products.chunks_mut(self.picks.padded_len())) {
            let square = codes.square(at);
            let bound = bound(at);
            let gaps = &mut products[..self.cells.len()];
            let error = codes.errors()[at] + ROUNDING * square.sqrt();
            space.kernel.vectorised(
                #[inline(always)]
                || {
                    match space.metric {
                        metric if metric.is_product() => product_gaps(
                            gaps,
                            &self.numbers,
                            square.sqrt(),
                            error,
                            (bound * space.unit * space.unit) as f32,
                        ),
                        _ => {
                            let radius =
                                Threshold::new(space, bound).radius(0.0, 0.0).unwrap_or(0.0);
                            distance_gaps(gaps, &self.numbers, square, error, radius)
                        }
                    }
                    each(at, &self.cells, gaps);
                },
            );
        }
    }
}

/// Replaces a row's products with the centres by its gaps.
#[inline(always)]
fn distance_gaps(
    values: &mut [f32],
    [squares, radii, errors]: &[Vec<f32>; 3],
    square: f32,
    error: f32,
    radius: f32,
) {
    // Floats from 0 up are ordered like their bits, and integers vectorise.
    let mut nearest = u32::MAX;
    for (value, other) in values.iter_mut().zip(squares) {
        *value = (square + other - 2.0 * *value).abs().sqrt();
        nearest = nearest.min(value.to_bits());
    }
    let nearest = f32::from_bits(nearest);
    let per_radius = radius.max(1e-18).recip();
    for ((value, extent), other_error) in values.iter_mut().zip(radii).zip(errors) {
        let is_out = *value > radius + error + extent + other_error;
        *value = if is_out {
            f32::INFINITY
        } else {
            ((*value - nearest) * per_radius).min(f32::MAX)
        };
    }
}

/// The same under the inner product, where the gap is how far a row must lie from the centre to be within `bound`, in
/// radii of its cell, less the least of these.
#[inline(always)]
fn product_gaps(
    values: &mut [f32],
    [squares, radii, errors]: &[Vec<f32>; 3],
    length: f32,
    error: f32,
    bound: f32,
) {
    for (((value, square), extent), other_error) in
        values.iter_mut().zip(squares).zip(radii).zip(errors)
    {
        let shortfall = -*value - bound;
        let is_out = shortfall
            > (length + error) * (extent + other_error)
                + error * square.sqrt()
                + 1e-6 * bound.abs();
        *value = if is_out {
            f32::INFINITY
        } else {
            (shortfall / (length * extent).max(1e-30))
                .clamp(-1e30, 1e30)
                .min(1e30)
        };
    }
    let least = values.iter().fold(1e30, |least, value| value.min(least));
    for value in values.iter_mut() {
        *value -= least;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_effort_for_a_gap_reaches_that_gap_and_no_wider_one() {
        let gaps = [0.4, 0.0, 0.9, 0.1, f32::INFINITY, 0.25];
        for gap in [0.1, 0.25, 0.4, 0.9] {
            let reach = Reach {
                effort: Reach::effort_for(gap, &gaps),
                ..Reach::EXACT
            };
            assert_eq!(
                count_within(&gaps, reach.widest(&gaps)),
                count_within(&gaps, gap)
            );
        }
        assert_eq!(count_within(&gaps, Reach::EXACT.widest(&gaps)), 5);
    }
}
