//! Finds the nearest centres of wide rows: it scans the centres' sketches, and measures only the best.

use std::ops::RangeInclusive;

use crate::engine::kernel::{BLOCK, SHARERS};
use crate::engine::vector::{Points, Rotation, Row, SPREAD, Sketches, Space, Table, Tables, push_sketch, sum_pairs};

/// Below these dimensions a sketch says too little, and above them its tables get too coarse.
const DIMENSIONS: RangeInclusive<usize> = 192..=16_384;
/// A centre is measured unless its sketch rules it out by this many standard deviations.
const MARGIN: f32 = 1.5;

pub struct Prober {
    space: Space,
    origin: Vec<f32>,
    rotation: Rotation,
    /// Less the origin, and rotated.
    centres: Points,
    sketches: Sketches,
}

/// One thread's scratch space. It keeps the tables of the rows that it has seen, until they are cleared.
pub struct Probing {
    pub tables: Tables,
    rows: [Rotated; SHARERS],
    spare: Vec<f32>,
}

#[derive(Clone)]
struct Rotated {
    point: Vec<f32>,
    /// For each centre, a likely lower bound on the squared distance, and the least of each block.
    bounds: Vec<[f32; BLOCK]>,
    least: Vec<f32>,
}

/// Where a row lies among the centres. It depends on that row alone.
#[derive(Clone, Copy)]
pub struct Location<'a> {
    prober: &'a Prober,
    row: &'a Rotated,
    /// The cell of the nearest centre that was measured.
    pub home: u32,
    pub to_home: f32,
}

impl Prober {
    /// Whether vectors of this length get sketches.
    pub fn suits(dimensions: usize) -> bool {
        DIMENSIONS.contains(&dimensions)
    }

    pub fn new(space: &Space, centres: &Points) -> Self {
        let (origin, rotation) = (centres.median(), Rotation::new(space.dimensions));
        let width = rotation.width();
        let mut prober = Self {
            space: space.of_points(),
            origin,
            rotation,
            centres: Points::zeros(width, 0),
            sketches: Sketches::default(),
        };
        let (mut point, mut spare, zero, mut sketch) =
            (vec![0.0; width], vec![0.0; width], vec![0.0; width], Vec::new());
        prober.centres.coordinates.reserve_exact(width * centres.len());
        for (centre, cell) in centres.iter().zip(0..) {
            prober.rotate(Row::of(centre), &mut point, &mut spare);
            prober.centres.coordinates.extend(&point);
            sketch.clear();
            push_sketch(&mut sketch, &point, &zero);
            prober.sketches.push(cell, &sketch);
        }
        Self { space: *space, ..prober }
    }

    pub fn bytes(&self) -> usize {
        self.centres.bytes() * 9 / 8
    }

    pub fn cells(&self) -> usize {
        self.centres.len()
    }

    /// With room for the tables of `rows` rows.
    pub fn scratch(&self, rows: usize) -> Probing {
        let (width, blocks) = (self.rotation.width(), self.cells().div_ceil(BLOCK));
        let row = Rotated { point: vec![0.0; width], bounds: vec![[0.0; BLOCK]; blocks], least: vec![0.0; blocks] };
        Probing {
            tables: Tables::new(width, rows),
            rows: std::array::from_fn(|_| row.clone()),
            spare: vec![0.0; width],
        }
    }

    fn rotate(&self, row: Row, point: &mut Vec<f32>, spare: &mut Vec<f32>) {
        self.space.kernel.vectorised(
            #[inline(always)]
            || {
                let (own, padding) = point.split_at_mut(self.space.dimensions);
                self.space.bounded_residual(row, &self.origin, own);
                padding.fill(0.0);
            },
        );
        self.rotation.apply(self.space.kernel, point, spare);
    }

    /// Appends the sketch of a row of `cell`.
    pub fn push_sketch(&self, scratch: &mut Probing, row: Row, cell: u32, sketches: &mut Vec<u8>) {
        self.rotate(row, &mut scratch.rows[0].point, &mut scratch.spare);
        Location { prober: self, row: &scratch.rows[0], home: cell, to_home: 0.0 }.push_sketch(sketches);
    }

