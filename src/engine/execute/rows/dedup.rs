//! Keeps each row unless an earlier kept row is within the threshold.
//!
//! A row's *rank* is its place in the order of preference. A row's decision is known once the decisions of
//! all earlier ranks are, so the pairs are set aside and replayed in that order.
//!
//! Dense clumps make too many pairs to set aside. The join then only notes each row's first
//! neighbour. A row with no earlier one is kept for certain, so the rows that it comes first for are
//! dropped for certain, and a second join sets aside only the pairs of the others.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use arrow::array::{BooleanArray, BooleanBufferBuilder, Float64Array, Int64Array};

use super::links::{Decisions, Link, LinkWriter, Links};
use super::{Answers, Copies, NONE, reserve_per_row, rowids};
use crate::engine::execute::{Bucket, Collector, Join, Pairs};
use crate::engine::job::{Counter, Job, Phase, Result, unset_bits};

/// With more pairs than this for each row, one more join costs less than setting them aside.
const PAIRS_PER_ROW: u64 = 128;

/// `join` is of the rows that are no copy, with distances. `order` lists all rows, the preferred first,
/// unless rowids give that order. The columns are `keep`, `duplicate_of` and `distance`.
pub fn deduplicate(job: &Job, join: &Join, copies: Copies, order: Option<Vec<u32>>) -> Result<Answers> {
    let Copies { originals, own_distances, held } = copies;
    let (rows, decision_bytes) = (originals.len(), size_of::<u32>() + size_of::<f64>());
    let order_held = reserve_per_row(job, order.as_ref().map_or(0, Vec::len), size_of::<u32>())?;
    // Checked now, and taken after the join, which can use the memory until then.
    reserve_per_row(job, rows, decision_bytes)?;
    let row_at = move |rank: u32| order.as_ref().map_or(rank, |order| order[rank as usize]);
    let ranks = ranks_of_copies(originals, &row_at);
    let links = gather(job, join, &ranks)?;

    job.begin(Phase::Fold, 0);
    let held = [held, order_held, job.memory.hold(rows * decision_bytes)];
    let mut decisions = Decisions { duplicate_of: vec![NONE; rows], distances: vec![0.0; rows] };
    own_distances.into_iter().for_each(|(row, distance)| decisions.distances[ranks[row as usize] as usize] = distance);
    links.replay(&mut decisions)?;
    Ok(Box::new(move |rowids| {
        let _held = &held;
        let decision = |&rowid: &i64| {
            let rank = ranks[rowid as usize];
            // If the first of some copies is kept, it is the first kept row near the others.
            let kept = i64::from(row_at(rank.min(*decisions.duplicate_of.get(rank as usize)?)));
            (kept != rowid).then(|| (kept, decisions.distances[rank as usize]))
        };
        let decisions: Vec<Option<(i64, f64)>> = rowids.iter().map(decision).collect();
        vec![
            Arc::new(BooleanArray::new(decisions.iter().map(Option::is_none).collect(), None)),
            Arc::new(decisions.iter().map(|decision| decision.map(|(kept, _)| kept)).collect::<Int64Array>()),
            Arc::new(decisions.iter().map(|decision| decision.map(|(_, distance)| distance)).collect::<Float64Array>()),
        ]
    }))
}

/// For each row that has a distance, the first rank among it and its copies.
fn ranks_of_copies(mut originals: Vec<u32>, row_at: &dyn Fn(u32) -> u32) -> Vec<u32> {
    let mut firsts = vec![NONE; originals.len()];
    for rank in 0..originals.len() as u32 {
        let original = &mut originals[row_at(rank) as usize];
        if let Some(first) = firsts.get_mut(*original as usize) {
            *first = rank.min(*first);
            *original = *first;
        }
    }
    originals
}

/// Joins until the pairs whose earlier row may be kept are few enough, or no longer halve.
fn gather<'a>(job: &'a Job, join: &Join, ranks: &[u32]) -> Result<Links<'a>> {
    let _held = job.memory.hold(size_of_val(ranks) + ranks.len() / 8 + Links::memory(job));
    let (mut dropped, mut most, mut before) = (unset_bits(ranks.len()), PAIRS_PER_ROW * ranks.len() as u64, u64::MAX);
    loop {
        let firsts: Vec<AtomicU32> = ranks.iter().map(|_| AtomicU32::new(NONE)).collect();
        let (links, count) = (Links::new(job, 0..ranks.len() as u32), Counter::default());
        job.stats.pairs.set(0);
        join.run(job, || Linker {
            ranks,
            dropped: &dropped,
            firsts: &firsts,
            count: &count,
            most,
            writer: links.writer(),
        })?;
        if count.get() <= most {
            return Ok(links);
        }
        for (rank, first) in firsts.iter().enumerate() {
            if firsts.get(first.load(Relaxed) as usize).is_some_and(|earlier| earlier.load(Relaxed) == NONE) {
                dropped.set_bit(rank, true);
            }
        }
        most = if count.get() > before / 2 { u64::MAX } else { most };
        before = count.get();
    }
}

struct Linker<'a> {
    ranks: &'a [u32],
    dropped: &'a BooleanBufferBuilder,
    /// For each rank, its first earlier neighbour that is not known to be dropped.
    firsts: &'a [AtomicU32],
    count: &'a Counter,
    most: u64,
    writer: LinkWriter<'a>,
}

impl Collector for Linker<'_> {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        let (has_room, mut count) = (self.count.get() <= self.most, 0);
        for ((x, y), &distance) in rowids(left, right, pairs).zip(&pairs.distances) {
            let (earlier, later) = (self.ranks[x].min(self.ranks[y]), self.ranks[x].max(self.ranks[y]));
            if self.dropped.get_bit(earlier as usize) {
                continue;
            }
            count += 1;
            if earlier < self.firsts[later as usize].load(Relaxed) {
                self.firsts[later as usize].fetch_min(earlier, Relaxed);
            }
            if has_room {
                self.writer.push(Link { earlier, later, distance })?;
            }
        }
        self.count.add(count);
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.writer.finish()
    }
}
