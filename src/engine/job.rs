//! What every layer shares while one operator runs: threads, memory, cancellation and counters.

mod error;
mod folder;
#[cfg(test)]
mod fuzz;
mod groups;
mod memory;
mod stats;
mod temp;
mod tuning;
mod workers;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use rayon::slice::ParallelSliceMut;

pub use error::{Error, Result};
pub use folder::{LOCK, OwnFolder};
#[cfg(test)]
pub use fuzz::{fuzz_rounds, mutate};
pub use groups::{Groups, cut_by_weight};
pub use memory::{Held, LIMIT_OPTIONS, Memory, format_bytes};
pub use stats::{Counter, Division, Phase, Stats, Summary};
pub use temp::{TempFile, TempFiles};
pub use tuning::{Eviction, Path, ScheduleKind, Tuning};
pub use workers::{Emits, Workers, decode, encode, gather, message, message_schema, messages};

/// Scratch space that one worker thread needs. It caps the threads under a small budget.
const BYTES_PER_THREAD: usize = 2 << 20;

/// The resources of one running operator.
pub struct Job {
    pub memory: Memory,
    pub stats: Arc<Stats>,
    pub seed: u64,
    pub tuning: Tuning,
    /// How long a store's replaced files stay where its readers cannot be seen.
    pub grace_period: Duration,
    pub temp: Box<dyn TempFiles>,
    cancelled: Arc<AtomicBool>,
    pool: rayon::ThreadPool,
    discarding: Mutex<Option<JoinHandle<()>>>,
}

impl Job {
    pub const GRACE_PERIOD: Duration = Duration::from_secs(24 * 60 * 60);

    /// A job that stops soon after `cancelled` is set.
    pub fn new(
        budget: usize,
        threads: usize,
        stats: Arc<Stats>,
        cancelled: Arc<AtomicBool>,
    ) -> Result<Self> {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads.clamp(1, (budget / BYTES_PER_THREAD).max(2)))
            .thread_name(|number| format!("vector-join-{number}"))
            .build()
            .map_err(Error::no_threads)?;
        let memory = Memory::new(budget, Arc::clone(&stats));
        let temp = Box::new(temp::SystemTempFiles);
        Ok(Self {
            memory,
            stats,
            seed: 0,
            tuning: Tuning::default(),
            grace_period: Self::GRACE_PERIOD,
            temp,
            cancelled,
            pool,
            discarding: Mutex::default(),
        })
    }

    #[cfg(test)]
    pub fn for_test(budget: usize, threads: usize) -> Self {
        Self::new(budget, threads, Arc::default(), Arc::default()).unwrap()
    }

    pub fn threads(&self) -> usize {
        self.pool.current_num_threads()
    }

    /// Ends the current phase and starts one with `total` units of work, 0 if that is unknown.
    pub fn begin(&self, phase: Phase, total: u64) {
        self.memory.release_freed();
        self.stats.begin(phase, total);
    }

    /// Hands out `items` in order to this job's threads, each with a state of its own, and returns
    /// the states. The first error stops all threads.
    pub fn drain<Item, State: Send>(
        &self,
        items: impl Iterator<Item = Result<Item>> + Send,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, Item) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        let items = Mutex::new(items.fuse());
        let failure = OnceLock::new();
        let states = Mutex::new(Vec::new());
        self.on_each_thread(&|| {
            let mut state = state();
            while failure.get().is_none() {
                let Some(item) = items.lock().next() else {
                    break;
                };
                if let Err(error) = self
                    .check()
                    .and(item)
                    .and_then(|item| work(&mut state, item))
                {
                    failure.get_or_init(|| error);
                }
            }
            states.lock().push(state);
        });
        failure.into_inner().map_or(Ok(states.into_inner()), Err)
    }

    /// Not generic, so that rayon's machinery is compiled once.
    fn on_each_thread(&self, work: &(dyn Fn() + Sync)) {
        self.pool.broadcast(|_| work());
    }

    /// `work` of each number below `count`, in order.
    pub fn map<T: Send>(
        &self,
        count: usize,
        work: impl Fn(usize) -> Result<T> + Sync + Send,
    ) -> Result<Vec<T>> {
        self.map_with(count, || (), |(), at| work(at))
    }

    /// As [`Self::map`], with scratch space for each thread.
    pub fn map_with<T: Send, State: Send>(
        &self,
        count: usize,
        state: impl Fn() -> State + Sync + Send,
        work: impl Fn(&mut State, usize) -> Result<T> + Sync + Send,
    ) -> Result<Vec<T>> {
        let results = Mutex::new((0..count).map(|_| None).collect::<Vec<Option<T>>>());
        self.drain((0..count).map(Ok), state, |state, at| {
            work(state, at).map(|result| results.lock()[at] = Some(result))
        })?;
        Ok(results.into_inner().into_iter().flatten().collect())
    }

    /// Sorts on all threads.
    pub fn sort(&self, keys: &mut [u64]) {
        self.pool.install(|| keys.par_sort_unstable());
    }

    /// Drops `value` on another thread, before the job ends. Removing a large file takes a while.
    pub fn discard(&self, value: impl Send + 'static) {
        let mut latest = self.discarding.lock();
        let earlier = latest.take();
        *latest = std::thread::Builder::new()
            .spawn(move || drop((earlier.map(JoinHandle::join), value)))
            .ok();
    }

    /// Fails once the job is cancelled. Every long loop calls it.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Ordering::Relaxed) {
            Err(Error::Cancelled)
        } else {
            Ok(())
        }
    }

    /// A seeded hash. Choices made by it depend on neither row order nor thread timing.
    pub fn hash(&self, value: u64) -> u64 {
        mix(value ^ mix(self.seed))
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.discarding.get_mut().take().map(JoinHandle::join);
        self.memory.release_freed();
    }
}

/// A bitmap in which nothing is marked yet.
pub fn unset_bits(len: usize) -> arrow::array::BooleanBufferBuilder {
    let mut bits = arrow::array::BooleanBufferBuilder::new(len);
    bits.append_n(len, false);
    bits
}

/// The places of a mask's set bits, from the lowest.
#[inline(always)]
pub fn set_bits(mask: impl Into<u64>) -> impl Iterator<Item = usize> {
    let rest = std::iter::successors(Some(mask.into()), |mask| Some(mask & mask.wrapping_sub(1)));
    rest.take_while(|&mask| mask != 0)
        .map(|mask| mask.trailing_zeros() as usize)
}

/// The SplitMix64 step: a bijection that spreads every input bit over the output.
pub fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}
