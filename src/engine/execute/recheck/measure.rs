//! Measures the candidates of one group: its anchors among themselves, and then with each few guests.

use arrow::buffer::BooleanBuffer;

use super::candidates::{pack, unpack};
use crate::engine::execute::sweep::Stream;
use crate::engine::execute::{Bucket, Pairs};
use crate::engine::job::{Job, Ranks, Result};
use crate::engine::kernel::prefetch;
use crate::engine::vector::{QuickTest, Space};

/// The candidates that a thread takes at a time.
const PAIRS_AT_A_TIME: usize = 8192;

/// Each candidate of a group once, as its anchor's place and a key for its other row. They are in order of that key.
///
/// Anchors have the first keys, by home, so that a clump is in the CPU's cache while it is measured. Guests follow in
/// their order.
pub(super) struct Ordered {
    pairs: Vec<u64>,
    /// The place of the anchor with each key.
    by_home: Vec<u32>,
}

pub struct Group<'a> {
    pub(super) job: &'a Job,
    pub(super) space: &'a Space,
    pub(super) threshold: f64,
    pub(super) candidates: Ordered,
    pub anchors: Bucket,
    pub guests: Stream<'a>,
}

/// The rows that some anchors have been measured against.
#[derive(Clone, Copy)]
pub struct Others<'a> {
    pub rows: &'a Bucket,
    /// The request of the guests that has given them. For the anchors it is one more than the last.
    pub number: usize,
}

impl Ordered {
    /// `members` are the anchors and the guests, whose side is numbered from `offset`. `homes` has each probing row's home.
    pub fn new(
        job: &Job,
        mut pairs: Vec<u64>,
        members: &[BooleanBuffer; 2],
        offset: u32,
        homes: &[u32],
    ) -> Result<Self> {
        let [anchors, guests] = members.each_ref().map(Ranks::of_bits);
        let mut by_home: Vec<u64> = members[0]
            .set_indices()
            .zip(0..)
            .map(|(row, place)| pack(place, homes[row]))
            .collect();
        job.sort(&mut by_home);
        let by_home = Vec::from_iter(by_home.into_iter().map(|pair| unpack(pair).0 as u32));
        let mut keys = vec![0; by_home.len()];
        for (&place, key) in by_home.iter().zip(0..) {
            keys[place as usize] = key;
        }
        let place = |members: &Ranks, row: usize| {
            members
                .get(row)
                .expect("each row of a candidate is a member of its group")
        };
        let key = |row: usize| match anchors.get(row) {
            Some(place) => keys[place as usize],
            None => keys.len() as u32 + place(&guests, row - offset as usize),
        };
        job.for_each(pairs.chunks_mut(PAIRS_AT_A_TIME), |pairs| {
            for pair in pairs {
                let (anchor, other) = unpack(*pair);
                *pair = pack(place(&anchors, anchor), key(other));
            }
            Ok(())
        })?;
        job.sort(&mut pairs);
        pairs.dedup();
        Ok(Self { pairs, by_home })
    }
}

impl Group<'_> {
    /// As [`Job::drain`]. `each` gets some pairs that are within the threshold. Their left rows are anchors.
    pub fn measure<State: Send>(
        &self,
        state: impl Fn() -> State + Sync,
        each: impl Fn(&mut State, Others, &mut Pairs) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        let job = self.job;
        let Ordered { pairs, by_home } = &self.candidates;
        let from = |key: usize| pairs.partition_point(|&pair| unpack(pair).1 < key);
        let scratch = || (state(), Pairs::default());

        let among_anchors = pairs[..from(by_home.len())].chunks(PAIRS_AT_A_TIME);
        let mut states = job.drain(among_anchors, scratch, |(state, measured), pairs| {
            let rows = &self.anchors;
            self.measure_some(pairs, rows, |key| by_home[key], measured);
            let number = self.guests.requests.len();
            each(state, Others { rows, number }, measured)
        })?;
        states.append(&mut self.guests.drain(
            job,
            scratch,
            |(state, measured), request, chunk| {
                let rows = &Bucket::of_rows(job, self.space, chunk);
                let first = by_home.len() + request.rows.start;
                for pairs in pairs[from(first)..from(first + rows.len())].chunks(PAIRS_AT_A_TIME) {
                    self.measure_some(pairs, rows, |key| (key - first) as u32, measured);
                    let number = request.number;
                    each(state, Others { rows, number }, measured)?;
                }
                Ok(())
            },
        )?);
        Ok(states.into_iter().map(|(state, _)| state).collect())
    }

    /// `row_of` gives the row of `others` that has a key.
    fn measure_some(
        &self,
        pairs: &[u64],
        others: &Bucket,
        row_of: impl Fn(usize) -> u32,
        measured: &mut Pairs,
    ) {
        let anchors = &self.anchors;
        measured.resize(0);
        let mut quick = QuickTest::new(self.space, anchors.chunk.vectors.element(), self.threshold);
        for (at, (anchor, key)) in pairs.iter().copied().map(unpack).enumerate() {
            if let Some(&next) = pairs.get(at + 1) {
                prefetch(anchors.chunk.vectors.row(unpack(next).0).bytes);
            }
            let other = row_of(key);
            let [x, y] = [anchors.row(anchor), others.row(other as usize)];
            if let Some(distance) = quick.distance(x, y) {
                measured.push(anchor as u32, other, distance);
            }
        }
        measured.keep_within(0, self.threshold);
        self.job.stats.rechecks.add(pairs.len() as u64);
    }
}
