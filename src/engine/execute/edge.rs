//! Joins pairs of buckets: the row sieve, the tiles, and the exact recheck.
//!
//! ```text
//!               partner's rows, by distance to the plane
//!             +----------------+
//!   anchor's  |##########......|    # compared
//!   rows, by  |#######.........|    . too far apart along the line between the centres
//!   distance  |####............|
//!             |................|
//!             +----------------+
//! ```

use serde::{Deserialize, Serialize};

use super::Bucket;
use super::plane::Plane;
use crate::engine::job::{Job, Result};
use crate::engine::kernel::{Hits, Picks, STRIP, Strip};
use crate::engine::orchestrate::Geometry;
use crate::engine::vector::{Codes, Encoder, Scalar, Threshold, with_scalar};

/// Rows are sorted only as far as this many steps of the staircase need.
const STEPS: usize = 32;
/// Pairs that gather before the collector gets them.
pub(super) const FLUSH_AT: usize = 8192;

/// How much is settled about a pair before the collector gets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Proof {
    /// It matches. If the codes prove that, it has no distance.
    Match,
    Distance,
}

/// How a pass over the graph compares rows.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Method {
    /// The row sieve's t.
    pub reach: f32,
    /// The leading dimensions that codes cover.
    pub prefix: usize,
    pub proof: Proof,
}

/// Matching rows of two buckets.
#[derive(Clone, Default)]
pub struct Pairs {
    pub left: Vec<u32>,
    pub right: Vec<u32>,
    /// Meaningless unless the join asks for distances.
    pub distances: Vec<f64>,
    /// Only a nearest join has them.
    pub ranks: Vec<i64>,
}

impl Pairs {
    /// Each left row with the right row of the same number.
    pub(super) fn row_by_row(distances: Vec<f64>) -> Self {
        let rows = Vec::from_iter(0..distances.len() as u32);
        Self {
            left: rows.clone(),
            right: rows,
            distances,
            ranks: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.left.len()
    }

    pub fn resize(&mut self, len: usize) {
        self.left.resize(len, 0);
        self.right.resize(len, 0);
        self.distances.resize(len, 0.0);
        self.ranks.truncate(len);
    }

    #[inline(always)]
    pub fn push(&mut self, left: u32, right: u32, distance: f64) {
        self.left.push(left);
        self.right.push(right);
        self.distances.push(distance);
    }

    /// Drops those from `first` on that are beyond the threshold. A branch for each would wait for its distance.
    #[inline(always)]
    pub(super) fn keep_within(&mut self, first: usize, threshold: f64) {
        let mut len = first;
        for at in first..self.len() {
            (self.left[len], self.right[len], self.distances[len]) =
                (self.left[at], self.right[at], self.distances[at]);
            len += usize::from(self.distances[len] <= threshold);
        }
        self.resize(len);
    }

    /// Keeps those that `verdicts` selects. They have no ranks.
    pub(super) fn retain(&mut self, verdicts: impl Iterator<Item = bool>) {
        let mut len = 0;
        for (at, is_kept) in verdicts.enumerate() {
            (self.left[len], self.right[len], self.distances[len]) =
                (self.left[at], self.right[at], self.distances[at]);
            len += usize::from(is_kept);
        }
        self.resize(len);
    }

    /// Gives them to `collector`, and forgets them. Their left rows are those of `anchor`.
    pub(super) fn hand_over(
        &mut self,
        job: &Job,
        collector: &mut impl Collector,
        &Edge {
            anchor,
            partner,
            anchor_is_left,
        }: &Edge,
    ) -> Result<()> {
        if self.len() == 0 {
            return Ok(());
        }
        job.stats.pairs.add(self.len() as u64);
        if anchor_is_left {
            collector.collect(anchor, partner, self)?;
        } else {
            std::mem::swap(&mut self.left, &mut self.right);
            collector.collect(partner, anchor, self)?;
        }
        self.resize(0);
        Ok(())
    }
}

/// Takes the pairs that one thread finds.
pub trait Collector: Send {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()>;

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

/// Makes a collector for each thread. It is not generic, so that each join is compiled once.
pub type Collectors<'a> = &'a (dyn Fn() -> Box<dyn Collector + 'a> + Sync);

impl Collector for Box<dyn Collector + '_> {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        self.as_mut().collect(left, right, pairs)
    }

