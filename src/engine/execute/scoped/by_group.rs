//! The rows of a join's sides, rewritten so that each group lies together.

use std::sync::Arc;

use arrow::buffer::Buffer;

use super::Keys;
use super::parts::Parts;
use crate::engine::execute::edge::{Collectors, Edge, FLUSH_AT};
use crate::engine::execute::stream::Stream;
use crate::engine::execute::{Bucket, Collector, JoinSide, Output, Pairs, Side};
use crate::engine::job::{Job, Phase, Result};
use crate::engine::partition::{CellCount, Sample, SampleSize, train};
use crate::engine::store::{Chunk, Fetched, Piece, Selection, Store, divide, read_ahead};
use crate::engine::vector::{Matrix, Points, Space};

/// The rows of a bucket that are in one group.
#[derive(Clone, Copy)]
pub struct Members<'a> {
    pub bucket: &'a Bucket,
    pub rows: &'a [u32],
}

/// Adds the pairs of a small group's left and right rows.
type Measure<'a> = &'a (dyn Fn(Members, Members, &mut Pairs) -> Result<()> + Sync);

pub struct ByGroup<'a> {
    job: &'a Job,
    /// One for a self-join, else two.
    sides: Vec<&'a Side<'a>>,
    space: Space,
    keys: Keys,
    parts: Parts,
    /// A cell for each part. Sides of the same rows share one store.
    stores: Vec<Store>,
}

impl<'a> ByGroup<'a> {
    pub fn new(job: &'a Job, space: Space, left: &'a Side<'a>, right: Option<&'a Side<'a>>) -> Result<Self> {
        job.begin(Phase::Bucket, 0);
        let (sides, keys): (Vec<&Side>, _) =
            ([left].into_iter().chain(right).collect(), Keys::new(left, right.unwrap_or(left))?);
        let distinct = &sides[..if right.is_some_and(|right| right.pieces != left.pieces) { 2 } else { 1 }];
        let parts = Parts::new(job, &keys, distinct)?;
        let rewrite = |side: &&Side| {
            let assign = |chunk: &Chunk| {
                let own = keys.of_columns(side.keys.iter().map(|&key| &chunk.columns[key]))?;
                Ok(own.into_iter().map(|key| parts.of(key)).collect())
            };
            divide(job, side.store, &side.pieces, parts.len(), Box::new(assign))
        };
        let stores = distinct.iter().map(rewrite).collect::<Result<_>>()?;
        Ok(Self { job, sides, space, keys, parts, stores })
    }

    pub fn each_small(&self, measure: Measure, collector: Collectors) -> Result<()> {
        let Self { job, sides, stores, .. } = self;
        let _held = job.memory.hold(stores.iter().map(Store::footprint).sum::<usize>() + Output::memory(job));
        let all: Vec<Vec<Piece>> = stores.iter().map(Store::pieces).collect();
        let pieces = |side: JoinSide, pack: u32| Piece::of_cell(side.of::<Vec<Piece>>(&all), pack);
        let both = &JoinSide::BOTH[..sides.len()];
        let packs: Vec<u32> =
            (0..self.parts.packs).filter(|&pack| both.iter().all(|&side| !pieces(side, pack).is_empty())).collect();
        job.begin(Phase::Join, packs.len() as u64);
        job.stats.estimated_recall.lock().get_or_insert((1.0, 1.0));
        let request = |at: usize| {
            let of_side =
                |&side: &JoinSide| pieces(side, packs[at]).iter().map(move |piece| (piece, &side.of(sides).selection));
            both.iter().flat_map(of_side).collect()
        };
        let states = read_ahead(job, packs.len(), request, |fetched| {
            job.drain(fetched, collector, |collector, (at, mut fetched)| {
                let loaded =
                    both.iter().map(|&side| self.load(side.of::<&Side>(sides), pieces(side, packs[at]), &mut fetched));
                let loaded = loaded.collect::<Result<Vec<_>>>()?;
                drop(fetched);
                job.stats.done.add(1);
                self.join_pack(&loaded[0], JoinSide::Right.of(&loaded), measure, collector)
            })
        })?;
        states.into_iter().try_for_each(|mut collector| collector.finish())
    }

