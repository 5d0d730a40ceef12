//! Follows a schedule on all threads, with the cache that the schedule dictates.
//!
//! The moves of a block are taken a *batch* at a time. A batch becomes work items of two kinds:
//! decode the buckets that were read ahead, then join the batch's buckets with their anchors.
//! Threads take items in order, so a bucket that an item needs is at worst being decoded.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::edge::{Edge, EdgeJoiner, Method};
use super::{Bucket, Collector, Join, Output};
use crate::engine::job::{Error, Job, Phase, Result, cut_by_weight};
use crate::engine::kernel::STRIP;
use crate::engine::orchestrate::{Block, BucketGraph, BucketId, CellGraph, Move, Schedule};
use crate::engine::store::{Fetched, read_ahead, read_bytes};

const BUCKETS_PER_BATCH: usize = 2 * STRIP;
/// The partners' rows of one item, summed over its edges. Their projections stay in the CPU's cache.
const ROWS_PER_ITEM: usize = 1 << 16;

fn batch_bytes(job: &Job) -> usize {
    job.memory.budget() / 9 / job.threads().max(2)
}

/// The memory left for the cache. Besides it, each thread may still work on a batch that the cache
/// has let go, and there are read buffers, output buffers and the plan.
fn cache_bytes(job: &Job, graph: &BucketGraph) -> usize {
    let largest = graph.sizes().iter().copied().max().unwrap_or(0);
    let batches = job.threads().max(2) * batch_bytes(job).min(BUCKETS_PER_BATCH * largest);
    let others = job.memory.budget() / 6 + Output::memory(job) + Schedule::planning_bytes(job);
    job.memory
        .available()
        .saturating_sub(batches + others)
        .max(3 * largest)
}

/// A bucket that is, or will be, decoded. `None` if that failed.
type Slot = Arc<OnceLock<Option<Bucket>>>;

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

enum Item<'a> {
    Decode(Fetched<'a>, Unfilled),
    Join(Vec<Meeting>),
}

struct Batch<'a> {
    block: &'a Block,
    moves: &'a [Move],
    /// The requests that read what it loads.
    requests: Range<usize>,
}

/// Schedules and joins the buckets of the cells that `cells` connects.
pub(super) fn run<C: Collector>(
    job: &Job,
    join: &Join,
    cells: CellGraph,
    method: Method,
    collector: impl Fn() -> C + Sync,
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
    let schedule = Schedule::choose(job, &graph, cache_bytes(job, &graph))?;
    job.stats.buckets.raise_to(graph.len() as u64);
    job.stats.bucket_pairs.raise_to(graph.edges());
    job.stats.schedule.lock().get_or_insert(schedule.kind);

    job.begin(Phase::Join, graph.edges());
    follow(job, join, &schedule, method, collector)
}

fn follow<C: Collector>(
    job: &Job,
    join: &Join,
    schedule: &Schedule,
    method: Method,
    collector: impl Fn() -> C + Sync,
) -> Result<()> {
    let mut cache: Vec<Option<Slot>> =
        vec![None; join.left.buckets.len() + join.right.map_or(0, |right| right.buckets.len())];
    let _output = job.memory.hold(Output::memory(job));
    schedule.walk(job, |blocks, moves| {
        let (batches, requests) = cut_batches(job, join, blocks, moves);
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
        let joiners = read_ahead(job, requests.len(), request, |fetched| {
            let items = Items {
                job,
                join,
                schedule,
                requests: &requests,
                batches: batches.iter(),
                fetched,
                cache: &mut cache,
                queue: VecDeque::new(),
            };
            let joiner = || EdgeJoiner::new(job, join.geometry(), method, collector());
            job.drain(items, joiner, |joiner, item| {
                work(job, join, method, joiner, item)
            })
        })?;
        joiners
            .into_iter()
            .try_for_each(|mut joiner| joiner.collector.finish())
    })
}

fn cut_batches<'a>(
    job: &Job,
    join: &Join,
    blocks: &'a [Block],
    moves: &'a [Vec<Move>],
) -> (Vec<Batch<'a>>, Vec<Vec<BucketId>>) {
    let limit = batch_bytes(job);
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
                .collect();
            let sizes = loads
                .iter()
                .map(|&bucket| join.locate(bucket))
                .map(|(side, number)| side.stored_bytes(number));
            let first = requests.len();
            requests.extend(
                cut_by_weight(sizes, read_bytes(job))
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

enum Queued {
    Decode(Unfilled),
    Join(Vec<Meeting>),
}

/// The work items of some batches, in order.
struct Items<'a, 'f> {
    job: &'a Job,
    join: &'a Join<'a>,
    schedule: &'a Schedule<'a>,
    requests: &'a [Vec<BucketId>],
    batches: std::slice::Iter<'a, Batch<'a>>,
    fetched: &'a mut (dyn Iterator<Item = Result<(usize, Fetched<'f>)>> + Send),
    cache: &'a mut [Option<Slot>],
    queue: VecDeque<Queued>,
}

