//! Rechecks the candidates of one group: its anchors among themselves, and then with each few guests.

use arrow::buffer::BooleanBuffer;

use super::candidates::{pack, unpack};
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::sweep::{Outbox, Stream};
use crate::engine::execute::{Bucket, Join};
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
    fn of_bits(bits: &BooleanBuffer) -> Self {
        let count = |before: &mut u32, word: u64| {
            Some((word, std::mem::replace(before, *before + word.count_ones())))
        };
        Self(bits.bit_chunks().iter_padded().scan(0, count).collect())
    }

    /// The place of a bit that is known to be set.
    fn of(&self, at: usize) -> u32 {
        self.get(at)
            .expect("each row of a candidate is a member of its group")
    }

    fn get(&self, at: usize) -> Option<u32> {
        let &(word, before) = self.0.get(at / 64)?;
        (word >> (at % 64) & 1 == 1)
            .then(|| before + (word & !(u64::MAX << (at % 64))).count_ones())
    }
}

impl Group<'_> {
    /// `members` are the anchors and the guests, `streams` give their rows, and `homes` has each probing row's home.
    pub fn run(
        &self,
        mut pairs: Vec<u64>,
        members: &[BooleanBuffer; 2],
        homes: &[u32],
        [anchors, guests]: [Stream; 2],
        collectors: Collectors,
    ) -> Result<()> {
        let job = self.job;
        job.stats.done.add(pairs.len() as u64);
        if pairs.is_empty() {
            return Ok(());
        }
        let _held = job.memory.hold(size_of_val(&pairs[..]));
        let by_home = self.order(&mut pairs, members, homes)?;
        job.memory.release_freed();
        let anchors = anchors.load(job, &self.join.space)?;
        let from = |second: usize| pairs.partition_point(|&pair| unpack(pair).1 < second);
        let outbox = || Outbox::new(job, collectors);

        let among_anchors = pairs[..from(by_home.len())].chunks(PAIRS_AT_A_TIME);
        Outbox::finish_all(job.drain(among_anchors, outbox, |outbox, pairs| {
            self.check(outbox, pairs, &anchors, &anchors, |key| by_home[key])
        })?)?;
        Outbox::finish_all(guests.drain(job, outbox, |outbox, request, chunk| {
            let bucket = Bucket::of_rows(job, &self.join.space, chunk);
            let first = by_home.len() + request.rows.start;
            for pairs in pairs[from(first)..from(first + bucket.len())].chunks(PAIRS_AT_A_TIME) {
                self.check(outbox, pairs, &anchors, &bucket, |key| (key - first) as u32)?;
            }
            Ok(())
        })?)
    }

    /// Turns each pair into its anchor's place and a key for its other row, sorts by that key, and drops repeats.
    /// Anchors get the first keys, by home, so that a clump is in the CPU's cache while it is rechecked. Guests follow
    /// in their order. Returns the place of the anchor with each key.
    fn order(
        &self,
        pairs: &mut Vec<u64>,
        members: &[BooleanBuffer; 2],
        homes: &[u32],
    ) -> Result<Vec<u32>> {
        let [anchors, guests] = members.each_ref().map(Ranks::of_bits);
        let mut by_home: Vec<u64> = members[0]
            .set_indices()
            .zip(0..)
            .map(|(row, place)| pack(place, homes[row]))
            .collect();
        self.job.sort(&mut by_home);
        let by_home: Vec<u32> = by_home
            .into_iter()
            .map(|pair| unpack(pair).0 as u32)
            .collect();
        let mut keys = vec![0; by_home.len()];
        for (&place, key) in by_home.iter().zip(0..) {
            keys[place as usize] = key;
        }
        let key = |row: usize| match anchors.get(row) {
            Some(place) => keys[place as usize],
            None => keys.len() as u32 + guests.of(row - self.offset as usize),
        };
        self.job
            .for_each(pairs.chunks_mut(PAIRS_AT_A_TIME), |pairs| {
                for pair in pairs {
                    let (anchor, other) = unpack(*pair);
                    *pair = pack(anchors.of(anchor), key(other));
                }
                Ok(())
            })?;
        self.job.sort(pairs);
        pairs.dedup();
        Ok(by_home)
    }

    /// `row_of` gives the row of `others` that has a key.
    fn check(
        &self,
        outbox: &mut Outbox,
        pairs: &[u64],
        anchors: &Bucket,
        others: &Bucket,
        row_of: impl Fn(usize) -> u32,
    ) -> Result<()> {
        for (at, (anchor, key)) in pairs.iter().copied().map(unpack).enumerate() {
            if let Some(&next) = pairs.get(at + 1) {
                prefetch(anchors.chunk.vectors.row(unpack(next).0).bytes);
            }
            let other = row_of(key);
            let distance = self
                .join
                .space
                .distance(anchors.row(anchor), others.row(other as usize));
            outbox.pairs.push(anchor as u32, other, distance);
        }
        outbox.pairs.keep_within(0, self.join.goal.threshold);
        self.job.stats.rechecks.add(pairs.len() as u64);
        outbox.hand_over_as(anchors, others, self.anchors_are_left)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_bit_has_its_place_among_the_set_ones() {
        let ranks = Ranks::of_bits(&(0..200).map(|at| at % 3 == 0).collect());
        for at in 0..300 {
            assert_eq!(
                ranks.get(at),
                (at < 200 && at % 3 == 0).then_some(at as u32 / 3)
            );
        }
    }
}