    fn finish(&mut self) -> Result<()> {
        self.as_mut().finish()
    }
}

pub(super) struct Edge<'a> {
    pub anchor: &'a Bucket,
    pub partner: &'a Bucket,
    pub anchor_is_left: bool,
}

impl Edge<'_> {
    fn cells(&self) -> (u32, u32) {
        if self.anchor_is_left {
            (self.anchor.cell, self.partner.cell)
        } else {
            (self.partner.cell, self.anchor.cell)
        }
    }
}

/// One thread's state.
pub(super) struct EdgeJoiner<'a, C> {
    job: &'a Job,
    geometry: Geometry<'a>,
    method: Method,
    pub collector: C,
    encoder: Encoder,
    strip: Strip,
    hits: Hits,
    pairs: Pairs,
    sides: [Sieved; 2],
    scratch: Option<Projections>,
}

#[derive(Default)]
struct Projections {
    picks: Picks,
    of_anchor: Vec<f32>,
    of_partners: Vec<f32>,
}

impl<'a, C: Collector> EdgeJoiner<'a, C> {
    pub fn new(job: &'a Job, geometry: Geometry<'a>, method: Method, collector: C) -> Self {
        let encoder = Encoder::new(&geometry.space);
        let (strip, hits, pairs, sides) = Default::default();
        Self {
            job,
            geometry,
            method,
            collector,
            encoder,
            strip,
            hits,
            pairs,
            sides,
            scratch: None,
        }
    }

    /// Joins `edges`, in which those of one anchor are together. Each bucket's rows are projected
    /// on all its directions in one pass, since that pass is bound by memory.
    pub fn join(&mut self, edges: &[Edge]) -> Result<()> {
        let Geometry {
            space, left, right, ..
        } = self.geometry;
        let mut directions = Codes::with_capacity(self.method.prefix, edges.len());
        let mut live: Vec<(usize, Plane, f32)> = Vec::with_capacity(edges.len());
        for (at, edge) in edges.iter().enumerate() {
            let (a, b) = edge.cells();
            let centres = (left.centres.get(a as usize), right.centres.get(b as usize));
            let (to, from) = if edge.anchor_is_left {
                centres
            } else {
                (centres.1, centres.0)
            };
            self.encoder.push_point(&mut directions, to, from);
            let plane = Plane::new(&directions, at, space.dimensions, self.method.reach >= 1.0);
            live.extend(
                self.geometry
                    .radius(a, b)
                    .filter(|_| self.geometry.may_match(a, b, plane.least_length()))
                    .map(|radius| (at, plane, radius)),
            );
        }

        let mut scratch = self.scratch.take().unwrap_or_default();
        let Projections {
            picks,
            of_anchor,
            of_partners,
        } = &mut scratch;
        let mut project = |strip: &mut Strip,
                           bucket: &Bucket,
                           edges: &mut dyn Iterator<Item = usize>,
                           products: &mut Vec<f32>| {
            picks.reset(0);
            edges.for_each(|at| directions.pick(picks, at, 0.0));
            space.kernel.products(
                strip,
                directions.picked(picks),
                bucket.codes.all(),
                products,
            );
        };
        let width = |bucket: &Bucket| bucket.codes.all().picks.padded_len();

        let mut by_partner: Vec<usize> = live.iter().map(|&(at, ..)| at).collect();
        by_partner.sort_unstable_by_key(|&at| std::ptr::from_ref(edges[at].partner));
        let mut starts = vec![0; edges.len()];
        of_partners.clear();
        for group in by_partner.chunk_by(|&a, &b| std::ptr::eq(edges[a].partner, edges[b].partner))
        {
            let partner = edges[group[0]].partner;
            group
                .iter()
                .enumerate()
                .for_each(|(number, &at)| starts[at] = of_partners.len() + number * width(partner));
            project(
                &mut self.strip,
                partner,
                &mut group.iter().copied(),
                of_partners,
            );
        }
        for group in live.chunk_by(|a, b| std::ptr::eq(edges[a.0].anchor, edges[b.0].anchor)) {
            let anchor = edges[group[0].0].anchor;
            of_anchor.clear();
            project(
                &mut self.strip,
                anchor,
                &mut group.iter().map(|&(at, ..)| at),
                of_anchor,
            );
            for (&(at, plane, radius), products) in
                group.iter().zip(of_anchor.chunks(width(anchor)))
            {
                self.join_edge(
                    &edges[at],
                    plane,
                    radius,
                    [products, &of_partners[starts[at]..]],
                )?;
            }
        }
        self.scratch = Some(scratch);
        Ok(())
    }