impl<'f> Iterator for Items<'_, 'f> {
    type Item = Result<Item<'f>>;

    fn next(&mut self) -> Option<Self::Item> {
        // The next batch is decoded before the last item of this one, so that nobody waits for it.
        while self.queue.len() <= 1
            && let Some(batch) = self.batches.next()
        {
            self.enqueue(batch);
        }
        Some(match self.queue.pop_front()? {
            Queued::Decode(slots) => self
                .fetched
                .next()?
                .map(|(_, fetched)| Item::Decode(fetched, slots)),
            Queued::Join(meetings) => Ok(Item::Join(meetings)),
        })
    }
}

impl Items<'_, '_> {
    fn enqueue(&mut self, batch: &Batch) {
        let mut loaded = Vec::new();
        let mut meetings = Vec::new();
        for &step in batch.moves {
            let bucket = match step {
                Move::Evict(bucket) => {
                    self.cache[bucket as usize] = None;
                    continue;
                }
                Move::Load(bucket) => {
                    loaded.push((
                        bucket,
                        Arc::clone(self.cache[bucket as usize].insert(Slot::default())),
                    ));
                    self.job.stats.cache_misses.add(1);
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

        let held_back = if matches!(self.queue.back(), Some(Queued::Join(_))) {
            self.queue.pop_back()
        } else {
            None
        };
        let mut loaded = loaded.into_iter();
        for request in &self.requests[batch.requests.clone()] {
            self.queue.push_back(Queued::Decode(Unfilled(
                loaded.by_ref().take(request.len()).collect(),
            )));
        }
        self.queue.extend(held_back);

        meetings.sort_by_key(|meeting| meeting.anchor.0);
        let rows = |meeting: &Meeting| {
            let (side, number) = self.join.locate(meeting.partner.0);
            side.buckets[number].rows.max(ROWS_PER_ITEM / 128)
        };
        let groups: Vec<&[Meeting]> = meetings.chunk_by(|a, b| a.anchor.0 == b.anchor.0).collect();
        let weights: Vec<usize> = groups
            .iter()
            .map(|group| group.iter().map(rows).sum())
            .collect();
        let limit = (weights.iter().sum::<usize>() * 2 / 3).min(ROWS_PER_ITEM);
        let lengths: Vec<usize> = cut_by_weight(weights, limit)
            .into_iter()
            .map(|run| groups[run].iter().map(|group| group.len()).sum())
            .collect();
        let mut meetings = meetings.into_iter();
        self.queue.extend(
            lengths
                .into_iter()
                .map(|len| Queued::Join(meetings.by_ref().take(len).collect())),
        );
    }
}

fn work<C: Collector>(
    job: &Job,
    join: &Join,
    method: Method,
    joiner: &mut EdgeJoiner<C>,
    item: Item,
) -> Result<()> {
    match item {
        Item::Decode(mut fetched, slots) => slots.0.iter().try_for_each(|(bucket, slot)| {
            let (side, number) = join.locate(*bucket);
            let bucket = Bucket::load(
                job,
                &join.space,
                method.prefix,
                side,
                number,
                &side.selection,
                &mut fetched,
            )?;
            slot.get_or_init(|| Some(bucket));
            Ok::<(), Error>(())
        }),
        Item::Join(meetings) => {
            fn edge(meeting: &Meeting) -> Option<Edge<'_>> {
                let Meeting { anchor, partner } = meeting;
                Some(Edge {
                    anchor: anchor.1.wait().as_ref()?,
                    partner: partner.1.wait().as_ref()?,
                    anchor_is_left: anchor.0 <= partner.0,
                })
            }
            job.stats.done.add(meetings.len() as u64);
            // If a bucket is missing, the thread that failed to decode it reports why.
            meetings
                .iter()
                .map(edge)
                .collect::<Option<Vec<_>>>()
                .map_or(Ok(()), |edges| joiner.join(&edges))
        }
    }
}
