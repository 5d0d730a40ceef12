//! Cuts a join into portions of a given predicted cost, for several machines.
//!
//! A portion is a stretch of the larger side's cells, in the order of the blocked schedule. Cells that
//! are near in that order are near in space, so they share most of their partners. An edge of a
//! self-join belongs to its earlier cell. A dense cell is shared among portions, by its rows.

use std::ops::Range;

use super::cost::PASSED_PAIR;
use super::{CellGraph, Cells, Cut, Geometry};
use crate::engine::job::{Job, Result};
use crate::engine::vector::Points;

/// If a cell has more partners than this, some stand for all.
const MOST_PARTNERS: usize = 128;

/// A cell is cut into slices of at most this share of a portion.
const SLICE: f64 = 1.0 / 16.0;
/// The times that the portions are cut, each time with a better idea of what they must load.
const CUTS: usize = 4;

/// Some rows of one cell, by their positions there.
type Slice = (u32, Range<u64>);

/// The rows of one side that take part.
pub struct Members {
    /// In rising order.
    pub cells: Vec<u32>,
    /// Of this one of them, only some do.
    pub slice: Option<Slice>,
}

/// Edges that one schedule covers.
pub struct Part {
    /// One in a self-join of them, and else two.
    pub sides: Vec<Members>,
    /// Each of a left and a right cell. `None` stands for all.
    pub pairs: Option<Vec<(u32, u32)>>,
}

pub struct Portion {
    pub parts: Vec<Part>,
    /// In nanoseconds of one core.
    pub cost: f64,
}

/// Portions that cover each edge of `graph` once. They are those of the `cut`, or fewer if each would load too much.
/// `reach` is the row sieve's.
/// `samples` are the points of a few rows of each cell, on the left and on the right. Their pairs predict the costs.
pub fn divide(
    job: &Job,
    geometry: &Geometry,
    mut samples: [&[Points]; 2],
    graph: &CellGraph,
    reach: f32,
    cut: Cut,
) -> Result<Vec<Portion>> {
    let swapped = geometry.right.rows() > geometry.left.rows();
    let geometry = if swapped {
        geometry.mirrored()
    } else {
        *geometry
    };
    samples.rotate_left(swapped.into());
    let cutter = Cutter {
        geometry,
        samples,
        graph,
        reach,
        swapped,
    };
    let (slices, work) = cutter.slices(
        &job.map(geometry.left.cells.len(), |cell| {
            Ok(cutter.costs(cell as u32))
        })?,
        cut.shares,
    );
    let cuts = std::iter::successors(Some(cut), |cut| cut.coarser());
    let timed = cuts.map(|cut| {
        let portions = cutter.portions(&slices, &work, cut);
        let cost = portions.iter().map(|portion| portion.cost).sum();
        (cut.finishing_time(cost), portions)
    });
    let quickest = timed.min_by(|a, b| a.0.total_cmp(&b.0));
    let mut portions = quickest.map_or_else(Vec::new, |(_, portions)| portions);
    for part in portions
        .iter_mut()
        .flat_map(|portion| &mut portion.parts)
        .filter(|_| swapped)
    {
        part.sides.reverse();
        part.pairs
            .iter_mut()
            .flatten()
            .for_each(|(ours, theirs)| std::mem::swap(ours, theirs));
    }
    Ok(portions)
}

struct Cutter<'a> {
    /// The side that is cut is its left.
    geometry: Geometry<'a>,
    samples: [&'a [Points]; 2],
    graph: &'a CellGraph,
    reach: f32,
    /// Whether that side is the right one of `graph`.
    swapped: bool,
}

