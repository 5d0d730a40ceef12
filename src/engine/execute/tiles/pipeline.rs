//! Follows a schedule on all threads, with the cache that the schedule dictates.
//!
//! The moves of a block are taken a *batch* at a time. A batch becomes work items of two kinds:
//! decode the buckets that were read ahead, then join the batch's buckets with their anchors.
//! Threads take items in order, so a bucket that an item needs is at worst being decoded.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::earlier::{Earlier, Slot};
use super::edge::{Comparison, Edge, EdgeJoiner};
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::sweep::Outbox;
use crate::engine::execute::{Bucket, Join};
use crate::engine::job::{Job, Phase, Result, cut_by_weight, format_bytes};
use crate::engine::kernel::STRIP;
use crate::engine::orchestrate::{Block, BucketGraph, BucketId, CellGraph, Move, Schedule};
use crate::engine::store::{Fetched, read_ahead};

const BUCKETS_PER_BATCH: usize = 2 * STRIP;
/// The partners' rows of one item, summed over its edges. Their projections stay in the CPU's cache.
const ROWS_PER_ITEM: usize = 1 << 16;

/// Where most pairs of two buckets match, this many of them cost as much as the sieve does for one row.
const DENSE_PAIRS_PER_ROW: usize = 16;
/// The items that wait for each thread, where that takes no memory.
const FREE_ITEMS_AHEAD: usize = 128;

fn cache_bytes(job: &Job, graph: &BucketGraph) -> usize {
    let plan = job.memory.plan();
    let largest = graph.sizes().iter().copied().max().unwrap_or(0);
    let batch = plan.tile_batch().min(BUCKETS_PER_BATCH * largest);
    // A schedule needs room for an anchor and a partner, and for the one that comes next.
    plan.cache(job.memory.free(), batch).max(3 * largest)
}

/// Slots that one item fills. Dropping it releases whoever waits for one that it did not fill.
struct Unfilled(Vec<(BucketId, Slot)>);

impl Drop for Unfilled {
    fn drop(&mut self) {
        for (_, slot) in &self.0 {
            slot.get_or_init(|| None);
        }
    }
}

struct Meeting {
    anchor: (BucketId, Slot),
    partner: (BucketId, Slot),
}

enum Item {
    /// Decodes the buckets of the request with this number.
    Decode(usize, Unfilled),
    Join(Vec<Meeting>),
}

struct Batch<'a> {
    block: &'a Block,
    moves: &'a [Move],
    /// The requests that read what it loads.
    requests: Range<usize>,
}

/// Schedules and joins the buckets of the cells that `cells` connects.
pub(super) fn run(
    job: &Job,
    join: &Join,
    cells: CellGraph,
    comparison: Comparison,
    collectors: Collectors,
) -> Result<()> {
    job.begin(Phase::Schedule, 0);
    let right_cells = join.left.cells.len() as u32;
    let buckets = join
        .left
        .buckets
        .iter()
        .map(|bucket| (bucket.cell, bucket.bytes));
    let buckets = buckets.chain(
        join.right
            .iter()
            .flat_map(|side| &side.buckets)
            .map(|bucket| (right_cells + bucket.cell, bucket.bytes)),
    );
    let _held = job.memory.hold(cells.bytes());
    let graph = BucketGraph::new(cells, buckets);
    let cache = cache_bytes(job, &graph);
    let earlier = Earlier::of(job, join, graph.sizes(), cache);
    let schedule = Schedule::choose(job, &graph, cache)?;
    job.log(format_args!(
        "{} buckets make {} pairs, in a {} schedule for a cache of {}",
        graph.len(),
        graph.edges(),
        schedule.kind.name(),
        format_bytes(cache as u64),
    ));
    job.stats.buckets.raise_to(graph.len() as u64);
    job.stats.bucket_pairs.raise_to(graph.edges());
    job.stats.schedule.lock().get_or_insert(schedule.kind);

    job.begin(Phase::Join, graph.edges());
    // A waiting item keeps its buckets in memory, which costs nothing if none is ever evicted.
    let fits = graph.sizes().iter().sum::<usize>() <= cache;
    let ahead = job.threads().max(2) * if fits { FREE_ITEMS_AHEAD } else { 1 };
    let lasting = earlier.as_ref().map_or(&[][..], |earlier| &earlier.own);
    follow(job, join, &schedule, comparison, ahead, lasting, collectors)?;
    if let Some(earlier) = earlier {
        earlier.keep();
    }
    Ok(())
}

