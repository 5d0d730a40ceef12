//! Cuts a join into portions of about equal predicted cost, for several machines.
//!
//! A portion is a stretch of the larger side's cells, in the order of the blocked schedule. Cells that
//! are near in that order are near in space, so they share most of their partners. An edge of a
//! self-join belongs to its earlier cell.

use std::ops::Range;

use super::{CellGraph, Geometry};
use crate::engine::job::{Job, Result};

/// The costs of loading a row, of holding it against a plane, and of a matching pair, in distance computations.
const LOAD_COST: f64 = 400.0;
const PLANE_COST: f64 = 12.0;
const MATCH_COST: f64 = 30.0;
/// The share of two cells' pairs that match falls with this power of their typical squared distance.
const STEEPNESS: i32 = 4;
/// Along the line between two centres, a row lies about this share of its cell's spread from its centre.
const SCATTER: f32 = 0.125;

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
pub fn divide(job: &Job, geometry: &Geometry, graph: &CellGraph, reach: f32, count: usize) -> Result<Vec<Portion>> {
    let swapped = geometry.right.rows() > geometry.left.rows();
    let geometry = if swapped { geometry.mirrored() } else { *geometry };
    let cutter = Cutter { geometry, graph, reach, swapped };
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
        let edges: f64 = match self.partners(cell) {
            Some(partners) => partners.map(|other| self.edge_cost(cell, other)).sum(),
            None => {
                // Too many to look at each, so a few stand for all.
                let others = if symmetric { cell } else { 0 }..right.cells.len() as u32;
                let step = others.len().div_ceil(256).max(1);
                others.step_by(step).map(|other| self.edge_cost(cell, other) * step as f64).sum()
            }
        };
        edges + LOAD_COST * left.cells[cell as usize].rows as f64
    }

    fn edge_cost(&self, cell: u32, other: u32) -> f64 {
        let (ours, theirs) = (self.geometry.left.cells[cell as usize], self.geometry.right.cells[other as usize]);
        let (radius, apart) =
            (self.geometry.radius(cell, other).unwrap_or(0.0), self.geometry.centre_distance(cell, other));
        let share = |odds_against: f32| if odds_against.is_nan() { 1.0 } else { 1.0 / (1.0 + f64::from(odds_against)) };
        // The share that passes the row sieve falls off with the gap that it must bridge.
        let compared = share(((apart - self.reach * radius) / (SCATTER * (ours.spread + theirs.spread))).exp());
        let typical = apart.powi(2) + ours.spread.powi(2) + theirs.spread.powi(2);
        let matching = share((typical / radius.powi(2)).powi(STEEPNESS));
        let pairs =
            ours.rows as f64 * theirs.rows as f64 / if self.geometry.symmetric && cell == other { 2.0 } else { 1.0 };
        PLANE_COST * (ours.rows + theirs.rows) as f64 + pairs * (compared + MATCH_COST * matching)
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
