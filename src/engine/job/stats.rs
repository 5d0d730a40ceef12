//! The counters of a running job. `EXPLAIN ANALYZE` and progress bars read them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Path, ScheduleKind};

#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// Adds with wrap-around, and returns the new value.
    pub fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Relaxed).wrapping_add(amount)
    }

    pub fn add_time(&self, since: Instant) {
        self.add(since.elapsed().as_nanos() as u64);
    }

    pub fn raise_to(&self, value: u64) {
        self.0.fetch_max(value, Relaxed);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Read,
    Centres,
    Bucket,
    Copies,
    Sketch,
    Graph,
    Calibrate,
    Schedule,
    Join,
    Recheck,
    Fold,
    Output,
}

impl Phase {
    pub const ALL: [Self; 12] = [
        Self::Read,
        Self::Centres,
        Self::Bucket,
        Self::Copies,
        Self::Sketch,
        Self::Graph,
        Self::Calibrate,
        Self::Schedule,
        Self::Join,
        Self::Recheck,
        Self::Fold,
        Self::Output,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Centres => "centres",
            Self::Bucket => "bucket",
            Self::Copies => "copies",
            Self::Sketch => "sketch",
            Self::Graph => "graph",
            Self::Calibrate => "calibrate",
            Self::Schedule => "schedule",
            Self::Join => "join",
            Self::Recheck => "recheck",
            Self::Fold => "fold",
            Self::Output => "output",
        }
    }
}

#[derive(Debug, Default)]
pub struct Stats {
    pub skipped_rows: Counter,
    pub buckets: Counter,
    pub bucket_pairs: Counter,
    pub distance_computations: Counter,
    pub rechecks: Counter,
    pub pairs: Counter,
    pub cache_hits: Counter,
    pub cache_misses: Counter,
    pub bytes_read: Counter,
    pub bytes_used: Counter,
    pub bytes_written: Counter,
    pub memory: Counter,
    pub peak_memory: Counter,
    /// Nanoseconds that a worker, on average, had nothing to do but wait for a read.
    pub disk_wait: Counter,
    /// Work done in the current phase, in that phase's own unit.
    pub done: Counter,
    pub path: Mutex<Option<Path>>,
    pub schedule: Mutex<Option<ScheduleKind>>,
    /// The pair recall and the row recall that calibration expects.
    pub estimated_recall: Mutex<Option<(f64, f64)>>,
    /// The row sieve's share of the radius, t.
    pub reach: Mutex<Option<f32>>,
    /// The cells that rows have probed, and the sketches' margin in standard deviations.
    pub probes: Counter,
    pub margin: Mutex<Option<f32>>,
    /// 1 if the heads of sketches were scanned first.
    pub scans_heads: Counter,
    /// How the work was divided, if it ran on a cluster.
    pub division: Mutex<Option<Division>>,
    clock: Mutex<Clock>,
}

/// A balance is the mean task over the largest, so 1 is perfect.
#[derive(Clone, Copy, Debug)]
pub struct Division {
    pub tasks: usize,
    pub predicted_balance: f64,
    /// By the time that the tasks took.
    pub measured_balance: f64,
}

/// What another process's work adds to a job's figures.
#[derive(Serialize, Deserialize)]
pub struct Summary {
    totals: Vec<u64>,
    peaks: Vec<u64>,
    path: Option<Path>,
    schedule: Option<ScheduleKind>,
    estimated_recall: Option<(f64, f64)>,
    reach: Option<f32>,
    margin: Option<f32>,
}

#[derive(Debug, Default)]
struct Clock {
    current: Option<(Phase, Instant)>,
    total: u64,
    spent: [Duration; Phase::ALL.len()],
}

impl Clock {
    fn stop(&mut self) {
        if let Some((phase, started)) = self.current.take() {
            self.spent[phase as usize] += started.elapsed();
        }
    }
}

impl Stats {
    /// Ends the current phase and starts one with `total` units of work, 0 if that is unknown.
    pub fn begin(&self, phase: Phase, total: u64) {
        let mut clock = self.clock.lock();
        clock.stop();
        clock.current = Some((phase, Instant::now()));
        clock.total = total;
        self.done.set(0);
    }

    /// The counters that add up over the tasks of a cluster.
    fn totals(&self) -> [&Counter; 10] {
        let Self {
            bucket_pairs,
            distance_computations: compared,
            rechecks,
            pairs,
            cache_hits,
            cache_misses,
            ..
        } = self;
        let Self {
            probes,
            bytes_read: read,
            bytes_used: used,
            bytes_written: written,
            ..
        } = self;
        [
            bucket_pairs,
            compared,
            rechecks,
            probes,
            pairs,
            cache_hits,
            cache_misses,
            read,
            used,
            written,
        ]
    }

    /// Those of which the largest counts.
    fn peaks(&self) -> [&Counter; 3] {
        [&self.peak_memory, &self.buckets, &self.scans_heads]
    }

    pub fn summary(&self) -> Summary {
        Summary {
            totals: self.totals().map(Counter::get).to_vec(),
            peaks: self.peaks().map(Counter::get).to_vec(),
            path: *self.path.lock(),
            schedule: *self.schedule.lock(),
            estimated_recall: *self.estimated_recall.lock(),
            reach: *self.reach.lock(),
            margin: *self.margin.lock(),
        }
    }

    pub fn add(&self, other: &Summary) {
        fn update<T: Copy>(own: &Mutex<Option<T>>, other: Option<T>) {
            let own = &mut *own.lock();
            *own = other.or(*own);
        }
        self.totals()
            .into_iter()
            .zip(&other.totals)
            .for_each(|(counter, &amount)| _ = counter.add(amount));
        self.peaks()
            .into_iter()
            .zip(&other.peaks)
            .for_each(|(counter, &amount)| counter.raise_to(amount));
        update(&self.path, other.path);
        update(&self.schedule, other.schedule);
        update(&self.estimated_recall, other.estimated_recall);
        update(&self.reach, other.reach);
        update(&self.margin, other.margin);
    }

    pub fn finish(&self) {
        self.clock.lock().stop();
    }

    /// The current phase, and the share of it that is done when that is known.
    pub fn progress(&self) -> Option<(Phase, Option<f64>)> {
        let clock = self.clock.lock();
        let share =
            (clock.total > 0).then(|| (self.done.get() as f64 / clock.total as f64).min(1.0));
        clock.current.map(|(phase, _)| (phase, share))
    }

    pub fn time(&self, phase: Phase) -> Duration {
        let clock = self.clock.lock();
        let running = clock.current.filter(|(current, _)| *current == phase);
        clock.spent[phase as usize]
            + running.map_or(Duration::ZERO, |(_, started)| started.elapsed())
    }
}
