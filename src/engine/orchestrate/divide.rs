//! Cuts a join into portions of about equal predicted cost, for several machines.
//!
//! A portion is a stretch of the larger side's cells, in the order of the blocked schedule. Cells that
//! are near in that order are near in space, so they share most of their partners. An edge of a
//! self-join belongs to its earlier cell.

use std::ops::Range;

use super::{CellGraph, Geometry};
use crate::engine::job::{Job, Result};
use crate::engine::vector::Points;

/// The costs of loading a row, of holding it against a plane, and of a matching pair, in distance computations.
const LOAD_COST: f64 = 400.0;
const PLANE_COST: f64 = 12.0;
const MATCH_COST: f64 = 20.0;
/// If a cell has more partners than this, some stand for all.
const MOST_PARTNERS: usize = 128;

/// Edges that one schedule covers.
pub struct Part {
    /// The cells that take part, in rising order: one list in a self-join of them, and else two.
    pub cells: Vec<Vec<u32>>,
    /// Each of a left and a right cell. `None` stands for all.
    pub pairs: Option<Vec<(u32, u32)>>,
}

pub struct Portion {
    pub parts: Vec<Part>,
    pub cost: f64,
}

/// At most `count` portions that cover each edge of `graph` once. `reach` is the row sieve's.
/// `samples` are the points of a few rows of each cell, on the left and on the right. Their pairs predict the costs.
pub fn divide(
    job: &Job,
    geometry: &Geometry,
    mut samples: [&[Points]; 2],
    graph: &CellGraph,
    reach: f32,
    count: usize,
) -> Result<Vec<Portion>> {
    let swapped = geometry.right.rows() > geometry.left.rows();
    let geometry = if swapped { geometry.mirrored() } else { *geometry };
    samples.rotate_left(swapped.into());
    let cutter = Cutter { geometry, samples, graph, reach, swapped };
    let costs = job.map(geometry.left.cells.len(), |cell| Ok(cutter.cost(cell as u32)))?;
    let portion = |cells: Range<usize>| Portion {
        cost: costs[cells.clone()].iter().sum(),
        parts: cutter.parts(cells.start as u32..cells.end as u32),
    };
    Ok(cut_evenly(&costs, count).into_iter().map(portion).filter(|portion| !portion.parts.is_empty()).collect())
}

