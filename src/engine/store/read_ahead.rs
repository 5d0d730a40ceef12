//! Keeps many reads in flight ahead of the threads that use them.
//!
//! A pass over stored rows is a numbered list of requests. Reading threads start them in order, for as long as there is
//! room. A worker then takes each by its number. It waits only for its own request, and holds no lock while it does.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::buffers::Buffers;
use super::fetch::{Fetched, Pages, Wanted};
use super::reread::Cursor;
use crate::engine::job::{Condvar, Error, Job, Mutex, READS_IN_FLIGHT, Result};

/// The requests of one pass.
pub struct Reads<'r, 'p> {
    job: &'r Job,
    count: usize,
    wanted: &'r (dyn Fn(usize) -> Wanted<'p> + Sync),
    buffers: Arc<Buffers>,
    /// The next request that a reading thread will look at. Only those threads take this lock.
    cursor: Mutex<usize>,
    state: Mutex<State<'p>>,
    has_room: Condvar,
    has_arrived: Condvar,
}

#[derive(Default)]
struct State<'p> {
    /// The requests that have been started. Each leaves once a worker has taken it and the cursor has passed it.
    started: HashMap<usize, Progress<'p>>,
    /// The bytes of the requests that reading threads have started, and that no worker has taken.
    bytes_ahead: usize,
    /// Whether the workers are done, or a reading thread has died.
    is_closed: bool,
}

enum Progress<'p> {
    Reading,
    /// With its size in bytes.
    Arrived(Result<Fetched<'p>>, usize),
    /// Its worker came first, and reads it itself.
    LeftToWorker,
}

/// Stops the reading threads when it is dropped, and releases whoever waits for them.
struct Closer<'a, 'r, 'p>(&'a Reads<'r, 'p>);

impl Drop for Closer<'_, '_, '_> {
    fn drop(&mut self) {
        self.0.state.lock().is_closed = true;
        self.0.has_room.notify_all();
        self.0.has_arrived.notify_all();
    }
}

impl<'p> Reads<'_, 'p> {
    /// The pages of one request. Each is taken at most once, and all are taken roughly in order.
    pub fn take(&self, number: usize) -> Result<Fetched<'p>> {
        assert!(number < self.count, "there is no request {number}");
        let since = Instant::now();
        let fetched = self.wait_for(number).unwrap_or_else(|| {
            Pages::of(&(self.wanted)(number)).fetch(self.job, &self.buffers, &mut Cursor::default())
        });
        let waited = since.elapsed().as_nanos() as u64;
        self.job
            .stats
            .disk_wait
            .add(waited / self.job.threads() as u64);
        fetched
    }

    /// `None` if no reading thread has started the request. None of them will then.
    fn wait_for(&self, number: usize) -> Option<Result<Fetched<'p>>> {
        let is_on_its_way = |state: &mut State| {
            matches!(state.started.get(&number), Some(Progress::Reading)) && !state.is_closed
        };
        let mut state = self
            .has_arrived
            .wait_while(self.state.lock(), is_on_its_way);
        match state.started.remove(&number) {
            Some(Progress::Arrived(fetched, bytes)) => {
                state.bytes_ahead -= bytes;
                self.has_room.notify_one();
                Some(fetched)
            }
            _ if state.is_closed => None,
            _ => {
                state.started.insert(number, Progress::LeftToWorker);
                None
            }
        }
    }

    /// Starts the next request that nobody has started, once there is room for it.
    fn start_next(&self, room: usize) -> Option<(usize, Pages<'p>)> {
        let mut cursor = self.cursor.lock();
        while *cursor < self.count {
            let number = *cursor;
            *cursor += 1;
            let pages = Pages::of(&(self.wanted)(number));

            // A request that is larger than all the room is read alone.
            let is_full = |state: &mut State| {
                state.bytes_ahead > 0
                    && state.bytes_ahead + pages.bytes() > room
                    && !state.is_closed
            };
            let mut state = self.has_room.wait_while(self.state.lock(), is_full);
            if state.is_closed {
                return None;
            }
            if state.started.remove(&number).is_none() {
                state.started.insert(number, Progress::Reading);
                state.bytes_ahead += pages.bytes();
                return Some((number, pages));
            }
        }
        None
    }

    /// The work of one reading thread.
    fn read_on(&self, room: usize) {
        let on_panic = Closer(self);
        while let Some((number, pages)) = self.start_next(room) {
            let bytes = pages.bytes();
            let arrived = Progress::Arrived(
                pages.fetch(self.job, &self.buffers, &mut Cursor::default()),
                bytes,
            );
            self.state.lock().started.insert(number, arrived);
            self.has_arrived.notify_all();
        }
        std::mem::forget(on_panic);
    }
}