    fn load(&self, side: &Side, pieces: &[Piece], fetched: &mut Fetched) -> Result<Pack> {
        let chunk = fetched.chunk(pieces, &side.selection, &side.store.layout.types, side.element)?;
        let mut keyed: Vec<(u128, u32)> = self.keys.of_loaded(side, &chunk)?.into_iter().zip(0..).collect();
        keyed.sort_unstable();
        let (keys, rows) = keyed.into_iter().unzip();
        Ok(Pack { bucket: Bucket::of_rows(self.job, &self.space, chunk), keys, rows })
    }

    fn join_pack(&self, left: &Pack, right: &Pack, measure: Measure, collector: &mut impl Collector) -> Result<()> {
        let (edge, mut pairs) =
            (Edge { anchor: &left.bucket, partner: &right.bucket, anchor_is_left: true }, Pairs::default());
        for group in left.keys.chunk_by(|a, b| a == b) {
            let (ours, theirs) = (left.members(group[0]), right.members(group[0]));
            self.job.stats.rechecks.add((ours.rows.len() * theirs.rows.len()) as u64);
            measure(ours, theirs, &mut pairs)?;
            if pairs.len() >= FLUSH_AT {
                pairs.hand_over(self.job, collector, &edge)?;
            }
        }
        pairs.hand_over(self.job, collector, &edge)
    }

    /// Calls `join` with the sides of each large group, which have no keys.
    pub fn each_large(&self, cells: CellCount, join: &dyn Fn(&Side, Option<&Side>) -> Result<()>) -> Result<()> {
        let Self { job, sides, stores, .. } = self;
        let is_one_source = Arc::ptr_eq(&sides[0].store.layout, &JoinSide::Right.of(sides).store.layout);
        for part in self.parts.packs..self.parts.len() as u32 {
            let one_cell =
                |store: &Store| store.part(part, store.layout.with_centres(Points::zeros(self.space.dimensions, 1)));
            let mut own: Vec<Store> = stores.iter().map(one_cell).collect();
            let Some(larger) =
                own.iter().max_by_key(|store| store.rows()).filter(|_| own.iter().all(|store| store.rows() > 0))
            else {
                continue;
            };
            let centres = centres_for(job, larger, cells)?;
            own.iter_mut().for_each(|store| store.layout = store.layout.with_centres(centres.clone()));
            if let ([left, right], true) = (&mut own[..], is_one_source) {
                right.layout = Arc::clone(&left.layout);
            }
            let side = |(at, side): (JoinSide, &&Side)| {
                Side::new(job, at.of(&own), side.selection.columns.clone(), None, side.element)
            };
            let own = JoinSide::BOTH.into_iter().zip(sides).map(side).collect::<Result<Vec<Side>>>()?;
            join(&own[0], own.get(1))?;
        }
        Ok(())
    }
}

/// A pack's rows of one side, in order of key.
struct Pack {
    bucket: Bucket,
    keys: Vec<u128>,
    rows: Vec<u32>,
}

impl Pack {
    fn members(&self, key: u128) -> Members<'_> {
        let range = self.keys.partition_point(|&other| other < key)..self.keys.partition_point(|&other| other <= key);
        Members { bucket: &self.bucket, rows: &self.rows[range] }
    }
}

/// Trains them on a sample of a store that has one cell.
fn centres_for(job: &Job, store: &Store, cells: CellCount) -> Result<Points> {
    let (side, space) = (Side::new(job, store, Vec::new(), None, store.element())?, store.layout.space);
    let mut sample = Sample::new(job, SampleSize::new(job, cells, Some(side.rows() as usize)));
    let limit = sample.limit_after(&Matrix::new(side.element, space.dimensions, Buffer::default()));
    let side = side.with_rowids(job, |rowid| job.hash(rowid as u64) <= limit)?;
    Stream::new(job, &side, &side.pieces, Selection::of_rows(true, Vec::new())).map(job, |_, chunk| {
        sample.add(&chunk.rowids, &chunk.vectors);
        Ok(())
    })?;
    let (rows, cells) = sample.rows();
    train(job, &space, &rows, cells)
}
