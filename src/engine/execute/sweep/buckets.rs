//! Streams some buckets of a side, each as a chunk of its own.

use std::ops::Range;

use crate::engine::execute::Side;
use crate::engine::job::{Job, Result, cut_by_weight};
use crate::engine::store::{Chunk, Fetched, Selection, Wanted, read_ahead};

pub struct BucketStream<'a> {
    side: &'a Side<'a>,
    /// The numbers of the buckets, in the order in which they are read. One may come several times.
    buckets: &'a [usize],
    selection: &'a Selection,
    /// Ranges of `buckets`.
    requests: Vec<Range<usize>>,
}

impl<'a> BucketStream<'a> {
    pub fn new(
        job: &Job,
        side: &'a Side<'a>,
        buckets: &'a [usize],
        selection: &'a Selection,
    ) -> Self {
        Self::weighted(job, side, buckets, selection, |_| 0.0)
    }

    /// `work` gives the share of a thread's turn that the bucket at each place takes, so that no turn is long.
    pub fn weighted(
        job: &Job,
        side: &'a Side<'a>,
        buckets: &'a [usize],
        selection: &'a Selection,
        work: impl Fn(usize) -> f64,
    ) -> Self {
        let sizes = Vec::from_iter(buckets.iter().map(|&bucket| side.stored_bytes(bucket)));
        let limit = job.memory.plan().request_among(sizes.iter().sum());
        let weights = sizes
            .iter()
            .enumerate()
            .map(|(at, &size)| size.max((work(at) * limit as f64) as usize));
        Self {
            side,
            buckets,
            selection,
            requests: cut_by_weight(weights, limit),
        }
    }

    /// As [`Job::drain`]. `work` gets the place of each bucket in the list, and its rows.
    pub fn drain<State: Send>(
        &self,
        job: &Job,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, usize, Chunk) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        read_ahead(
            job,
            self.requests.len(),
            |at| self.wanted(at),
            |reads| {
                job.drain(0..self.requests.len(), state, |state, request| {
                    self.decode(request, reads.take(request)?, |at, chunk| {
                        work(state, at, chunk)
                    })
                })
            },
        )
    }

    /// The same in order, on the caller's thread.
    pub fn in_order(
        &self,
        job: &Job,
        mut work: impl FnMut(usize, Chunk) -> Result<()>,
    ) -> Result<()> {
        read_ahead(
            job,
            self.requests.len(),
            |at| self.wanted(at),
            |reads| {
                for request in 0..self.requests.len() {
                    job.check()?;
                    self.decode(request, reads.take(request)?, &mut work)?;
                }
                Ok(())
            },
        )
    }

    fn wanted(&self, request: usize) -> Wanted<'a> {
        let buckets = &self.buckets[self.requests[request].clone()];
        let pieces = buckets.iter().flat_map(|&bucket| self.side.pieces(bucket));
        pieces.map(|piece| (piece, self.selection)).collect()
    }

    fn decode(
        &self,
        request: usize,
        mut fetched: Fetched,
        mut work: impl FnMut(usize, Chunk) -> Result<()>,
    ) -> Result<()> {
        for at in self.requests[request].clone() {
            work(
                at,
                self.side
                    .chunk(self.buckets[at], self.selection, &mut fetched)?,
            )?;
        }
        Ok(())
    }
}