/// Reads `count` requests ahead of `consume`. `wanted` lists what each of them reads.
pub fn read_ahead<'p, T>(
    job: &Job,
    count: usize,
    wanted: impl Fn(usize) -> Wanted<'p> + Sync,
    consume: impl FnOnce(&Reads<'_, 'p>) -> Result<T>,
) -> Result<T> {
    let room = job.memory.plan().read_ahead;
    let readers = readers_for(count, room, &wanted);
    let reads = &Reads {
        job,
        count,
        wanted: &wanted,
        buffers: Arc::default(),
        cursor: Mutex::new(0),
        state: Mutex::new(State {
            is_closed: readers == 0,
            ..State::default()
        }),
        has_room: Condvar::default(),
        has_arrived: Condvar::default(),
    };
    std::thread::scope(|scope| {
        let _closer = Closer(reads);
        for _ in 0..readers {
            std::thread::Builder::new()
                .name("vector-join-read".into())
                .spawn_scoped(scope, move || reads.read_on(room))
                .map_err(Error::no_threads)?;
        }
        consume(reads)
    })
}

/// As many reading threads as can be busy at once, to judge by a few requests. Pages in memory need none.
fn readers_for<'p>(count: usize, room: usize, wanted: &dyn Fn(usize) -> Wanted<'p>) -> usize {
    if count <= 1 {
        return 0;
    }
    let some = [0, count / 2, count - 1].map(|number| Pages::of(&wanted(number)));
    let on_disk = some.iter().filter(|pages| !pages.are_in_memory());
    on_disk.map(Pages::bytes).min().map_or(0, |bytes| {
        (room / bytes).clamp(1, READS_IN_FLIGHT).min(count)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::store::{Chunk, Piece, Segment, Selection, Spill, read_each};
    use crate::engine::vector::Element;

    const EXTENTS: usize = 300;

    /// A file in which each extent has its own number for all its rowids.
    fn numbered_extents(job: &Job) -> Segment {
        let spill = Spill::default();
        for number in 0..EXTENTS as i64 {
            spill
                .write(job, 0, &Chunk::of_rowids(vec![number; 4000].into()))
                .unwrap();
        }
        spill.finish().unwrap().unwrap()
    }

    #[test]
    fn each_worker_gets_its_own_request_with_all_reads_in_flight() {
        let job = Job::for_test(32 << 20, 8);
        let segment = numbered_extents(&job);
        let pieces: Vec<Piece> = segment.pieces().collect();
        let rowids = Selection::of_rows(false, Vec::new());
        let wanted = |at: usize| vec![(&pieces[at], &rowids)];
        assert_eq!(
            readers_for(EXTENTS, job.memory.plan().read_ahead, &wanted),
            READS_IN_FLIGHT
        );
        let firsts = read_each(&job, EXTENTS, wanted, |at, mut fetched| {
            Ok(fetched
                .chunk(&pieces[at..=at], &rowids, &[], Element::U8)?
                .rowids[0])
        });
        assert_eq!(firsts.unwrap(), Vec::from_iter(0..EXTENTS as i64));
        // No request was read twice.
        assert_eq!(job.stats.bytes_used.get(), EXTENTS as u64 * 4000 * 8);
    }

    #[test]
    fn a_worker_never_waits_for_room_and_may_stop_at_any_time() {
        let job = Job::for_test(2 << 20, 1);
        let segment = numbered_extents(&job);
        let pieces: Vec<Piece> = segment.pieces().collect();
        let rowids = Selection::of_rows(false, Vec::new());
        let wanted = |at: usize| vec![(&pieces[at], &rowids)];
        // The requests before the last fill all room, and are never taken.
        let last = read_ahead(&job, EXTENTS, wanted, |reads| {
            reads
                .take(EXTENTS - 1)?
                .chunk(&pieces[EXTENTS - 1..], &rowids, &[], Element::U8)
        });
        assert_eq!(last.unwrap().rowids[0], EXTENTS as i64 - 1);
        assert!(job.stats.bytes_read.get() < 2 * job.memory.plan().read_ahead as u64);
    }
}
