//! The sampled rows whose true neighbours calibration looks for.

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;

use crate::engine::execute::Side;
use crate::engine::execute::sweep::load_vectors;
use crate::engine::job::{Error, Held, Job, Result};
use crate::engine::orchestrate::{Cell, Geometry, Recall};
use crate::engine::partition::map_nearest;
use crate::engine::store::Piece;
use crate::engine::vector::{Codes, Element, Encoder, Matrix, Points, Row, Space};

/// The share of the sample that goes to dense cells, where a few rows can own most pairs.
const DENSE_SHARE: f64 = 0.3;

/// The share of rows that [`SampledRows::depth`] leaves out.
pub(super) fn misses_by_depth(recall: Recall) -> f64 {
    recall.allowed_misses() / 3.0
}

/// A row of a side: its cell, and its position among that cell's rows.
pub(super) type Address = (u32, usize);

pub(super) struct SampledRows {
    pub addresses: Vec<Address>,
    /// The number of rows that each stands for.
    pub weights: Vec<f64>,
    pub points: Points,
    /// Taken from each row's own centre, as the join takes them.
    pub codes: Codes,
    rows: Matrix,
    norms: Vec<f64>,
    _held: Held,
}

impl SampledRows {
    pub fn bytes_per_row(space: &Space, element: Element) -> usize {
        space.dimensions * (element.bytes() + size_of::<f32>()) + 256
    }

    /// Draws from `side`, which is the left side of `geometry`. The rows are laid end to end, each
    /// as long as its chance, and one is drawn from each of `count` equal stretches.
    pub fn draw(job: &Job, side: &Side, geometry: &Geometry, count: usize) -> Result<Self> {
        let cells = &side.cells;
        // Neighbours grow with a high power of the radius over the cell's spread.
        let density = |cell: &Cell| {
            let radius = geometry
                .threshold
                .radius(cell.length, cell.length)
                .unwrap_or(0.0);
            cell.rows as f64 * f64::from((radius / cell.spread).min(1.5)).powi(8)
        };
        let total_density: f64 = cells
            .iter()
            .map(|cell| cell.rows as f64 * density(cell))
            .sum();
        let dense_share = if total_density.is_normal() {
            DENSE_SHARE
        } else {
            0.0
        };
        let rows = side.rows() as f64;
        let mut draws = (0..count)
            .map(|at| (at as f64 + job.hash(!(at as u64)) as f64 / u64::MAX as f64) / count as f64)
            .peekable();
        let mut addresses = Vec::new();
        let mut weights = Vec::new();
        let mut start = 0.0;
        for (number, cell) in cells.iter().enumerate().filter(|(_, cell)| cell.rows > 0) {
            let chance = (1.0 - dense_share) / rows
                + dense_share * density(cell) / total_density.max(f64::MIN_POSITIVE);
            let end = start + chance * cell.rows as f64;
            while let Some(draw) = draws.next_if(|&draw| draw < end) {
                addresses.push((
                    number as u32,
                    (((draw - start) / chance) as usize).min(cell.rows as usize - 1),
                ));
                weights.push(1.0 / (chance * count as f64));
            }
            start = end;
        }

        Self::fetch(job, side, geometry, addresses, weights)
    }

    /// Every row of `side`.
    pub fn all(job: &Job, side: &Side, geometry: &Geometry) -> Result<Self> {
        let addresses = side.cells.iter().zip(0..).flat_map(|(cell, number)| {
            (0..cell.rows as usize).map(move |position| (number, position))
        });
        Self::fetch(
            job,
            side,
            geometry,
            addresses.collect(),
            vec![1.0; side.rows() as usize],
        )
    }

