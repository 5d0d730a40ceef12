//! A pass over stored rows, whose requests all threads take in any order.

use std::ops::Range;
use std::sync::{Arc, MutexGuard};

use super::fetch::{Fetched, Pages, Wanted};
use super::read_ahead::read_ahead;
use super::reread::Cursor;
use crate::engine::job::{Job, Mutex, Result};

/// As [`Job::drain`]. `wanted` lists what each of `count` requests reads, and `work` gets the number and the rows of each.
pub fn drain_requests<'p, State: Send>(
    job: &Job,
    count: usize,
    wanted: impl Fn(usize) -> Wanted<'p> + Sync,
    state: impl Fn() -> State + Sync,
    work: impl Fn(&mut State, usize, Fetched) -> Result<()> + Sync,
) -> Result<Vec<State>> {
    // Rows that are in their source come first in a store.
    let is_in_source = count > 0 && wanted(0).iter().any(|(piece, _)| piece.file.is_in_source());
    if !is_in_source {
        return read_ahead(job, count, wanted, |reads| {
            job.drain(0..count, state, |state, at| {
                work(state, at, reads.take(at)?)
            })
        });
    }
    let lanes = Lanes::new(count, job.memory.plan().rereaders());
    let buffers = Arc::default();
    job.drain(0..count, state, |state, ticket| {
        let mut lane = lanes.enter(ticket);
        let at = lane.requests.next().expect("the lane has a request");
        let fetched = Pages::of(&wanted(at)).fetch(job, &buffers, &mut lane.cursor)?;
        drop(lane);
        work(state, at, fetched)
    })
}

/// What `work` makes of each request, on all threads. The results are in order.
pub fn read_each<'p, T: Send>(
    job: &Job,
    count: usize,
    wanted: impl Fn(usize) -> Wanted<'p> + Sync,
    work: impl Fn(usize, Fetched) -> Result<T> + Sync + Send,
) -> Result<Vec<T>> {
    let results = Vec::from_iter((0..count).map(|_| Mutex::new(None)));
    drain_requests(
        job,
        count,
        wanted,
        || (),
        |(), at, fetched| {
            *results[at].lock() = Some(work(at, fetched)?);
            Ok(())
        },
    )?;
    Ok(results.into_iter().filter_map(Mutex::into_inner).collect())
}

/// A source is quick to read only in long runs. So each *lane* reads consecutive requests, for one thread at a time.
struct Lanes(Vec<Mutex<Lane>>);

struct Lane {
    requests: Range<usize>,
    cursor: Cursor,
}

impl Lanes {
    fn new(requests: usize, lanes: usize) -> Self {
        let lane = |number: usize| {
            Mutex::new(Lane {
                requests: requests * number / lanes..requests * (number + 1) / lanes,
                cursor: Cursor::default(),
            })
        };
        Self((0..lanes).map(lane).collect())
    }

    /// A lane that has requests left, and an idle one if possible. There are as many tickets as requests.
    fn enter(&self, ticket: usize) -> MutexGuard<'_, Lane> {
        let (before, after) = self.0.split_at(ticket % self.0.len());
        let all = || after.iter().chain(before);
        let idle_first = all()
            .filter_map(Mutex::try_lock)
            .chain(all().map(Mutex::lock));
        let mut open = idle_first.filter(|lane| !lane.requests.is_empty());
        open.next().expect("each ticket has a request")
    }
}
