//! The rows of a join's sides, rewritten so that each group lies together.

use super::Keys;
use super::parts::Parts;
use super::small::{Members, measure_all};
use crate::engine::execute::own_cells::{CellsFor, JoinOfSides, join_part};
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::sweep::Outbox;
use crate::engine::execute::{Bucket, Join, JoinSide, Side};
use crate::engine::job::{Job, MemoryPlan, Phase, PlanNote, Result};
use crate::engine::store::{Chunk, Fetched, Piece, Store, divide, read_ahead};

/// A large group is joined by one thread alone if it has at most this part of a thread's even share of the rows.
const LONGEST_TURN: f64 = 0.6;
/// Groups share the threads only if each gets this many on average, so that whole threads can be dealt out fairly.
const LEAST_TEAM: usize = 2;

/// The bytes and the part of a large group.
type Large = (usize, u32);
type JoinOfPart<'a> = &'a (dyn Fn(&Job, u32) -> Result<()> + Sync);

pub struct ByGroup<'a> {
    job: &'a Job,
    join: &'a Join<'a>,
    /// One for a self-join, else two.
    sides: Vec<&'a Side<'a>>,
    keys: Keys,
    parts: Parts,
    /// A cell for each part. Sides of the same rows share one store.
    stores: Vec<Store>,
}