    /// Locates up to [`SHARERS`] rows, and adds their tables to those of `scratch`.
    pub fn locate<'a>(
        &'a self,
        scratch: &'a mut Probing,
        rows: &[Row],
    ) -> impl Iterator<Item = Location<'a>> + use<'a> {
        let (Probing { tables, rows: rotated, spare }, kernel) = (scratch, self.space.kernel);
        let (first, rotated) = (tables.len(), &mut rotated[..rows.len()]);
        rows.iter().zip(&mut *rotated).for_each(|(&row, rotated)| self.rotate(row, &mut rotated.point, spare));
        kernel.vectorised(
            #[inline(always)]
            || {
                let (mut points, mut squares) = ([Table::default(); SHARERS], [0.0; SHARERS]);
                for (Rotated { point, .. }, square) in rotated.iter().zip(&mut squares) {
                    tables.push(kernel, point);
                    *square = sum_pairs::<32, _, _>(point, point, |x, y| x * y);
                }
                for at in 0..rows.len() {
                    points[at] = tables.get(first + at, MARGIN * SPREAD * squares[at].sqrt());
                }
                self.sketches.scan(
                    kernel,
                    &points[..rows.len()],
                    #[inline(always)]
                    |at, numbers, estimates| {
                        let (row, block, mut least) = (&mut rotated[at], numbers.rows[0] as usize / BLOCK, i32::MAX);
                        for (bound, estimate) in row.bounds[block].iter_mut().zip(estimates) {
                            // Floats from 0 up are ordered like their bits, and integers vectorise.
                            let bits = ((estimate + squares[at]).to_bits() as i32).max(0);
                            (*bound, least) = (f32::from_bits(bits as u32), least.min(bits));
                        }
                        row.least[block] = f32::from_bits(least as u32);
                    },
                );
            },
        );
        rotated.iter().map(|row| self.find_home(row))
    }

    fn find_home<'a>(&'a self, row: &'a Rotated) -> Location<'a> {
        let least = |all: &[f32]| (0..all.len()).min_by_key(|&at| all[at].to_bits()).unwrap_or(0);
        let block = least(&row.least);
        let guess = (block * BLOCK + least(&row.bounds[block])) as u32;
        let mut best = (self.square(row, guess), guess);
        row.each_within(best.0, |cell, bound| {
            if bound <= best.0 && cell != guess {
                let square = self.square(row, cell);
                best = if square < best.0 { (square, cell) } else { best };
            }
        });
        Location { prober: self, row, home: best.1, to_home: best.0.sqrt() }
    }

    fn square(&self, row: &Rotated, cell: u32) -> f32 {
        self.space.kernel.vectorised(
            #[inline(always)]
            || sum_pairs::<32, _, _>(&row.point, self.centres.get(cell as usize), |x, y| (x - y) * (x - y)),
        )
    }

    /// The home of each row.
    pub fn assign(&self, rows: &[Row]) -> Vec<u32> {
        let (mut scratch, mut cells) = (self.scratch(SHARERS), Vec::with_capacity(rows.len()));
        for rows in rows.chunks(SHARERS) {
            scratch.tables.clear();
            cells.extend(self.locate(&mut scratch, rows).map(|location| location.home));
        }
        cells
    }
}

impl Rotated {
    /// Each centre whose bound is at most `limit`, with that bound. `limit` is finite.
    #[inline(always)]
    fn each_within(&self, limit: f32, mut each: impl FnMut(u32, f32)) {
        for (block, (bounds, _)) in
            self.bounds.iter().zip(&self.least).enumerate().filter(|(_, (_, least))| **least <= limit)
        {
            let mut within =
                bounds.iter().enumerate().fold(0_u32, |mask, (at, &bound)| mask | u32::from(bound <= limit) << at);
            while within != 0 {
                let at = within.trailing_zeros() as usize;
                each((block * BLOCK + at) as u32, bounds[at]);
                within &= within - 1;
            }
        }
    }
}

impl Location<'_> {
    /// How much farther the centre of `cell` seems than that of the row's home.
    pub fn gap(&self, cell: u32) -> f32 {
        self.gap_at(cell, self.prober.square(self.row, cell))
    }

    fn gap_at(&self, cell: u32, square: f32) -> f32 {
        let bound = self.row.bounds.as_flattened()[cell as usize];
        if cell == self.home { 0.0 } else { (square.max(bound).sqrt() - self.to_home).max(0.0) }
    }

    /// Each cell whose gap is at most `widest`, with that gap and the squared distance to its centre.
    pub fn each_probe(&self, widest: f32, mut each: impl FnMut(u32, f32, f32)) {
        each(self.home, 0.0, self.to_home * self.to_home);
        self.row.each_within(((self.to_home + widest).powi(2) * 1.0001).min(f32::MAX), |cell, _| {
            if cell != self.home {
                let square = self.prober.square(self.row, cell);
                let gap = self.gap_at(cell, square);
                if gap <= widest {
                    each(cell, gap, square);
                }
            }
        });
    }

    /// Appends the row's sketch, from the centre of its home.
    pub fn push_sketch(&self, sketches: &mut Vec<u8>) {
        self.prober.space.kernel.vectorised(
            #[inline(always)]
            || push_sketch(sketches, &self.row.point, self.prober.centres.get(self.home as usize)),
        );
    }

    pub fn distance_to(&self, other: &Self) -> f32 {
        self.prober.space.squared_distance(&self.row.point, &other.row.point).sqrt()
    }

    /// About the scale of the row's sketch.
    pub fn scale(&self) -> f32 {
        self.to_home * (std::f32::consts::FRAC_PI_2 / self.row.point.len() as f32).sqrt()
    }
}