/// At most `count` stretches. Each item goes to the one in which its middle lies.
fn cut_evenly(costs: &[f64], count: usize) -> Vec<Range<usize>> {
    let (step, mut before) = (costs.iter().sum::<f64>() / count as f64, 0.0);
    let mut stretches: Vec<(usize, Range<usize>)> = Vec::new();
    for (at, cost) in costs.iter().enumerate() {
        let number = (((before + cost / 2.0) / step) as usize).min(count - 1);
        match stretches.last_mut() {
            Some((last, stretch)) if *last == number => stretch.end = at + 1,
            _ => stretches.push((number, at..at + 1)),
        }
        before += cost;
    }
    stretches.into_iter().map(|(_, stretch)| stretch).collect()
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
    /// The cells of the other side whose edge with `cell` is this cell's, if the graph lists them.
    fn partners(&self, cell: u32) -> Option<impl Iterator<Item = u32>> {
        let Geometry { right, symmetric, .. } = self.geometry;
        let node = if self.swapped { right.cells.len() as u32 + cell } else { cell };
        let first = self.graph.other_side(node).start;
        let others = self.graph.listed()?.get(node as usize).iter().map(move |other| other - first);
        Some(others.filter(move |&other| !symmetric || cell <= other))
    }

    fn cost(&self, cell: u32) -> f64 {
        let Geometry { left, right, symmetric, .. } = self.geometry;
        let all = if symmetric { cell } else { 0 }..right.cells.len() as u32;
        let partners: Vec<u32> = self.partners(cell).map_or_else(|| all.collect(), Iterator::collect);
        // The first are nearest in the order of cells, and often in space. They can be most of the work.
        let (near, far) = partners.split_at(partners.len().min(MOST_PARTNERS / 2));
        let sum = |others: &[u32], step: usize| {
            others.chunks(step).map(|some| self.edge_cost(cell, some[0]) * some.len() as f64).sum::<f64>()
        };
        let edges = sum(near, 1) + sum(far, far.len().div_ceil(MOST_PARTNERS / 2).max(1));
        edges + LOAD_COST * left.cells[cell as usize].rows as f64
    }

    fn edge_cost(&self, cell: u32, other: u32) -> f64 {
        let Geometry { space, left, right, symmetric, .. } = self.geometry;
        let (radius, apart) =
            (self.geometry.radius(cell, other).unwrap_or(0.0), self.geometry.centre_distance(cell, other));
        let centres = [left.centres.get(cell as usize), right.centres.get(other as usize)];
        // Twice the distance between the centres, times how far a point is from the plane between them.
        let offset = |point| space.squared_distance(point, centres[1]) - space.squared_distance(point, centres[0]);
        let [ours, theirs] = [&self.samples[0][cell as usize], &self.samples[1][other as usize]];
        let their_offsets: Vec<f32> = theirs.iter().map(offset).collect();
        let (mut seen, mut cost) = (0.0_f64, 0.0);
        for (x, x_offset) in ours.iter().map(|x| (x, offset(x))) {
            for (y, y_offset) in theirs.iter().zip(&their_offsets).filter(|(y, _)| !std::ptr::eq(x, *y)) {
                seen += 1.0;
                if x_offset - y_offset <= 2.0 * apart * self.reach * radius {
                    cost += if space.squared_distance(x, y) <= radius * radius { 1.0 + MATCH_COST } else { 1.0 };
                }
            }
        }
        let (ours, theirs) = (left.cells[cell as usize].rows as f64, right.cells[other as usize].rows as f64);
        let pairs = ours * theirs / if symmetric && cell == other { 2.0 } else { 1.0 };
        PLANE_COST * (ours + theirs) + pairs * cost / seen.max(1.0)
    }

    fn parts(&self, cells: Range<u32>) -> Vec<Part> {
        let (symmetric, end) = (self.geometry.symmetric, self.geometry.right.cells.len() as u32);
        let mut parts = if self.graph.listed().is_some() {
            let edges = |cell| self.partners(cell).into_iter().flatten().map(move |other| (cell, other));
            let pairs: Vec<(u32, u32)> = cells.flat_map(edges).collect();
            let (ours, theirs): (Vec<u32>, Vec<u32>) = pairs.iter().copied().unzip();
            let mut cells = if symmetric { vec![[ours, theirs].concat()] } else { vec![ours, theirs] };
            for cells in &mut cells {
                cells.sort_unstable();
                cells.dedup();
            }
            vec![Part { cells, pairs: Some(pairs) }]
        } else {
            let others = if symmetric { cells.end } else { 0 }..end;
            let across = vec![cells.clone().collect(), others.collect()];
            let within = symmetric.then(|| vec![cells.collect()]);
            within.into_iter().chain([across]).map(|cells| Part { cells, pairs: None }).collect()
        };
        parts.retain(|part| !part.cells.iter().any(Vec::is_empty));
        for part in parts.iter_mut().filter(|_| self.swapped) {
            part.cells.reverse();
            part.pairs.iter_mut().flatten().for_each(|(ours, theirs)| std::mem::swap(ours, theirs));
        }
        parts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stretches_cost_about_the_same() {
        assert_eq!(cut_evenly(&[4.0, 1.0, 1.0, 1.0, 1.0, 2.0, 2.0], 3), [0..1, 1..5, 5..7]);
        assert_eq!(cut_evenly(&[0.0, 9.0, 0.0], 8), [0..1, 1..2, 2..3]);
        assert_eq!(cut_evenly(&[0.0, 0.0], 2).len(), 1);
    }
}
