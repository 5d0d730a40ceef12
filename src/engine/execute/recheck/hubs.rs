//! Takes the dense core out of a self-join's candidates, and joins its rows exactly instead.
//!
//! A *hub* is a row with very many candidates. Hubs lie in clumps, in which sketches and signs rule out few pairs.
//! The tile compares all pairs of such rows in much less time than it takes to sort and measure their candidates.

use std::ops::Range;

use arrow::buffer::BooleanBuffer;

use super::candidates::{Candidates, Graph, unpack};
use crate::engine::execute::method::{Method, Reasons};
use crate::engine::execute::own_cells::{CellsFor, with_own_cells};
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::sorted::Sorted;
use crate::engine::execute::{Goal, Join, tiles};
use crate::engine::job::{Job, Result};
use crate::engine::orchestrate::cost::{CANDIDATE, DISK_BYTE};
use crate::engine::orchestrate::{Nanos, Recall};
use crate::engine::store::Piece;

/// A row with fewer candidates is never a hub.
const LEAST_DEGREE: u32 = 128;
/// A hub is read, written and read again for its own store, and once more when that is sorted.
const HUB_MOVES: f64 = 5.0;

/// A bit for each row of the join.
pub struct Hubs(BooleanBuffer);

impl Hubs {
    /// Removes the candidates between hubs from the `graph`, if that pays. Only `own_rows` become hubs, since other
    /// processes may have the pairs of the others.
    pub fn take_from(
        job: &Job,
        join: &Join,
        graph: &mut Graph,
        own_rows: Range<usize>,
    ) -> Result<Option<Self>> {
        if join.right.is_some() || join.space.metric.counts_bits() {
            return Ok(None);
        }
        let cost = |hubs: usize| cost_of_joining(job, join, hubs);
        let degrees = &graph.degrees;
        let own_rows = own_rows.start..own_rows.end.min(degrees.len());
        let Some(least) = best_least_degree(&degrees[own_rows.clone()], cost) else {
            return Ok(None);
        };
        let is_hub = |row: usize| own_rows.contains(&row) && degrees[row] >= least;
        let hubs = Self(BooleanBuffer::collect_bool(degrees.len(), is_hub));
        let count = hubs.0.count_set_bits();
        let rest = hubs.without_their_pairs(job, graph)?;
        // The degrees do not show whether the candidates of hubs are other hubs.
        let removed = graph.len() - rest.len();
        if CANDIDATE * (removed as f64) < cost(count) {
            return Ok(None);
        }
        job.log(format_args!(
            "{count} rows have {removed} candidates among them, and are joined exactly"
        ));
        *graph = rest;
        Ok(Some(hubs))
    }

    fn without_their_pairs(&self, job: &Job, graph: &Graph) -> Result<Graph> {
        let rest = Candidates::new(job, graph.homes.len());
        for (row, &home) in (0..).zip(&graph.homes) {
            rest.set_home(row, home);
        }
        graph.pairs.for_each(job, 0, &|pairs| {
            let mut writer = rest.writer();
            for (x, y) in pairs.iter().map(|&pair| unpack(pair as u64)) {
                if !(self.0.value(x) && self.0.value(y)) {
                    writer.push(x as u32, y as u32);
                }
            }
            writer.flush()
        })?;
        rest.finish()
    }

    /// Hands on all pairs of hubs that are within the threshold.
    pub fn join(&self, job: &Job, join: &Join, collectors: Collectors) -> Result<()> {
        let pieces = Piece::filter_all(&join.left.pieces, &self.0);
        let side = join.left.with_pieces(job, &pieces);
        let goal = Goal {
            recall: Recall::EXACT,
            ..join.goal
        };
        with_own_cells(job, &[&side], CellsFor::Threshold, &|job, side, _| {
            let exact = Join {
                goal,
                ..join.of(side, None)
            };
            Sorted::of(job, &exact)?.with_join(job, &exact, |join| {
                let offer = tiles::offer(job, join, &[], &mut Reasons::default())?;
                offer.method.sweep(job, join, (), collectors)
            })
        })
    }
}

/// What an exact join of so many `hubs` costs, if no pair of them can be skipped.
fn cost_of_joining(job: &Job, join: &Join, hubs: usize) -> Nanos {
    let costs = join.costs();
    let hubs = hubs as f64;
    let row_bytes = (join.space.dimensions * join.element().bytes()) as f64;
    let all_bytes = row_bytes * join.rows() as f64;
    let is_large = all_bytes > job.memory.planning().resident_source as f64;
    // Rows that have stayed in their source take a pass over all of it.
    let pass = if is_large && join.left.store.was_signed() {
        all_bytes
    } else {
        0.0
    };
    DISK_BYTE * (pass + HUB_MOVES * hubs * row_bytes) + costs.tile_pair() * (hubs * hubs / 2.0)
}

/// The degree from which it gains most to make rows hubs, if that gains at all. It is a power of two.
/// `cost` is that of joining so many hubs.
fn best_least_degree(degrees: &[u32], cost: impl Fn(usize) -> Nanos) -> Option<u32> {
    // For each power of two: the rows whose degree lies between it and the next, and the sum of those degrees.
    let mut classes = [(0, 0.0); u32::BITS as usize];
    for &degree in degrees.iter().filter(|&&degree| degree >= LEAST_DEGREE) {
        let (rows, ends) = &mut classes[degree.ilog2() as usize];
        *rows += 1;
        *ends += f64::from(degree);
    }
    let mut hubs = 0;
    let mut candidates = 0.0;
    let mut best = None;
    let mut best_gain = 0.0;
    for (power, (rows, ends)) in classes.into_iter().enumerate().rev() {
        hubs += rows;
        candidates += ends / 2.0;
        let gain = (CANDIDATE * candidates).0 - cost(hubs).0;
        if rows > 0 && gain > best_gain {
            best = Some(1 << power);
            best_gain = gain;
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_hubs_while_their_candidates_cost_more_than_all_their_pairs() {
        let all_pairs = |hubs: usize| Nanos(3.0) * hubs.pow(2) as f64;
        let one_clump = [vec![3000; 4000], vec![300; 50_000], vec![2; 100_000]].concat();
        assert_eq!(best_least_degree(&one_clump, all_pairs), Some(2048));
        assert_eq!(best_least_degree(&one_clump[..5000], all_pairs), Some(2048));
        assert_eq!(
            best_least_degree(&one_clump[..4100], |_| Nanos::ZERO),
            Some(256)
        );
        assert_eq!(best_least_degree(&one_clump[4000..], all_pairs), None);
    }
}