    fn join_edge(
        &mut self,
        edge: &Edge,
        plane: Plane,
        radius: f32,
        products: [&[f32]; 2],
    ) -> Result<()> {
        let Geometry {
            space, threshold, ..
        } = self.geometry;
        let limit = if self.job.tuning.no_row_sieve || radius.is_infinite() {
            f32::INFINITY
        } else {
            self.method.reach * radius
        };
        let [anchor, partner] = &mut self.sides;
        let any = space.kernel.vectorised(
            #[inline(always)]
            || {
                let least = [
                    anchor.measure(edge.anchor, &plane, products[0]),
                    partner.measure(edge.partner, &plane.opposite(), products[1]),
                ];
                let any = least[0] + least[1] <= limit;
                if any {
                    // A little wider than needed, so that rounding never moves a row up a step too many.
                    let span = (limit - least[0] - least[1])
                        + 1e-5 * (limit + least[0].abs() + least[1].abs());
                    let per_key = if std::ptr::eq(edge.anchor, edge.partner) {
                        0.0
                    } else {
                        STEPS as f32 / span
                    };
                    anchor.sort(least, limit, per_key);
                    partner.sort([least[1], least[0]], limit, per_key);
                    anchor.pick(edge.anchor, &plane, products[0], radius, &threshold);
                    partner.pick(
                        edge.partner,
                        &plane.opposite(),
                        products[1],
                        radius,
                        &threshold,
                    );
                }
                any
            },
        );
        if !any {
            return Ok(());
        }

        let mut compared = 0;
        let mut rechecked = 0;
        for first in (0..self.sides[0].picks.len()).step_by(STRIP) {
            let [anchor, partner] = &self.sides;
            let start = if std::ptr::eq(edge.anchor, edge.partner) {
                first
            } else {
                0
            };
            let span = start..partner.ends[STEPS - 1 - anchor.step_at(first)] as usize;
            compared += span.len() * STRIP.min(anchor.picks.len() - first);
            let left = edge.anchor.codes.picked(&anchor.picks);
            let right = edge.partner.codes.picked(&partner.picks);
            space
                .kernel
                .matches(&mut self.strip, left, first, right, span, &mut self.hits);
            if self.hits.is_empty() {
                continue;
            }
            rechecked += space.kernel.vectorised(
                #[inline(always)]
                || with_scalar!(edge.anchor.chunk.vectors.element(), T => self.recheck::<T>(edge, limit)),
            );
            if self.pairs.len() >= FLUSH_AT {
                self.flush(edge)?;
            }
        }
        self.job.stats.distance_computations.add(compared as u64);
        self.job.stats.rechecks.add(rechecked);
        self.flush(edge)
    }

    /// Turns hits into pairs, and returns how many needed the stored values.
    #[inline(always)]
    fn recheck<T: Scalar>(&mut self, edge: &Edge, limit: f32) -> u64 {
        let space = self.geometry.space;
        let threshold = self.geometry.threshold.distance;
        let proof = self.method.proof;
        let [anchor, partner] = &self.sides;
        let dimensions = space.dimensions;
        let anchor_values = edge.anchor.chunk.vectors.values::<T>();
        let partner_values = edge.partner.chunk.vectors.values::<T>();
        let diagonal = std::ptr::eq(edge.anchor, edge.partner);
        let mut rechecked = 0;
        let first = self.pairs.len();
        for (i, j, value) in self.hits.iter() {
            let x = anchor.rows[i];
            let y = partner.rows[j];
            // A tile overhangs the staircase. Its extra pairs would depend on how rows fell into tiles.
            if (diagonal && i >= j) || x.key + y.key > limit {
                continue;
            }
            if proof == Proof::Match && value + x.doubt + y.doubt <= 0.0 {
                self.pairs.push(x.row, y.row, threshold);
                continue;
            }
            rechecked += 1;
            let x_values = &anchor_values[x.row as usize * dimensions..][..dimensions];
            let y_values = &partner_values[y.row as usize * dimensions..][..dimensions];
            let distance = space.metric.distance(x_values, y_values, || {
                (
                    edge.anchor.norm(x.row as usize),
                    edge.partner.norm(y.row as usize),
                )
            });
            self.pairs.push(x.row, y.row, distance);
        }
        self.pairs.keep_within(first, threshold);
        rechecked
    }

