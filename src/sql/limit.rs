//! Memory limits: reading one, fitting DataFusion's settings to it, and taking a share of it.

use std::sync::Arc;

use datafusion::common::config_datafusion_err;

use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::prelude::SessionConfig;
use sysinfo::{MemoryRefreshKind, RefreshKind, System};

use crate::job::{Error, Memory, format_bytes};

/// Reads a size such as `64m`, `1.5G`, `512 MiB` or `1000000`. Units are powers of 1,024.
///
/// ```
/// assert_eq!(datafusion_vector_join::parse_memory_limit("64m").unwrap(), 64 << 20);
/// ```
pub fn parse_memory_limit(text: &str) -> Result<usize> {
    let lower = text.trim().to_lowercase();
    let (number, unit) = lower.split_at(lower.find(|letter: char| letter.is_alphabetic()).unwrap_or(lower.len()));
    let power = ["", "k", "m", "g", "t"]
        .iter()
        .position(|prefix| ["", "b", "ib"].iter().any(|suffix| format!("{prefix}{suffix}") == unit));
    let bytes =
        number.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024_f64.powi(power as i32));
    bytes
        .filter(|bytes| (1.0..usize::MAX as f64).contains(bytes))
        .map(|bytes| bytes as usize)
        .ok_or_else(|| config_datafusion_err!("a memory limit must be a size such as 64m or 2g, got '{text}'"))
}

/// Scales the DataFusion settings whose defaults do not work under a small memory limit.
///
/// By default each sort keeps 10 MB aside, and the Parquet writer buffers a million rows and cannot
/// spill. Call this on the configuration of a session whose memory pool holds `limit` bytes.
#[must_use]
pub fn fit_to_memory_limit(mut config: SessionConfig, limit: usize) -> SessionConfig {
    let execution = &mut config.options_mut().execution;
    let share = limit / 16 / execution.target_partitions.max(1);
    execution.sort_spill_reservation_bytes = execution.sort_spill_reservation_bytes.min(share);
    execution.objectstore_writer_buffer_size = execution.objectstore_writer_buffer_size.min((limit / 16).max(5 << 20));
    // Only the sequential writer ends row groups by their size in bytes.
    execution.parquet.allow_single_file_parallelism = false;
    let row_group_bytes = (limit / 32 / execution.minimum_parallel_output_files.get().min(2)).max(1 << 16);
    config.set_usize("datafusion.execution.parquet.max_row_group_bytes", row_group_bytes)
}

/// What an operator asks of the pool.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    /// More memory than this is of no use.
    pub most: usize,
    /// Whether nothing else in its query needs much memory.
    pub alone: bool,
}

/// What an operator that is alone leaves for batches on their way, and for a writer.
const LEAST_LEFT: usize = 10 << 20;

/// Takes an operator's whole budget from the pool, before it starts.
///
/// That is five eighths of the limit, which leaves the operators above enough to work. If others
/// hold memory already, it is halved until it takes at most two thirds of what is free. The steps
/// are coarse so that the budget, and with it the set of pairs, is the same from run to run.
///
/// An operator that is alone in its query and in the pool takes up to a quarter of the limit more,
/// for its cache. Returns the reservation, and the budget within it.
pub(super) fn reserve(
    operator: &str,
    Claim { most, alone }: Claim,
    pool: &Arc<dyn MemoryPool>,
) -> Result<(MemoryReservation, usize), Error> {
    let reservation = MemoryConsumer::new(operator).register(pool);
    let (limit, mut budget) = match pool.memory_limit() {
        MemoryLimit::Finite(limit) => (limit, limit / 8 * 5),
        MemoryLimit::Infinite | MemoryLimit::Unknown => (usize::MAX, machine_memory() / 4),
    };
    budget = budget.min(most);
    while budget >= Memory::MINIMUM {
        if budget <= limit.saturating_sub(pool.reserved()) / 3 * 2 && reservation.try_grow(budget).is_ok() {
            if alone && pool.reserved() == budget && budget == limit / 8 * 5 {
                reservation.try_grow((limit - budget).saturating_sub(LEAST_LEFT).min(limit / 4)).ok();
            }
            return Ok((reservation, budget));
        }
        budget /= 2;
    }
    Err(Error::Resources(format!(
        "the memory limit is too small: this operator needs {} to itself, and {} are free. \
         Raise the limit (--memory-limit or datafusion.runtime.memory_limit); 16 MB is enough for most data",
        format_bytes(Memory::MINIMUM as u64 * 8 / 5),
        format_bytes(limit.saturating_sub(pool.reserved()) as u64),
    )))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for (text, bytes) in
            [("64m", 64 << 20), ("1.5G", 3 << 29), (" 512 MiB", 512 << 20), ("2kb", 2048), ("1000", 1000)]
        {
            assert_eq!(parse_memory_limit(text).unwrap(), bytes);
        }
        for text in ["", "m", "-1g", "0", "12x", "1e99", "nan", "64 m m"] {
            assert!(parse_memory_limit(text).is_err(), "{text}");
        }
    }
}
