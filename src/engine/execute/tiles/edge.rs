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

use super::plane::Plane;
use super::row_sieve::{STEPS, Sieved};
use crate::engine::execute::Bucket;
use crate::engine::execute::sweep::Outbox;
use crate::engine::job::{Job, Result};
use crate::engine::kernel::{Hits, Picks, STRIP, Strip};
use crate::engine::orchestrate::Geometry;
use crate::engine::vector::{Codes, Encoder, QuickTest, Scalar, with_scalar};

/// How much is settled about a pair before the collector gets it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Proof {
    /// It matches. If the codes prove that, it has no distance.
    Match,
    Distance,
}

/// How a pass over the graph compares rows.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Comparison {
    /// The row sieve's t.
    pub reach: f32,
    /// The leading dimensions that codes cover.
    pub prefix: usize,
    pub proof: Proof,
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
pub(super) struct EdgeJoiner<'a> {
    job: &'a Job,
    geometry: Geometry<'a>,
    comparison: Comparison,
    pub outbox: Outbox<'a>,
    encoder: Encoder,
    strip: Strip,
    hits: Hits,
    sides: [Sieved; 2],
    scratch: Option<Projections>,
}

#[derive(Default)]
struct Projections {
    picks: Picks,
    of_anchor: Vec<f32>,
    of_partners: Vec<f32>,
}

impl<'a> EdgeJoiner<'a> {
    pub fn new(
        job: &'a Job,
        geometry: Geometry<'a>,
        comparison: Comparison,
        outbox: Outbox<'a>,
    ) -> Self {
        Self {
            job,
            geometry,
            comparison,
            outbox,
            encoder: Encoder::new(&geometry.space),
            strip: Strip::default(),
            hits: Hits::default(),
            sides: Default::default(),
            scratch: None,
        }
    }

    /// Joins `edges`, in which those of one anchor are together. Each bucket's rows are projected
    /// on all its directions in one pass, since that pass is bound by memory.
    pub fn join(&mut self, edges: &[Edge]) -> Result<()> {
        let Geometry {
            space, left, right, ..
        } = self.geometry;
        let mut directions = Codes::with_capacity(self.comparison.prefix, edges.len());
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
            let plane = Plane::new(
                &directions,
                at,
                space.dimensions,
                self.comparison.reach >= 1.0,
            );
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
            for at in edges {
                directions.pick(picks, at, 0.0);
            }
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
            for (number, &at) in group.iter().enumerate() {
                starts[at] = of_partners.len() + number * width(partner);
            }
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
            self.comparison.reach * radius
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
            if self.outbox.is_full() {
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
        let proof = self.comparison.proof;
        let [anchor, partner] = &self.sides;
        let dimensions = space.dimensions;
        let anchor_values = edge.anchor.chunk.vectors.values::<T>();
        let partner_values = edge.partner.chunk.vectors.values::<T>();
        let diagonal = std::ptr::eq(edge.anchor, edge.partner);
        let mut quick = QuickTest::new(&space, T::ELEMENT, threshold);
        let mut rechecked = 0;
        let first = self.outbox.pairs.len();
        for (i, j, value) in self.hits.iter() {
            let x = anchor.rows[i];
            let y = partner.rows[j];
            // A tile overhangs the staircase. Its extra pairs would depend on how rows fell into tiles.
            if (diagonal && i >= j) || x.key + y.key > limit {
                continue;
            }
            if proof == Proof::Match && value + x.doubt + y.doubt <= 0.0 {
                self.outbox.pairs.push(x.row, y.row, threshold);
                continue;
            }
            rechecked += 1;
            let rows = || {
                [
                    edge.anchor.row(x.row as usize),
                    edge.partner.row(y.row as usize),
                ]
            };
            if quick.rules_out(rows) {
                continue;
            }
            let x_values = &anchor_values[x.row as usize * dimensions..][..dimensions];
            let y_values = &partner_values[y.row as usize * dimensions..][..dimensions];
            let distance = space.metric.distance(x_values, y_values, || {
                (
                    edge.anchor.norm(x.row as usize),
                    edge.partner.norm(y.row as usize),
                )
            });
            quick.note(distance);
            self.outbox.pairs.push(x.row, y.row, distance);
        }
        self.outbox.pairs.keep_within(first, threshold);
        rechecked
    }

    fn flush(&mut self, edge: &Edge) -> Result<()> {
        self.outbox
            .hand_over_as(edge.anchor, edge.partner, edge.anchor_is_left)
    }
}
