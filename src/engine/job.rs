//! What every layer shares while one operator runs: threads, memory, cancellation and counters.

mod error;
mod folder;
#[cfg(test)]
mod fuzz;
mod groups;
mod locks;
mod memory;
mod memory_plan;
mod messages;
mod outlook;
mod phase;
mod plans;
mod ranks;
mod stats;
mod temp;
mod threads;
mod tuning;
mod turnstile;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

pub use error::{Error, Result};
pub use folder::{LOCK, OwnFolder};
#[cfg(test)]
pub use fuzz::{fuzz_rounds, mutate};
pub use groups::{Groups, cut_by_weight};
pub use locks::{Condvar, Mutex};
pub use memory::{Held, LIMIT_OPTIONS, Memory, format_bytes, trim_heaps, zeroed_words};
#[cfg(test)]
pub use memory_plan::Demand;
pub use memory_plan::{
    LEAST_BUDGET, MOST_LOADED_BYTES, MemoryPlan, PlanningSizes, READS_IN_FLIGHT, WRITES_IN_FLIGHT,
};
pub use messages::{Emits, decode, encode, gather, message, message_schema, messages};
pub use outlook::Route;
pub use phase::Phase;
pub use plans::{Figure, PlanNote, Plans, Recalls};
pub use ranks::Ranks;
pub use stats::{Counter, Division, Stats, Summary};
pub use temp::{TempFile, TempFiles, require_free_space};
pub use tuning::{Eviction, Path, ScheduleKind, Tuning};

/// The target of all our log records.
pub const LOG: &str = "vecjoin";

/// The resources of one running operator.
pub struct Job {
    pub memory: Memory,
    pub stats: Arc<Stats>,
    pub seed: u64,
    pub tuning: Tuning,
    /// How long a store's replaced files stay where its readers cannot be seen.
    pub grace_period: Duration,
    pub temp: Arc<dyn TempFiles>,
    cancelled: Arc<AtomicBool>,
    /// Without one, all work runs on the caller's thread.
    pool: Option<rayon::ThreadPool>,
    /// The level of its log records. It is lower for a job that is one of many parts of another.
    log_level: log::Level,
    discarding: Mutex<Option<JoinHandle<()>>>,
}

impl Job {
    pub const GRACE_PERIOD: Duration = Duration::from_secs(24 * 60 * 60);

    /// A job with a thread for each of the `cores`, if the budget allows. It stops soon after `cancelled` is set.
    pub fn new(
        budget: usize,
        cores: usize,
        stats: Arc<Stats>,
        cancelled: Arc<AtomicBool>,
    ) -> Result<Self> {
        let memory = Memory::new(budget, cores, Arc::clone(&stats));
        let threads = memory.plan().threads;
        let job = Self {
            memory,
            stats,
            seed: 0,
            tuning: Tuning::default(),
            grace_period: Self::GRACE_PERIOD,
            temp: Arc::new(temp::SystemTempFiles),
            cancelled,
            pool: pool_of(threads)?,
            log_level: log::Level::Info,
            discarding: Mutex::default(),
        };
        let size = format_bytes(budget as u64);
        if threads < cores {
            job.log(format_args!(
                "a budget of {size} is enough for only {threads} of {cores} threads"
            ));
        } else {
            job.log(format_args!("a budget of {size}, on {threads} threads"));
        }
        Ok(job)
    }

    /// Runs `work` as a job of its own, with a part of this job's memory and of its `cores`. One core is the caller's thread.
    /// It finds the pairs that this job would, and its figures are added to this job's.
    pub fn apart<T>(
        &self,
        budget: usize,
        cores: usize,
        work: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let stats = Arc::new(Stats::default());
        let memory = Memory::new(budget, cores, Arc::clone(&stats));
        let part = Self {
            pool: pool_of(memory.plan().threads)?,
            memory,
            stats,
            seed: self.seed,
            tuning: self.tuning.clone(),
            grace_period: self.grace_period,
            temp: Arc::clone(&self.temp),
            cancelled: Arc::clone(&self.cancelled),
            log_level: log::Level::Debug,
            discarding: Mutex::default(),
        };
        part.memory.plan_for(self.memory.planning().budget);
        let result = work(&part)?;
        self.stats.add(&part.stats.summary());
        Ok(result)
    }

    #[cfg(test)]
    pub fn for_test(budget: usize, threads: usize) -> Self {
        Self::new(budget, threads, Arc::default(), Arc::default()).unwrap()
    }

    /// The threads that work now. They may become fewer as the data takes more of the memory.
    pub fn threads(&self) -> usize {
        self.memory.plan().threads
    }

    /// Logs a phase or a decision, with its figures.
    pub fn log(&self, message: std::fmt::Arguments) {
        log::log!(target: LOG, self.log_level, "{message}");
    }

    /// Ends the current phase and starts one with `total` units of work, 0 if that is unknown.
    pub fn begin(&self, phase: Phase, total: u64) {
        self.memory.release_freed();
        self.log_phase();
        self.stats.begin(phase, total);
    }

    /// Logs the phase that is ending.
    fn log_phase(&self) {
        let Some((phase, elapsed)) = self.stats.current_phase() else {
            return;
        };
        let [read, written, peak] = [
            &self.stats.bytes_read,
            &self.stats.bytes_written,
            &self.stats.peak_memory,
        ]
        .map(Counter::get);
        self.log(format_args!(
            "{} took {:.3} s on {} threads; so far {} read, {} written, {} pairs, at most {} in memory",
            phase.name(), elapsed.as_secs_f64(), self.threads(), format_bytes(read), format_bytes(written), self.stats.pairs.get(), format_bytes(peak),
        ));
    }

    /// Fails at once if the work that follows cannot get so many `bytes` of temporary files.
    pub fn require_temp_space(&self, bytes: u64) -> Result<()> {
        let size = format_bytes(bytes);
        self.log(format_args!("this needs about {size} of temporary space"));
        self.temp.require(bytes)
    }

    /// The temporary space that a join of vectors of so many `bytes` should stay within, even if that takes more passes.
    /// It may decide which pairs are found, so it does not depend on the disk.
    pub fn temp_allowance(&self, bytes: usize) -> usize {
        /// Any disk has this much, and for so little a further pass is not worth its time.
        const FREE_BYTES: usize = 4 << 30;
        (bytes / 5 * 7).max(self.tuning.free_temp_bytes.unwrap_or(FREE_BYTES))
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
        self.log_phase();
        self.memory.release_freed();
    }
}

/// A single thread needs no pool.
fn pool_of(threads: usize) -> Result<Option<rayon::ThreadPool>> {
    let builder = rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(|number| format!("vector-join-{number}"));
    let pool = (threads > 1).then(|| builder.build());
    pool.transpose().map_err(Error::no_threads)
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