/// About so many items wait `ahead` of the threads. If buckets outlast this schedule, each has a `lasting` slot.
fn follow(
    job: &Job,
    join: &Join,
    schedule: &Schedule,
    comparison: Comparison,
    ahead: usize,
    lasting: &[Slot],
    collectors: Collectors,
) -> Result<()> {
    let mut cache: Vec<Option<Slot>> =
        vec![None; join.left.buckets.len() + join.right.map_or(0, |right| right.buckets.len())];
    // The threads fill slots while the items are made, so it is noted beforehand which are to be read.
    let mut is_loaded = Vec::from_iter(lasting.iter().map(|slot| slot.get().is_some()));
    schedule.walk(job, |blocks, moves| {
        let (batches, requests) = cut_batches(job, join, blocks, moves, &mut is_loaded);
        let request = |at: usize| {
            let located = requests[at].iter().map(|&bucket| join.locate(bucket));
            located
                .flat_map(|(side, number)| {
                    side.pieces(number)
                        .iter()
                        .map(|piece| (piece, &side.selection))
                })
                .collect()
        };
        let joiners = read_ahead(job, requests.len(), request, |reads| {
            let items = Items {
                job,
                join,
                schedule,
                requests: &requests,
                batches: batches.iter(),
                cache: &mut cache,
                lasting,
                radius: join.geometry().threshold.radius(0.0, 0.0).unwrap_or(0.0),
                ahead,
                decodes: VecDeque::new(),
                joins: VecDeque::new(),
            };
            let joiner = || {
                EdgeJoiner::new(
                    job,
                    join.geometry(),
                    comparison,
                    Outbox::new(job, collectors),
                )
            };
            job.drain_ahead(ahead / 2, items, joiner, |joiner, item| match item {
                Item::Decode(request, slots) => {
                    decode(job, join, comparison.prefix, reads.take(request)?, slots)
                }
                Item::Join(meetings) => meet(job, joiner, &meetings),
            })
        })?;
        Outbox::finish_all(joiners.into_iter().map(|joiner| joiner.outbox))
    })
}

/// A bucket with a lasting slot is read only if it is not yet marked in `is_loaded`.
fn cut_batches<'a>(
    job: &Job,
    join: &Join,
    blocks: &'a [Block],
    moves: &'a [Vec<Move>],
    is_loaded: &mut [bool],
) -> (Vec<Batch<'a>>, Vec<Vec<BucketId>>) {
    let limit = job.memory.plan().tile_batch();
    let weight = |step: &Move| match *step {
        Move::Evict(_) => 0,
        Move::Load(bucket) | Move::Hit(bucket) => {
            let (side, number) = join.locate(bucket);
            side.buckets[number].bytes.max(limit / BUCKETS_PER_BATCH)
        }
    };
    let mut batches = Vec::new();
    let mut requests = Vec::new();
    for (block, moves) in blocks.iter().zip(moves) {
        for moves in cut_by_weight(moves.iter().map(weight), limit)
            .into_iter()
            .map(|run| &moves[run])
        {
            let loads: Vec<BucketId> = moves
                .iter()
                .filter_map(|step| {
                    if let Move::Load(bucket) = *step {
                        Some(bucket)
                    } else {
                        None
                    }
                })
                .filter(|&bucket| {
                    let mark = is_loaded.get_mut(bucket as usize);
                    !mark.is_some_and(|mark| std::mem::replace(mark, true))
                })
                .collect();
            let sizes = loads
                .iter()
                .map(|&bucket| join.locate(bucket))
                .map(|(side, number)| side.stored_bytes(number));
            let first = requests.len();
            requests.extend(
                cut_by_weight(sizes, job.memory.plan().request)
                    .into_iter()
                    .map(|run| loads[run].to_vec()),
            );
            batches.push(Batch {
                block,
                moves,
                requests: first..requests.len(),
            });
        }
    }
    (batches, requests)
}

/// The work items of some batches, in order.
struct Items<'a> {
    job: &'a Job,
    join: &'a Join<'a>,
    schedule: &'a Schedule<'a>,
    requests: &'a [Vec<BucketId>],
    batches: std::slice::Iter<'a, Batch<'a>>,
    cache: &'a mut [Option<Slot>],
    lasting: &'a [Slot],
    /// Cells whose rows lie this near their centres are dense.
    radius: f32,
    ahead: usize,
    decodes: VecDeque<Item>,
    joins: VecDeque<Item>,
}

