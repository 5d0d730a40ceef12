//! Rechecks the candidates of one group: its anchors among themselves, and then with each few guests.

use arrow::buffer::BooleanBuffer;

use super::candidates::{pack, unpack};
use crate::engine::execute::edge::Edge;
use crate::engine::execute::stream::Stream;
use crate::engine::execute::{Bucket, Collector, Join, Pairs};
use crate::engine::job::{Job, Result};
use crate::engine::kernel::prefetch;

/// The candidates that a thread takes at a time.
const PAIRS_AT_A_TIME: usize = 8192;

pub(super) struct Group<'a> {
    pub job: &'a Job,
    pub join: &'a Join<'a>,
    pub anchors_are_left: bool,
    /// What the guests' side is numbered from.
    pub offset: u32,
}

/// The place of each set bit among those that are set. It has each word, and the set bits before it.
struct Ranks(Vec<(u64, u32)>);

impl Ranks {
    fn of(bits: &BooleanBuffer) -> Self {
        let count = |before: &mut u32, word: u64| {
            Some((word, std::mem::replace(before, *before + word.count_ones())))
        };
        Self(bits.bit_chunks().iter_padded().scan(0, count).collect())
    }

    fn get(&self, at: usize) -> Option<u32> {
        let &(word, before) = self.0.get(at / 64)?;
        (word >> (at % 64) & 1 == 1)
            .then(|| before + (word & !(u64::MAX << (at % 64))).count_ones())
    }
}

impl Group<'_> {
    /// `members` are the anchors and the guests, `streams` give their rows, and `homes` has each probing row's cell.
    pub fn run<C: Collector>(
        &self,
        mut pairs: Vec<u64>,
        members: &[BooleanBuffer; 2],
        homes: &[u32],
        [anchors, guests]: [Stream; 2],
        collector: impl Fn() -> C + Sync,
    ) -> Result<()> {
        let job = self.job;
        job.stats.done.add(pairs.len() as u64);
        if pairs.is_empty() {
            return Ok(());
        }
        let _held = job.memory.hold(size_of_val(&pairs[..]));
        let by_cell = self.order(&mut pairs, members, homes)?;
        job.memory.release_freed();
        let anchors = anchors.load(job, &self.join.space)?;
        let from = |second: usize| pairs.partition_point(|&pair| unpack(pair).1 < second);
        let state = || (collector(), Pairs::default());

        let among = pairs[..from(by_cell.len())].chunks(PAIRS_AT_A_TIME).map(Ok);
        let mut states = job.drain(among, state, |state, pairs| {
            self.check(state, pairs, &anchors, &anchors, |key| by_cell[key])
        })?;
        states
            .iter_mut()
            .try_for_each(|(collector, _)| collector.finish())?;
        let mut states = guests.drain(job, state, |state, request, fetched| {
            let chunk = guests.chunk(request, fetched)?;
            let bucket = Bucket::of_rows(job, &self.join.space, chunk);
            let first = by_cell.len() + request.rows.start;
            let mut own = pairs[from(first)..from(first + bucket.len())].chunks(PAIRS_AT_A_TIME);
            own.try_for_each(|pairs| {
                self.check(state, pairs, &anchors, &bucket, |key| (key - first) as u32)
            })
        })?;
        states
            .iter_mut()
            .try_for_each(|(collector, _)| collector.finish())
    }

    /// Turns each pair into its anchor's place and a key for its other row, sorts by that key, and drops repeats.
    /// Anchors get the first keys, by cell, so that a clump is in the CPU's cache while it is rechecked. Guests follow
    /// in their order. Returns the place of the anchor with each key.
    fn order(
        &self,
        pairs: &mut Vec<u64>,
        members: &[BooleanBuffer; 2],
        homes: &[u32],
    ) -> Result<Vec<u32>> {
        let [anchors, guests] = members.each_ref().map(Ranks::of);
        let mut by_cell: Vec<u64> = members[0]
            .set_indices()
            .zip(0..)
            .map(|(row, place)| pack(place, homes[row]))
            .collect();
        self.job.sort(&mut by_cell);
        let by_cell: Vec<u32> = by_cell
            .into_iter()
            .map(|pair| unpack(pair).0 as u32)
            .collect();
        let mut keys = vec![0; by_cell.len()];
        by_cell
            .iter()
            .zip(0..)
            .for_each(|(&place, key)| keys[place as usize] = key);
        let key = |row: usize| match anchors.get(row) {
            Some(place) => keys[place as usize],
            None => keys.len() as u32 + guests.get(row - self.offset as usize).unwrap_or(0),
        };
        self.job.drain(
            pairs.chunks_mut(8 * PAIRS_AT_A_TIME).map(Ok),
            <()>::default,
            |(), pairs| {
                for pair in pairs {
                    let (anchor, other) = unpack(*pair);
                    *pair = pack(anchors.get(anchor).unwrap_or(0), key(other));
                }
                Ok(())
            },
        )?;
        self.job.sort(pairs);
        pairs.dedup();
        Ok(by_cell)
    }

    /// `row_of` gives the row of `others` that has a key.
    fn check<C: Collector>(
        &self,
        (collector, found): &mut (C, Pairs),
        pairs: &[u64],
        anchors: &Bucket,
        others: &Bucket,
        row_of: impl Fn(usize) -> u32,
    ) -> Result<()> {
        for (at, (anchor, key)) in pairs.iter().copied().map(unpack).enumerate() {
            pairs
                .get(at + 1)
                .inspect(|&&next| prefetch(anchors.row(unpack(next).0).0.bytes));
            let other = row_of(key);
            let distance = self
                .join
                .space
                .distance(anchors.row(anchor), others.row(other as usize));
            found.push(anchor as u32, other, distance);
        }
        found.keep_within(0, self.join.threshold);
        self.job.stats.rechecks.add(pairs.len() as u64);
        found.hand_over(
            self.job,
            collector,
            &Edge {
                anchor: anchors,
                partner: others,
                anchor_is_left: self.anchors_are_left,
            },
        )
    }
}
