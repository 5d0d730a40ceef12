//! Takes an operator's share of the memory pool, and waits its turn if others hold too much.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use parking_lot::{Condvar, Mutex};

use super::machine::machine_memory;
use crate::engine::{Error, LEAST_BUDGET, LIMIT_OPTIONS, Result, format_bytes};

/// What an operator that is alone leaves for batches on their way, and for a writer.
const LEAST_LEFT: usize = 10 << 20;
/// A budget is worth waiting for up to this size, or an eighth of the full one if that is less.
const WORTH_WAITING_FOR: usize = 8 << 20;
/// Once all who hold memory have stood still for this long, an operator takes what is left, or else fails.
const BEFORE_SETTLING: Duration = Duration::from_millis(300);
const BEFORE_FAILING: Duration = Duration::from_secs(3);

/// What an operator asks of the pool.
#[derive(Clone, Copy)]
pub struct MemoryRequest {
    /// More memory than this is of no use.
    pub most: usize,
    /// Whether nothing else in its query needs much memory.
    pub alone: bool,
}

/// The operators that hold memory of one pool, and those that wait for some, first come first served.
pub struct MemoryQueue {
    pool: Arc<dyn MemoryPool>,
    members: Mutex<Members>,
    changed: Condvar,
}

#[derive(Default)]
struct Members {
    /// Each is known by its cancellation flag.
    waiting: VecDeque<Arc<AtomicBool>>,
    holders: Vec<Arc<Activity>>,
}

/// How many of a holder's threads wait for others, and when that last changed.
type Activity = Mutex<(usize, Instant)>;

/// An operator's memory, until this is dropped.
pub struct Reserved {
    pub budget: usize,
    reservation: MemoryReservation,
    activity: Arc<Activity>,
    queue: Arc<MemoryQueue>,
}

impl Reserved {
    /// The bytes beyond the budget.
    pub fn spare(&self) -> usize {
        self.reservation.size() - self.budget
    }

    /// Runs a wait for an input, a reader or a lock. Whoever is waited for may in turn be waiting for this memory.
    pub fn waiting<T>(&self, wait: impl FnOnce() -> T) -> T {
        let count = |change: isize| {
            let activity = &mut *self.activity.lock();
            *activity = (activity.0.wrapping_add_signed(change), Instant::now());
        };
        count(1);
        let outcome = wait();
        count(-1);
        outcome
    }
}

impl Drop for Reserved {
    fn drop(&mut self) {
        let holders = &mut self.queue.members.lock().holders;
        self.reservation.free();
        holders.retain(|holder| !Arc::ptr_eq(holder, &self.activity));
        self.queue.changed.notify_all();
    }
}

impl MemoryQueue {
    /// A pool cannot carry its queue, so the queues of those in use are listed here.
    pub fn of(pool: &Arc<dyn MemoryPool>) -> Arc<Self> {
        static QUEUES: Mutex<Vec<Weak<MemoryQueue>>> = Mutex::new(Vec::new());
        let queues = &mut *QUEUES.lock();
        queues.retain(|queue| queue.strong_count() > 0);
        queues
            .iter()
            .filter_map(Weak::upgrade)
            .find(|queue| Arc::ptr_eq(&queue.pool, pool))
            .unwrap_or_else(|| {
                let queue = Arc::new(Self {
                    pool: Arc::clone(pool),
                    members: Mutex::default(),
                    changed: Condvar::new(),
                });
                queues.push(Arc::downgrade(&queue));
                queue
            })
    }

    /// Has those that wait look at their cancellation flags.
    pub fn wake(&self) {
        let _members = self.members.lock();
        self.changed.notify_all();
    }