    fn flush(&mut self, edge: &Edge) -> Result<()> {
        self.pairs.hand_over(self.job, &mut self.collector, edge)?;
        self.job.check()
    }
}

#[derive(Clone, Copy, Default)]
struct SievedRow {
    row: u32,
    step: u32,
    key: f32,
    doubt: f32,
}

/// The rows of one bucket that can reach across a plane, nearest to it first.
#[derive(Default)]
struct Sieved {
    /// Of all the bucket's rows.
    keys: Vec<f32>,
    unsorted: Vec<u32>,
    rows: Vec<SievedRow>,
    picks: Picks,
    /// The number of rows up to and including each step.
    ends: [u32; STEPS],
}

impl Sieved {
    /// Computes all rows' keys, and returns the least.
    #[inline(always)]
    fn measure(&mut self, bucket: &Bucket, plane: &Plane, products: &[f32]) -> f32 {
        self.keys.resize(bucket.len(), 0.0);
        // With the bits of negative floats inverted, floats are ordered like integers, whose minimum vectorises.
        let ordered = |bits: i32| bits ^ ((bits >> 31) & i32::MAX);
        let mut least = i32::MAX;
        for ((key, &product), &error) in self
            .keys
            .iter_mut()
            .zip(products)
            .zip(bucket.codes.errors())
        {
            *key = plane.key(product, error);
            least = least.min(ordered(key.to_bits() as i32));
        }
        f32::from_bits(ordered(least) as u32)
    }

    /// Keeps the rows that can reach the other side's nearest row, and sorts them by counting.
    #[inline(always)]
    fn sort(&mut self, [least, other_least]: [f32; 2], limit: f32, steps_per_key: f32) {
        self.unsorted.resize(self.keys.len() + 1, 0);
        let mut len = 0;
        for (row, key) in self.keys.iter().enumerate() {
            self.unsorted[len] = row as u32;
            len += usize::from(key + other_least <= limit);
        }
        let step = |key: f32| (((key - least) * steps_per_key) as u32).min(STEPS as u32 - 1);
        self.ends = [0; STEPS];
        for &row in &self.unsorted[..len] {
            self.ends[step(self.keys[row as usize]) as usize] += 1;
        }
        let mut total = 0;
        for end in &mut self.ends {
            total += std::mem::replace(end, total);
        }
        self.rows.resize(len, SievedRow::default());
        for &row in &self.unsorted[..len] {
            let key = self.keys[row as usize];
            let end = &mut self.ends[step(key) as usize];
            self.rows[*end as usize] = SievedRow {
                row,
                step: step(key),
                key,
                doubt: 0.0,
            };
            *end += 1;
        }
    }

    #[inline(always)]
    fn pick(
        &mut self,
        bucket: &Bucket,
        plane: &Plane,
        products: &[f32],
        radius: f32,
        threshold: &Threshold,
    ) {
        self.picks.reset(self.rows.len());
        let shared = (!threshold.metric.is_product()).then(|| threshold.allowance(0.0));
        for (at, sieved) in self.rows.iter_mut().enumerate() {
            let row = sieved.row as usize;
            let codes = &bucket.codes;
            let allowance = shared.unwrap_or_else(|| threshold.allowance(bucket.norm(row)));
            let bounds = plane.bounds(
                products[row],
                codes.square(row),
                codes.errors()[row],
                radius,
                allowance,
            );
            codes.pick_at(&mut self.picks, at, row, bounds.term);
            sieved.doubt = bounds.doubt;
        }
    }

    fn step_at(&self, at: usize) -> usize {
        self.rows[at].step as usize
    }
}