impl Iterator for Items<'_> {
    type Item = Item;

    fn next(&mut self) -> Option<Item> {
        // Buckets are decoded some items before they are needed, so that nobody waits for them.
        while self.decodes.len() + self.joins.len() < self.ahead
            && let Some(batch) = self.batches.next()
        {
            self.enqueue(batch);
        }
        self.decodes.pop_front().or_else(|| self.joins.pop_front())
    }
}

impl Items<'_> {
    fn enqueue(&mut self, batch: &Batch) {
        let reads = self.requests[batch.requests.clone()].iter().flatten();
        let mut reads = reads.peekable();
        let mut loaded = Vec::new();
        let mut meetings = Vec::new();
        for &step in batch.moves {
            let bucket = match step {
                Move::Evict(bucket) => {
                    self.cache[bucket as usize] = None;
                    continue;
                }
                Move::Load(bucket) => {
                    let slot = self
                        .lasting
                        .get(bucket as usize)
                        .cloned()
                        .unwrap_or_default();
                    if reads.next_if_eq(&&bucket).is_some() {
                        loaded.push((bucket, Arc::clone(&slot)));
                        self.job.stats.cache_misses.add(1);
                    }
                    self.cache[bucket as usize] = Some(slot);
                    bucket
                }
                Move::Hit(bucket) => bucket,
            };
            let cached = |bucket: BucketId| Some((bucket, self.cache[bucket as usize].clone()?));
            let meet = |anchor| {
                Some(Meeting {
                    anchor: cached(anchor)?,
                    partner: cached(bucket)?,
                })
            };
            meetings.extend(self.schedule.meetings(batch.block, bucket).filter_map(meet));
        }
        // As in the paper, each edge is two uses of the cache.
        self.job
            .stats
            .cache_hits
            .add((2 * meetings.len() as u64).wrapping_sub(loaded.len() as u64));

        let mut loaded = loaded.into_iter();
        for request in batch.requests.clone() {
            let slots = loaded.by_ref().take(self.requests[request].len()).collect();
            self.decodes
                .push_back(Item::Decode(request, Unfilled(slots)));
        }

        meetings.sort_by_key(|meeting| meeting.anchor.0);
        let weights = Vec::from_iter(meetings.iter().map(|meeting| self.weight(meeting)));
        // A batch makes at least two items, so that two threads can share it.
        let limit = (weights.iter().sum::<usize>() * 2 / 3).min(ROWS_PER_ITEM);
        let mut meetings = meetings.into_iter();
        for run in cut_by_weight(weights, limit) {
            self.joins
                .push_back(Item::Join(meetings.by_ref().take(run.len()).collect()));
        }
    }

    /// The work of a meeting, in rows that go through the sieve.
    fn weight(&self, meeting: &Meeting) -> usize {
        let [anchor, partner] = [meeting.anchor.0, meeting.partner.0].map(|bucket| {
            let (side, number) = self.join.locate(bucket);
            let plan = &side.buckets[number];
            (plan.rows, side.cells[plan.cell as usize].spread)
        });
        let sieved = partner.0.max(ROWS_PER_ITEM / 128);
        let is_dense = anchor.1.max(partner.1) <= self.radius;
        sieved
            + if is_dense {
                anchor.0 * partner.0 / DENSE_PAIRS_PER_ROW
            } else {
                0
            }
    }
}

fn decode(
    job: &Job,
    join: &Join,
    prefix: usize,
    mut fetched: Fetched,
    slots: Unfilled,
) -> Result<()> {
    for (bucket, slot) in &slots.0 {
        let (side, number) = join.locate(*bucket);
        let chunk = side.chunk(number, &side.selection, &mut fetched)?;
        slot.get_or_init(|| {
            Some(Bucket::of_side(
                job,
                &join.space,
                side,
                number,
                chunk,
                prefix,
                None,
            ))
        });
    }
    Ok(())
}

fn meet(job: &Job, joiner: &mut EdgeJoiner, meetings: &[Meeting]) -> Result<()> {
    job.stats.done.add(meetings.len() as u64);
    let edges: Option<Vec<Edge>> = meetings.iter().map(Meeting::edge).collect();
    // If a bucket is missing, the thread that failed to decode it reports why.
    edges.map_or(Ok(()), |edges| joiner.join(&edges))
}

impl Meeting {
    /// Waits until both buckets are decoded.
    fn edge(&self) -> Option<Edge<'_>> {
        let Self { anchor, partner } = self;
        Some(Edge {
            anchor: anchor.1.wait().as_ref()?,
            partner: partner.1.wait().as_ref()?,
            anchor_is_left: anchor.0 <= partner.0,
        })
    }
}
