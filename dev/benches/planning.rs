//! Simulates planning alone, at the paper's scale: a million buckets, and a tenth of them cached.
//!
//! The buckets lie on a six-dimensional torus, and each meets a random few of those next to it.
//! They are numbered by repeated halving, as real centres are.

/// The layers are private, so their source is compiled again here.
#[path = "../../src/engine"]
#[allow(dead_code, unused_imports)]
mod engine {
    pub mod job;
    pub mod kernel;
    pub mod orchestrate;
    pub mod partition;
    pub mod vector;
}

use std::sync::Arc;
use std::time::Instant;

use engine::job::{Job, Result, ScheduleKind, format_bytes, mix};
use engine::orchestrate::{BucketGraph, CellGraph, Schedule};

const AXES: u32 = 6;
/// The bits of a bucket's number are dealt to the axes in turn.
const BITS: u32 = 20;
/// A thousand rows of 128 bytes, with their codes.
const BUCKET_BYTES: usize = 300_000;

/// The bucket one step up or down an axis.
fn step(bucket: u32, axis: u32, up: bool) -> u32 {
    let mask: u32 = (axis..BITS)
        .step_by(AXES as usize)
        .map(|bit| 1 << bit)
        .sum();
    let moved = if up {
        (bucket | !mask).wrapping_add(1)
    } else {
        (bucket & mask).wrapping_sub(1)
    };
    (bucket & !mask) | (moved & mask)
}

fn graph(degree: u64) -> BucketGraph {
    let mut pairs = Vec::new();
    for bucket in 0..1_u32 << BITS {
        let walk = |number: u64| {
            let choices = mix(u64::from(bucket) << 16 | number).to_le_bytes();
            choices[..3].iter().fold(bucket, |at, &choice| {
                step(at, u32::from(choice / 2) % AXES, choice % 2 == 0)
            })
        };
        pairs.extend(
            (0..degree / 2)
                .map(walk)
                .chain([bucket])
                .map(|other| (bucket.min(other), bucket.max(other))),
        );
    }
    pairs.sort_unstable();
    pairs.dedup();
    let cells = CellGraph::new(1 << BITS, None, Some(pairs.iter().copied()));
    BucketGraph::new(cells, (0..1 << BITS).map(|cell| (cell, BUCKET_BYTES)))
}

fn peak_resident_memory() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?
            .split_whitespace()
            .next()?
            .parse::<u64>()
            .ok()
    });
    kilobytes.map_or_else(
        || "unknown".to_owned(),
        |kilobytes| format_bytes(kilobytes << 10),
    )
}

fn main() -> Result<()> {
    let data = BUCKET_BYTES << BITS;
    println!(
        "| neighbours a bucket | schedule | seconds | peak memory so far | reads, times the data |\n|---|---|---|---|---|"
    );
    for degree in [20, 100] {
        let graph = graph(degree);
        for kind in [
            Some(ScheduleKind::Blocked),
            Some(ScheduleKind::Reordered),
            None,
        ] {
            let (mut job, started) = (
                Job::new(data / 10, 2, Arc::default(), Arc::default())?,
                Instant::now(),
            );
            job.tuning.schedule = kind;
            let schedule = Schedule::choose(&job, &graph, data / 10)?;
            let reads = schedule.loaded_bytes(&job)? as f64 / data as f64;
            println!(
                "| {} | {}{} | {:.1} | {} | {reads:.2} |",
                (2 * graph.edges()) >> BITS,
                if kind.is_none() { "chosen: " } else { "" },
                schedule.kind.name(),
                started.elapsed().as_secs_f64(),
                peak_resident_memory()
            );
        }
    }
    Ok(())
}
