//! Takes an operator's share of the memory pool, and waits its turn if others hold too much.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;
use sysinfo::{MemoryRefreshKind, RefreshKind, System};

use crate::job::{Error, Memory, Result, format_bytes};

/// What an operator that is alone leaves for batches on their way, and for a writer.
const LEAST_LEFT: usize = 10 << 20;
/// A budget is worth waiting for up to this size, or an eighth of the full one if that is less.
const WORTH_WAITING_FOR: usize = 8 << 20;
/// Once all who hold memory have stood still for this long, an operator takes what is left, or else fails.
const BEFORE_SETTLING: Duration = Duration::from_millis(300);
const BEFORE_FAILING: Duration = Duration::from_secs(3);

/// Of all pools in the process.
static HOLDERS: Mutex<Vec<Weak<Reserved>>> = Mutex::new(Vec::new());

/// What an operator asks of the pool.
#[derive(Clone, Copy)]
pub struct Claim {
    /// More memory than this is of no use.
    pub most: usize,
    /// Whether nothing else in its query needs much memory.
    pub alone: bool,
}

/// An operator's memory, until this is dropped.
pub struct Reserved {
    pub budget: usize,
    reservation: MemoryReservation,
    pool: Arc<dyn MemoryPool>,
    /// The operator's threads that wait for others now, and the waits that have ended.
    waiting: AtomicUsize,
    waits: AtomicU64,
}

impl Reserved {
    /// The bytes beyond the budget.
    pub fn spare(&self) -> usize {
        self.reservation.size() - self.budget
    }

    /// Runs a wait for an input, a reader or a lock. Whoever is waited for may in turn be waiting for this memory.
    pub fn waiting<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.waiting.fetch_add(1, Relaxed);
        let outcome = wait();
        self.waits.fetch_add(1, Relaxed);
        self.waiting.fetch_sub(1, Relaxed);
        outcome
    }
}

/// Takes an operator's whole budget from the pool, before it starts.
///
/// That is five eighths of the limit, which leaves the operators above enough to work. If others
/// hold memory already, it is halved until it takes at most two thirds of what is free. The steps
/// are coarse so that the budget, and with it the set of pairs, is the same from run to run.
///
/// If that leaves too little, it waits, but only for operators that are getting on. So it cannot deadlock.
///
/// An operator that is alone in its query and in the pool takes up to a quarter of the limit more, for its cache.
pub fn reserve(
    operator: &str,
    claim: Claim,
    pool: &Arc<dyn MemoryPool>,
    cancelled: &AtomicBool,
) -> Result<Arc<Reserved>> {
    let reservation = MemoryConsumer::new(operator).register(pool);
    let (limit, share) = match pool.memory_limit() {
        MemoryLimit::Finite(limit) => (limit, limit / 8 * 5),
        MemoryLimit::Infinite | MemoryLimit::Unknown => (usize::MAX, machine_memory() / 4),
    };
    let (full, free) = (share.min(claim.most), || limit.saturating_sub(pool.reserved()));
    let (mut last_waits, mut last_change) = (Vec::new(), Instant::now());
    while !cancelled.load(Relaxed) {
        let mut holders = HOLDERS.lock();
        holders.retain(|holder| holder.strong_count() > 0);
        let others: Vec<_> =
            holders.iter().filter_map(Weak::upgrade).filter(|other| Arc::ptr_eq(&other.pool, pool)).collect();
        let waits: Vec<u64> = others.iter().map(|other| other.waits.load(Relaxed)).collect();
        if waits != last_waits || others.iter().any(|other| other.waiting.load(Relaxed) == 0) {
            (last_waits, last_change) = (waits, Instant::now());
        }
        let stuck_for = |time| others.is_empty() || last_change.elapsed() > time;

        let least = if stuck_for(BEFORE_SETTLING) { 0 } else { (full / 8).min(WORTH_WAITING_FOR) };
        let budgets = std::iter::successors(Some(full), |budget| Some(budget / 2));
        let mut budgets = budgets.take_while(|&budget| budget >= least.max(Memory::MINIMUM));
        if let Some(budget) = budgets.find(|&budget| budget <= free() / 3 * 2 && reservation.try_grow(budget).is_ok()) {
            if claim.alone && pool.reserved() == share && limit < usize::MAX && share < claim.most {
                reservation.try_grow(free().saturating_sub(LEAST_LEFT).min(limit / 4).min(claim.most - share)).ok();
            }
            let (pool, waiting, waits) = (Arc::clone(pool), AtomicUsize::default(), AtomicU64::default());
            let reserved = Arc::new(Reserved { budget, reservation, pool, waiting, waits });
            holders.push(Arc::downgrade(&reserved));
            return Ok(reserved);
        }
        if stuck_for(BEFORE_FAILING) {
            return Err(Error::Resources(format!(
                "the memory limit is too small: this operator needs {} to itself, and {} are free. \
                 Raise the limit (--memory-limit or datafusion.runtime.memory_limit); 16 MB is enough for most data",
                format_bytes(Memory::MINIMUM as u64 * 8 / 5),
                format_bytes(free() as u64),
            )));
        }
        drop((others, holders));
        std::thread::sleep(Duration::from_millis(5));
    }
    Err(Error::Cancelled)
}

/// The memory of the machine, or of the container if that is less.
fn machine_memory() -> usize {
    static BYTES: std::sync::LazyLock<u64> = std::sync::LazyLock::new(|| {
        let system =
            System::new_with_specifics(RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram()));
        match system.total_memory() {
            0 => 4 << 30,
            total => system.cgroup_limits().map_or(total, |limits| limits.total_memory.min(total)),
        }
    });
    usize::try_from(*BYTES).unwrap_or(usize::MAX)
}