    fn fetch(
        job: &Job,
        side: &Side,
        geometry: &Geometry,
        addresses: Vec<Address>,
        weights: Vec<f64>,
    ) -> Result<Self> {
        let space = geometry.space;
        let count = addresses.len();
        let held = job
            .memory
            .hold(count * Self::bytes_per_row(&space, side.element));
        let rows = fetch_rows(job, side, &addresses)?;
        let norms: Vec<f64> = rows.rows().map(|row| space.norm(row)).collect();
        let mut codes = Codes::with_capacity(space.dimensions, count);
        let mut encoder = Encoder::new(&space);
        for (at, &(cell, _)) in addresses.iter().enumerate() {
            encoder.push_row(
                &mut codes,
                rows.row(at),
                norms[at],
                geometry.left.centres.get(cell as usize),
            );
        }
        Ok(Self {
            addresses,
            weights,
            points: Points::of_rows(&space, rows.rows()),
            codes,
            rows,
            norms,
            _held: held,
        })
    }

    pub fn len(&self) -> usize {
        self.addresses.len()
    }

    /// A row as [`Space::distance`] takes it.
    pub fn row(&self, at: usize) -> (Row<'_>, f64) {
        (self.rows.row(at), self.norms[at])
    }

    /// For each right cell that `is_wanted`, the samples that can have a neighbour in it. A cell's rows lie behind the
    /// plane between its centre and the one nearest the sample, give or take the right side's `depth`.
    pub fn visitors(
        &self,
        job: &Job,
        geometry: &Geometry,
        depth: f32,
        is_wanted: impl Fn(usize) -> bool + Sync,
    ) -> Result<Vec<BooleanBuffer>> {
        let space = geometry.space;
        let right = geometry.right;
        let (numbers, occupied) = right.occupied();
        let homes = map_nearest(job, &space, &self.points, &occupied, 4, |_, nearest| {
            nearest
                .first()
                .map(|&(at, distance)| (numbers[at as usize] as usize, distance))
        })?;
        let visits = |sample: usize, cell: usize| {
            let centre = right.centres.get(cell);
            let (home, to_home) = homes[sample]?;
            let radius = geometry.radius(self.addresses[sample].0, cell as u32)?;
            let square = space.squared_distance(self.points.get(sample), centre);
            let in_reach = || {
                0.9999 * square - to_home * to_home
                    <= 2.0
                        * (radius + depth)
                        * space
                            .squared_distance(centre, right.centres.get(home))
                            .sqrt()
            };
            Some(
                home == cell
                    || (square.sqrt() * 0.999 <= right.cells[cell].radius + radius && in_reach()),
            )
        };
        job.map(right.cells.len(), |cell| {
            let mut bits = BooleanBufferBuilder::new(self.len());
            for sample in (0..self.len()).filter(|_| right.cells[cell].rows > 0 && is_wanted(cell))
            {
                bits.append(visits(sample, cell) == Some(true));
            }
            Ok(bits.finish())
        })
    }

    /// How far the rows of this side lie beyond the borders of their own cells, all but a few
    /// that `recall` can spare. It is 0 if all are with their nearest centre.
    pub fn depth(&self, job: &Job, geometry: &Geometry, recall: Recall) -> Result<f32> {
        let space = geometry.space;
        let centres = geometry.left.occupied().1;
        let mut depths = map_nearest(job, &space, &self.points, &centres, 4, |sample, nearest| {
            let own = geometry.left.centres.get(self.addresses[sample].0 as usize);
            let to_own = space.squared_distance(self.points.get(sample), own);
            let beyond = |&(other, distance): &(u32, f32)| {
                (to_own - distance * distance)
                    / (2.0
                        * space
                            .squared_distance(own, centres.get(other as usize))
                            .sqrt())
            };
            nearest
                .iter()
                .map(beyond)
                .filter(|depth| depth.is_finite())
                .fold(0.0, f32::max)
        })?;
        depths.sort_by(|a, b| b.total_cmp(a));
        Ok(depths
            .get((depths.len() as f64 * misses_by_depth(recall)) as usize)
            .copied()
            .unwrap_or(0.0))
    }
}

/// Reads the vectors of single rows.
fn fetch_rows(job: &Job, side: &Side, addresses: &[Address]) -> Result<Matrix> {
    let piece = |&(cell, position): &Address| {
        side.row(cell, position)
            .ok_or_else(|| Error::Internal("a sampled row does not exist".into()))
    };
    let pieces = addresses
        .iter()
        .map(piece)
        .collect::<Result<Vec<Piece>>>()?;
    load_vectors(job, side, &pieces)
}
