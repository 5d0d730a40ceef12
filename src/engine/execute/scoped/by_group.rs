//! The rows of a join's sides, rewritten so that each group lies together.

use super::Keys;
use super::own_cells::{JoinOfSides, join_part};
use super::parts::Parts;
use crate::engine::execute::edge::{Collectors, Edge, FLUSH_AT};
use crate::engine::execute::{Bucket, Collector, JoinSide, Output, Pairs, Side};
use crate::engine::job::{Job, Phase, Result};
use crate::engine::partition::CellCount;
use crate::engine::store::{Chunk, Fetched, Piece, Store, divide, read_ahead};
use crate::engine::vector::Space;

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
    pub fn new(
        job: &'a Job,
        space: Space,
        left: &'a Side<'a>,
        right: Option<&'a Side<'a>>,
    ) -> Result<Self> {
        job.begin(Phase::Bucket, 0);
        let sides: Vec<&Side> = [left].into_iter().chain(right).collect();
        let keys = Keys::new(left, right.unwrap_or(left))?;
        let distinct = &sides[..if right.is_some_and(|right| right.pieces != left.pieces) {
            2
        } else {
            1
        }];
        let parts = Parts::new(job, &keys, distinct)?;
        let rewrite = |side: &&Side| {
            let assign = |chunk: &Chunk| {
                let own = keys.of_columns(side.keys.iter().map(|&key| &chunk.columns[key]))?;
                Ok(own.into_iter().map(|key| parts.of(key)).collect())
            };
            divide(job, side.store, &side.pieces, parts.len(), Box::new(assign))
        };
        let stores = distinct.iter().map(rewrite).collect::<Result<_>>()?;
        Ok(Self {
            job,
            sides,
            space,
            keys,
            parts,
            stores,
        })
    }

    pub fn each_small(&self, measure: Measure, collector: Collectors) -> Result<()> {
        let Self {
            job, sides, stores, ..
        } = self;
        let _held = job
            .memory
            .hold(stores.iter().map(Store::footprint).sum::<usize>() + Output::memory(job));
        let all: Vec<Vec<Piece>> = stores.iter().map(Store::pieces).collect();
        let pieces = |side: JoinSide, pack: u32| Piece::of_cell(side.of::<Vec<Piece>>(&all), pack);
        let both = &JoinSide::BOTH[..sides.len()];
        let packs: Vec<u32> = (0..self.parts.packs)
            .filter(|&pack| both.iter().all(|&side| !pieces(side, pack).is_empty()))
            .collect();
        job.begin(Phase::Join, packs.len() as u64);
        job.stats.estimated_recall.lock().get_or_insert((1.0, 1.0));
        let request = |at: usize| {
            let of_side = |&side: &JoinSide| {
                pieces(side, packs[at])
                    .iter()
                    .map(move |piece| (piece, &side.of(sides).selection))
            };
            both.iter().flat_map(of_side).collect()
        };
        let states = read_ahead(job, packs.len(), request, |fetched| {
            job.drain(fetched, collector, |collector, (at, mut fetched)| {
                let loaded = both.iter().map(|&side| {
                    self.load(
                        side.of::<&Side>(sides),
                        pieces(side, packs[at]),
                        &mut fetched,
                    )
                });
                let loaded = loaded.collect::<Result<Vec<_>>>()?;
                drop(fetched);
                job.stats.done.add(1);
                self.join_pack(&loaded[0], JoinSide::Right.of(&loaded), measure, collector)
            })
        })?;
        states
            .into_iter()
            .try_for_each(|mut collector| collector.finish())
    }

    fn load(&self, side: &Side, pieces: &[Piece], fetched: &mut Fetched) -> Result<Pack> {
        let chunk = fetched.chunk(
            pieces,
            &side.selection,
            &side.store.layout.types,
            side.element,
        )?;
        let mut keyed: Vec<(u128, u32)> = self
            .keys
            .of_loaded(side, &chunk)?
            .into_iter()
            .zip(0..)
            .collect();
        keyed.sort_unstable();
        let (keys, rows) = keyed.into_iter().unzip();
        Ok(Pack {
            bucket: Bucket::of_rows(self.job, &self.space, chunk),
            keys,
            rows,
        })
    }

    fn join_pack(
        &self,
        left: &Pack,
        right: &Pack,
        measure: Measure,
        collector: &mut impl Collector,
    ) -> Result<()> {
        let edge = Edge {
            anchor: &left.bucket,
            partner: &right.bucket,
            anchor_is_left: true,
        };
        let mut pairs = Pairs::default();
        for group in left.keys.chunk_by(|a, b| a == b) {
            let ours = left.members(group[0]);
            let theirs = right.members(group[0]);
            self.job
                .stats
                .rechecks
                .add((ours.rows.len() * theirs.rows.len()) as u64);
            measure(ours, theirs, &mut pairs)?;
            if pairs.len() >= FLUSH_AT {
                pairs.hand_over(self.job, collector, &edge)?;
            }
        }
        pairs.hand_over(self.job, collector, &edge)
    }

    /// Calls `join` with the sides of each large group, which have no keys.
    pub fn each_large(&self, cells: CellCount, join: JoinOfSides) -> Result<()> {
        let mut large = self.parts.packs..self.parts.len() as u32;
        large.try_for_each(|part| join_part(self.job, &self.sides, &self.stores, part, cells, join))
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
        let range = self.keys.partition_point(|&other| other < key)
            ..self.keys.partition_point(|&other| other <= key);
        Members {
            bucket: &self.bucket,
            rows: &self.rows[range],
        }
    }
}
