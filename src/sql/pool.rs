//! A memory pool under which sorts and aggregates above a join keep working.

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::common::resources_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{
    FairSpillPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation, TrackConsumersPool,
};

use super::compat::is_sort_merge;
use crate::engine::LIMIT_OPTIONS;

/// A pool of `limit` bytes, for [`RuntimeEnvBuilder::with_memory_pool`].
///
/// It is DataFusion's [`FairSpillPool`] with one more rule. A sort that merges its spill files
/// takes all the memory that it can get, and the sorts of the other partitions then fail. Here each
/// gets a share, and merges in more passes instead.
///
/// [`RuntimeEnvBuilder::with_memory_pool`]: datafusion::execution::runtime_env::RuntimeEnvBuilder::with_memory_pool
pub fn memory_pool(limit: usize) -> Arc<dyn MemoryPool> {
    let pool = SharingPool {
        fair: FairSpillPool::new(limit),
        limit,
        merges: AtomicUsize::new(0),
    };
    Arc::new(TrackConsumersPool::new(
        pool,
        NonZeroUsize::MIN.saturating_add(2),
    ))
}

#[derive(Debug)]
struct SharingPool {
    fair: FairSpillPool,
    limit: usize,
    merges: AtomicUsize,
}

impl fmt::Display for SharingPool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fair.fmt(f)
    }
}

impl MemoryPool for SharingPool {
    fn name(&self) -> &str {
        self.fair.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.merges
            .fetch_add(usize::from(is_sort_merge(consumer)), Ordering::Relaxed);
        self.fair.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.merges
            .fetch_sub(usize::from(is_sort_merge(consumer)), Ordering::Relaxed);
        self.fair.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.fair.grow(reservation, additional);
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.fair.shrink(reservation, shrink);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        // One share stays free for the merge of all partitions, and for what follows it.
        let share = self.limit / (self.merges.load(Ordering::Relaxed) + 1);
        if is_sort_merge(reservation.consumer()) && reservation.size() + additional > share {
            return resources_err!(
                "a sort's merge needs more than its share of the memory limit.\nRaise the limit ({LIMIT_OPTIONS}), or select fewer wide columns"
            );
        }
        self.fair.try_grow(reservation, additional)
    }

    fn reserved(&self) -> usize {
        self.fair.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.fair.memory_limit()
    }
}