impl<'a> ByGroup<'a> {
    pub fn new(job: &'a Job, join: &'a Join<'a>) -> Result<Self> {
        job.begin(Phase::Bucket, 0);
        let Join { left, right, .. } = *join;
        let sides = Vec::from_iter(join.sides());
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
            join,
            sides,
            keys,
            parts,
            stores,
        })
    }

    /// Measures all pairs of each small group.
    pub fn join_small(&self, collectors: Collectors) -> Result<()> {
        let Self {
            job, sides, stores, ..
        } = self;
        let _held = job
            .memory
            .hold(stores.iter().map(Store::footprint).sum::<usize>() + job.memory.plan().output());
        let all: Vec<Vec<Piece>> = stores.iter().map(Store::pieces).collect();
        let pieces = |side: JoinSide, pack: u32| Piece::of_cell(side.of::<Vec<Piece>>(&all), pack);
        let both = &JoinSide::BOTH[..sides.len()];
        let packs: Vec<u32> = (0..self.parts.packs)
            .filter(|&pack| both.iter().all(|&side| !pieces(side, pack).is_empty()))
            .collect();
        job.begin(Phase::Join, packs.len() as u64);
        let rows_of = |&pack: &u32| {
            pieces(JoinSide::Left, pack)
                .iter()
                .map(Piece::len)
                .sum::<usize>()
        };
        let rows: usize = packs.iter().map(rows_of).sum();
        job.stats
            .note_plan(PlanNote::exact("all pairs of small groups", rows as u64));
        let request = |at: usize| {
            let of_side = |&side: &JoinSide| {
                pieces(side, packs[at])
                    .iter()
                    .map(move |piece| (piece, &side.of(sides).selection))
            };
            both.iter().flat_map(of_side).collect()
        };
        let outboxes = read_ahead(job, packs.len(), request, |reads| {
            job.drain(
                0..packs.len(),
                || Outbox::new(job, collectors),
                |outbox, at| {
                    let mut fetched = reads.take(at)?;
                    let load = |&side: &JoinSide| {
                        self.load(
                            side.of::<&Side>(sides),
                            pieces(side, packs[at]),
                            &mut fetched,
                        )
                    };
                    let loaded = both.iter().map(load).collect::<Result<Vec<_>>>()?;
                    drop(fetched);
                    job.stats.done.add(1);
                    self.join_pack(&loaded[0], JoinSide::Right.of(&loaded), outbox)
                },
            )
        })?;
        Outbox::finish_all(outboxes)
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
            bucket: Bucket::of_rows(self.job, &self.join.space, chunk),
            keys,
            rows,
        })
    }

    fn join_pack(&self, left: &Pack, right: &Pack, outbox: &mut Outbox) -> Result<()> {
        for group in left.keys.chunk_by(|a, b| a == b) {
            let ours = left.members(group[0]);
            let theirs = right.members(group[0]);
            self.job
                .stats
                .rechecks
                .add((ours.rows.len() * theirs.rows.len()) as u64);
            measure_all(self.join, ours, theirs, &mut outbox.pairs)?;
            if outbox.is_full() {
                outbox.hand_over(&left.bucket, &right.bucket)?;
            }
        }
        outbox.hand_over(&left.bucket, &right.bucket)
    }

    /// Calls `join` with the sides of each large group, which have no keys.
    ///
    /// A group that would be much of the work, or that needs much of the memory, gets several threads.
    /// The others share one queue, and each is joined by one thread alone. A group's pairs are the same either way.
    pub fn each_large(&self, join: JoinOfSides) -> Result<()> {
        let job = self.job;
        let cells = self
            .join
            .goal
            .ranking
            .map_or(CellsFor::Threshold, |_| CellsFor::Nearest);
        let run =
            |job: &Job, part: u32| join_part(job, &self.sides, &self.stores, part, cells, join);

        let groups = self.large_groups();
        let memory = job.memory.plan().group(job.memory.free());
        let even_share = groups.iter().map(|&(bytes, _)| bytes).sum::<usize>() / job.threads();
        let most_bytes =
            MemoryPlan::rows_of_group(memory).min((LONGEST_TURN * even_share as f64) as usize);
        let (largest, others) =
            groups.split_at(groups.partition_point(|&(bytes, _)| bytes > most_bytes));
        self.join_largest(largest, &run)?;
        if others.is_empty() {
            return Ok(());
        }
        job.log(format_args!("{} groups get a thread each", others.len()));
        self.side_by_side(others, &|_| (memory, 1), &run)
    }

    /// Each of these `groups` gets all threads in its turn. But a join has steps that many threads cannot share, so if
    /// all groups fit in memory at once, each gets its share of the threads instead.
    fn join_largest(&self, groups: &[Large], run: JoinOfPart) -> Result<()> {
        let job = self.job;
        let threads = job.threads();
        let total: usize = groups.iter().map(|&(bytes, _)| bytes).sum();
        let memory = job.memory.plan().group(job.memory.free()) * threads;
        let share_of = |bytes: usize| {
            let share = bytes as f64 / total as f64;
            let own_memory = (share * memory as f64) as usize;
            (own_memory, (share * threads as f64).ceil() as usize)
        };
        let fits = |&(bytes, _): &Large| bytes <= MemoryPlan::rows_of_group(share_of(bytes).0);
        let are_few = (2..=threads / LEAST_TEAM).contains(&groups.len());
        if !are_few || !groups.iter().all(fits) {
            job.log(format_args!("{} groups are joined in turn", groups.len()));
            return groups.iter().try_for_each(|&(_, part)| run(job, part));
        }
        job.log(format_args!("{} groups share the threads", groups.len()));
        self.side_by_side(groups, &share_of, run)
    }

    /// `resources` gives the memory and the threads for a group of so many bytes.
    fn side_by_side(
        &self,
        groups: &[Large],
        resources: &(dyn Fn(usize) -> (usize, usize) + Sync),
        run: JoinOfPart,
    ) -> Result<()> {
        let job = self.job;
        job.begin(Phase::Join, groups.len() as u64);
        job.for_each(groups.iter(), |&(bytes, part)| {
            let _held = job.memory.hold(MemoryPlan::memory_for_group(bytes));
            let (memory, threads) = resources(bytes);
            job.apart(memory, threads, |job| run(job, part))?;
            job.stats.done.add(1);
            Ok(())
        })
    }

    /// The largest come first.
    fn large_groups(&self) -> Vec<Large> {
        let mut bytes = vec![0; self.parts.len()];
        for piece in self.stores.iter().flat_map(Store::pieces) {
            bytes[piece.extent.cell as usize] += piece.share_of_bytes();
        }
        let mut groups = Vec::from_iter(bytes.into_iter().zip(0..).skip(self.parts.packs as usize));
        groups.sort_unstable_by(|a, b| b.cmp(a));
        groups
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
