//! A job's byte budget, and the count of how much of it is in use.
//!
//! The whole budget is reserved before the job starts, and each phase sizes its buffers as shares
//! of it. Whatever decides *which* pairs are found depends on [`Memory::planning_budget`] alone. Only
//! caches and buffers look at [`Memory::available`].

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Error, Result, Stats};

/// What sets the limit, for messages.
pub const LIMIT_OPTIONS: &str = "--memory-limit, memory_limit or datafusion.runtime.memory_limit";

pub struct Memory {
    budget: usize,
    planning_budget: AtomicUsize,
    /// More bytes, which the job may or may not get.
    pub spare: usize,
    stats: Arc<Stats>,
}

/// Bytes that count as in use until this is dropped.
pub struct Held {
    bytes: usize,
    stats: Arc<Stats>,
}

impl Memory {
    /// No job works in less than this.
    pub const MINIMUM: usize = 1 << 20;

    pub(super) fn new(budget: usize, stats: Arc<Stats>) -> Self {
        Self {
            budget,
            planning_budget: budget.into(),
            spare: 0,
            stats,
        }
    }

    pub fn budget(&self) -> usize {
        self.budget
    }

    /// The budget, unless the job works for another process.
    pub fn planning_budget(&self) -> usize {
        self.planning_budget.load(Relaxed)
    }

    /// Has the job decide as one with this budget would.
    pub fn plan_for(&self, budget: usize) {
        self.planning_budget.store(budget, Relaxed);
    }

    pub fn available(&self) -> usize {
        (self.budget + self.spare).saturating_sub(self.stats.memory.get() as usize)
    }

    /// Counts bytes that the caller has already fitted into its share.
    pub fn hold(&self, bytes: usize) -> Held {
        let mut held = Held {
            bytes: 0,
            stats: Arc::clone(&self.stats),
        };
        held.resize(bytes);
        held
    }

    /// Counts bytes whose number the data dictates, if they leave a quarter of the budget to work in.
    pub fn try_hold(&self, bytes: usize, what: &str) -> Result<Held> {
        let needed = (self.stats.memory.get() as usize).saturating_add(bytes);
        self.require(needed.saturating_add(needed / 3), what)?;
        Ok(self.hold(bytes))
    }

    /// Hands freed memory back to the system, if the data has outgrown the budget. glibc keeps what one
    /// thread has freed for that thread, so steps that run on different threads would add up.
    pub fn release_freed(&self) {
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        #[allow(unsafe_code)]
        if self.stats.bytes_written.get() > 0 {
            // SAFETY: it takes no pointer, and may be called from any thread at any time.
            unsafe { libc::malloc_trim(0) };
        }
    }

    /// Fails unless the budget is at least `bytes`.
    pub fn require(&self, bytes: usize, what: &str) -> Result<()> {
        if bytes <= self.budget {
            return Ok(());
        }
        Err(Error::Resources(format!(
            "the memory limit is too small for {what}: this operator needs {} and has {}. \
             Raise the limit to at least {} ({LIMIT_OPTIONS})",
            format_bytes(bytes as u64),
            format_bytes(self.budget as u64),
            format_bytes((bytes as u64).saturating_mul(2)),
        )))
    }
}

impl Held {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn resize(&mut self, bytes: usize) {
        let now = self
            .stats
            .memory
            .add((bytes as u64).wrapping_sub(self.bytes as u64));
        self.stats.peak_memory.raise_to(now);
        self.bytes = bytes;
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.resize(0);
    }
}

/// A size as people write it, in powers of 1,024.
pub fn format_bytes(bytes: u64) -> String {
    match bytes {
        0..0x400 => format!("{bytes} B"),
        0x400..0x10_0000 => format!("{:.1} KB", bytes as f64 / f64::from(1 << 10)),
        0x10_0000..0x4000_0000 => format!("{:.1} MB", bytes as f64 / f64::from(1 << 20)),
        _ => format!("{:.1} GB", bytes as f64 / f64::from(1 << 30)),
    }
}