    /// Takes an operator's whole budget from the pool, before it starts. If too little is free, it waits
    /// while other operators make progress, so it cannot deadlock.
    pub fn reserve(
        self: Arc<Self>,
        name: &str,
        request: MemoryRequest,
        cancelled: &Arc<AtomicBool>,
    ) -> Result<Reserved> {
        let reservation = MemoryConsumer::new(name).register(&self.pool);
        let arrived = Instant::now();
        let mut members = self.members.lock();
        members.waiting.push_back(Arc::clone(cancelled));
        let budget = loop {
            if cancelled.load(Relaxed) {
                break Err(Error::Cancelled);
            } else if !Arc::ptr_eq(&members.waiting[0], cancelled) {
                self.changed.wait(&mut members);
                continue;
            }
            let idle = |holder: &Arc<Activity>| match *holder.lock() {
                (0, _) => Duration::ZERO,
                (_, since) => since.max(arrived).elapsed(),
            };
            let stalled = members
                .holders
                .iter()
                .map(idle)
                .min()
                .unwrap_or(Duration::MAX);
            if let Some(budget) =
                self.try_reserve(&reservation, request, stalled >= BEFORE_SETTLING)
            {
                break Ok(budget);
            } else if stalled >= BEFORE_FAILING {
                break Err(Error::Resources(format!(
                    "the memory limit is too small: this operator needs {} to itself, and {} are free. \
                     Raise the limit ({LIMIT_OPTIONS}); 16 MB is enough for most data",
                    format_bytes(LEAST_BUDGET as u64 * 8 / 5),
                    format_bytes(self.free() as u64),
                )));
            }
            let deadline = if stalled < BEFORE_SETTLING {
                BEFORE_SETTLING
            } else {
                BEFORE_FAILING
            };
            self.changed.wait_for(&mut members, deadline - stalled);
        };
        members
            .waiting
            .retain(|other| !Arc::ptr_eq(other, cancelled));
        self.changed.notify_all();
        let budget = budget?;
        let activity = Arc::new(Mutex::new((0, Instant::now())));
        members.holders.push(Arc::clone(&activity));
        Ok(Reserved {
            budget,
            reservation,
            activity,
            queue: Arc::clone(&self),
        })
    }

    fn limit(&self) -> Option<usize> {
        if let MemoryLimit::Finite(limit) = self.pool.memory_limit() {
            Some(limit)
        } else {
            None
        }
    }

    fn free(&self) -> usize {
        self.limit()
            .unwrap_or(usize::MAX)
            .saturating_sub(self.pool.reserved())
    }

    /// The budget is five eighths of the limit, which leaves the operators above enough to work. If others
    /// hold memory already, it is halved until it takes at most two thirds of what is free. The steps
    /// are coarse so that the budget, and with it the set of pairs, is the same from run to run.
    ///
    /// An operator that is alone in its query and in the pool takes up to a quarter of the limit more, for its cache.
    fn try_reserve(
        &self,
        reservation: &MemoryReservation,
        request: MemoryRequest,
        settle: bool,
    ) -> Option<usize> {
        let share = self
            .limit()
            .map_or_else(|| machine_memory() / 4, |limit| limit / 8 * 5);
        let full = share.min(request.most);
        let least = if settle {
            0
        } else {
            (full / 8).min(WORTH_WAITING_FOR)
        }
        .max(LEAST_BUDGET);
        let halves = std::iter::successors(Some(full), |budget| Some(budget / 2))
            .take_while(|&budget| budget >= least);
        let mut budgets = halves.chain((least == LEAST_BUDGET && full > least).then_some(least));
        let budget = budgets.find(|&budget| {
            budget <= self.free() / 3 * 2 && reservation.try_grow(budget).is_ok()
        })?;
        if let Some(limit) = self
            .limit()
            .filter(|_| request.alone && self.pool.reserved() == share && share < request.most)
        {
            reservation
                .try_grow(
                    self.free()
                        .saturating_sub(LEAST_LEFT)
                        .min(limit / 4)
                        .min(request.most - share),
                )
                .ok();
        }
        Some(budget)
    }
}