impl Cutter<'_> {
    /// `work` is the cost of each of the `slices`, without the loading of its partners.
    fn portions(&self, slices: &[Slice], work: &[f64], cut: Cut) -> Vec<Portion> {
        let mut costs = work.to_vec();
        let mut portions = Vec::new();
        for _ in 0..CUTS {
            portions.clear();
            for stretch in cut.stretches(&costs) {
                let parts = self.parts(&slices[stretch.clone()]);
                let own = work[stretch.clone()].iter().sum::<f64>();
                let loaded: u64 = parts.iter().map(|part| self.rows(part)).sum();
                let cost = own + self.geometry.costs().load_row().0 * loaded as f64;
                for at in stretch {
                    costs[at] = costs[at].midpoint(work[at] * cost / own.max(1.0));
                }
                if !parts.is_empty() {
                    portions.push(Portion { parts, cost });
                }
            }
        }
        portions
    }

    /// The cells of the other side whose edge with `cell` is this cell's, if the graph lists them.
    fn partners(&self, cell: u32) -> Option<impl Iterator<Item = u32>> {
        let Geometry {
            right, symmetric, ..
        } = self.geometry;
        let node = if self.swapped {
            right.cells.len() as u32 + cell
        } else {
            cell
        };
        let first = self.graph.other_side(node).start;
        let others = self
            .graph
            .listed()?
            .get(node as usize)
            .iter()
            .map(move |other| other - first);
        Some(others.filter(move |&other| !symmetric || cell <= other))
    }

    fn all_partners(&self, cell: u32) -> Vec<u32> {
        let all =
            if self.geometry.symmetric { cell } else { 0 }..self.geometry.right.cells.len() as u32;
        self.partners(cell)
            .map_or_else(|| all.collect(), Iterator::collect)
    }

    /// Of a cell's pairs among its own rows, and of its others.
    fn costs(&self, cell: u32) -> (f64, f64) {
        let (own, partners): (Vec<u32>, Vec<u32>) = self
            .all_partners(cell)
            .into_iter()
            .partition(|&other| self.geometry.symmetric && other == cell);
        // The first are nearest in the order of cells, and often in space. They can be most of the work.
        let (near, far) = partners.split_at(partners.len().min(MOST_PARTNERS / 2));
        let sum = |others: &[u32], step: usize| {
            others
                .chunks(step)
                .map(|some| self.edge_cost(cell, some[0]) * some.len() as f64)
                .sum::<f64>()
        };
        (
            sum(&own, 1),
            sum(near, 1) + sum(far, far.len().div_ceil(MOST_PARTNERS / 2).max(1)),
        )
    }

    /// All rows in order, and the cost of each slice. A pair within a cell belongs to its earlier row.
    fn slices(&self, costs: &[(f64, f64)], portions: usize) -> (Vec<Slice>, Vec<f64>) {
        let largest =
            SLICE * costs.iter().map(|(own, others)| own + others).sum::<f64>() / portions as f64;
        let of_cell = |(&(own, others), cell): (&(f64, f64), u32)| {
            let rows = self.geometry.left.cells[cell as usize].rows;
            let count = (((2.0 * own + others) / largest).ceil() as u64)
                .min(rows)
                .max(1);
            (0..count).map(move |at| {
                let cost =
                    (others + own * (2 * (count - at) - 1) as f64 / count as f64) / count as f64;
                ((cell, rows * at / count..rows * (at + 1) / count), cost)
            })
        };
        costs.iter().zip(0..).flat_map(of_cell).unzip()
    }

    /// Those that a part loads, if each is loaded once.
    fn rows(&self, part: &Part) -> u64 {
        let of_side = |(Members { cells, slice }, side): (&Members, Cells)| {
            let rows = |&cell: &u32| match slice {
                Some((sliced, rows)) if *sliced == cell => rows.end - rows.start,
                _ => side.cells[cell as usize].rows,
            };
            cells.iter().map(rows).sum::<u64>()
        };
        part.sides
            .iter()
            .zip([self.geometry.left, self.geometry.right])
            .map(of_side)
            .sum()
    }

    fn edge_cost(&self, cell: u32, other: u32) -> f64 {
        let Geometry {
            space,
            left,
            right,
            symmetric,
            ..
        } = self.geometry;
        let radius = self.geometry.radius(cell, other).unwrap_or(0.0);
        let apart = self.geometry.centre_distance(cell, other);
        let centres = [
            left.centres.get(cell as usize),
            right.centres.get(other as usize),
        ];
        // Twice the distance between the centres, times how far a point is from the plane between them.
        let offset = |point| {
            space.squared_distance(point, centres[1]) - space.squared_distance(point, centres[0])
        };
        let [ours, theirs] = [
            &self.samples[0][cell as usize],
            &self.samples[1][other as usize],
        ];
        let their_offsets: Vec<f32> = theirs.iter().map(offset).collect();
        let costs = self.geometry.costs();
        let mut seen = 0.0_f64;
        let mut cost = 0.0;
        for (x, x_offset) in ours.iter().map(|x| (x, offset(x))) {
            for (y, y_offset) in theirs
                .iter()
                .zip(&their_offsets)
                .filter(|(y, _)| !std::ptr::eq(x, *y))
            {
                seen += 1.0;
                if x_offset - y_offset <= 2.0 * apart * self.reach * radius {
                    cost += costs.tile_pair().0;
                    if space.squared_distance(x, y) <= radius * radius {
                        cost += (costs.matching_pair() + PASSED_PAIR).0;
                    }
                }
            }
        }
        let ours = left.cells[cell as usize].rows as f64;
        let theirs = right.cells[other as usize].rows as f64;
        let pairs = ours * theirs / if symmetric && cell == other { 2.0 } else { 1.0 };
        costs.sieve_row().0 * (ours + theirs) + pairs * cost / seen.max(1.0)
    }

    fn parts(&self, slices: &[Slice]) -> Vec<Part> {
        let merge = |of_cell: &[Slice]| {
            (
                of_cell[0].0,
                of_cell[0].1.start..of_cell[of_cell.len() - 1].1.end,
            )
        };
        let is_whole =
            |(cell, rows): &Slice| *rows == (0..self.geometry.left.cells[*cell as usize].rows);
        let (whole, partial): (Vec<Slice>, Vec<Slice>) = slices
            .chunk_by(|a, b| a.0 == b.0)
            .map(merge)
            .partition(is_whole);
        let whole = whole
            .first()
            .zip(whole.last())
            .map(|(first, last)| self.of_cells(first.0..last.0 + 1));
        let parts = whole
            .into_iter()
            .chain(partial.into_iter().map(|slice| self.of_slice(slice)))
            .flatten();
        parts
            .filter(|part| part.sides.iter().all(|side| !side.cells.is_empty()))
            .collect()
    }

    fn of_cells(&self, cells: Range<u32>) -> Vec<Part> {
        let symmetric = self.geometry.symmetric;
        let end = self.geometry.right.cells.len() as u32;
        let members = |mut cells: Vec<u32>| {
            cells.sort_unstable();
            cells.dedup();
            Members { cells, slice: None }
        };
        let part = |sides: Vec<Vec<u32>>, pairs| Part {
            sides: sides.into_iter().map(members).collect(),
            pairs,
        };
        if self.graph.listed().is_some() {
            let edges = |cell| {
                self.partners(cell)
                    .into_iter()
                    .flatten()
                    .map(move |other| (cell, other))
            };
            let pairs: Vec<(u32, u32)> = cells.flat_map(edges).collect();
            let (ours, theirs): (Vec<u32>, Vec<u32>) = pairs.iter().copied().unzip();
            return vec![part(
                if symmetric {
                    vec![[ours, theirs].concat()]
                } else {
                    vec![ours, theirs]
                },
                Some(pairs),
            )];
        }
        let others = if symmetric { cells.end } else { 0 }..end;
        let across = vec![cells.clone().collect(), others.collect()];
        symmetric
            .then(|| vec![cells.collect()])
            .into_iter()
            .chain([across])
            .map(|sides| part(sides, None))
            .collect()
    }

    fn of_slice(&self, (cell, rows): Slice) -> Vec<Part> {
        let symmetric = self.geometry.symmetric;
        let mut partners = self.all_partners(cell);
        let own = || Members {
            cells: vec![cell],
            slice: Some((cell, rows.clone())),
        };
        let within = (symmetric && partners.contains(&cell)).then(|| Part {
            sides: vec![own()],
            pairs: Some(vec![(cell, cell)]),
        });
        let later =
            symmetric.then(|| (cell, rows.end..self.geometry.left.cells[cell as usize].rows));
        partners.sort_unstable();
        let pairs = Some(partners.iter().map(|&other| (cell, other)).collect());
        within
            .into_iter()
            .chain([Part {
                sides: vec![
                    own(),
                    Members {
                        cells: partners,
                        slice: later,
                    },
                ],
                pairs,
            }])
            .collect()
    }
}
