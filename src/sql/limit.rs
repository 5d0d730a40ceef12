//! Memory limits: reading one, and fitting DataFusion's settings to it.

use datafusion::common::config_datafusion_err;
use datafusion::error::Result;
use datafusion::prelude::SessionConfig;

/// Reads a size such as `64m`, `1.5G`, `512 MiB` or `1000000`. Units are powers of 1,024.
///
/// ```
/// assert_eq!(datafusion_vector_join::parse_memory_limit("64m").unwrap(), 64 << 20);
/// ```
pub fn parse_memory_limit(text: &str) -> Result<usize> {
    let lower = text.trim().to_lowercase();
    let (number, unit) = lower.split_at(
        lower
            .find(|letter: char| letter.is_alphabetic())
            .unwrap_or(lower.len()),
    );
    let power = ["", "k", "m", "g", "t"].iter().position(|prefix| {
        ["", "b", "ib"]
            .iter()
            .any(|suffix| format!("{prefix}{suffix}") == unit)
    });
    let bytes = number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(power)
        .map(|(number, power)| number * 1024_f64.powi(power as i32));
    bytes
        .filter(|bytes| (1.0..usize::MAX as f64).contains(bytes))
        .map(|bytes| bytes as usize)
        .ok_or_else(|| {
            config_datafusion_err!("a memory limit must be a size such as 64m or 2g, got '{text}'")
        })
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
    execution.objectstore_writer_buffer_size = execution
        .objectstore_writer_buffer_size
        .min((limit / 16).max(5 << 20));
    // Only the sequential writer ends row groups by their size in bytes.
    execution.parquet.allow_single_file_parallelism = false;
    let row_group_bytes =
        (limit / 32 / execution.minimum_parallel_output_files.get().min(2)).max(1 << 16);
    config.set_usize(
        "datafusion.execution.parquet.max_row_group_bytes",
        row_group_bytes,
    )
}
