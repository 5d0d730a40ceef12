//! The counters of a running job. `EXPLAIN ANALYZE` and progress bars read them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::outlook::{Outlook, Position};
use super::{Mutex, Phase, PlanNote, Plans, Route, ScheduleKind};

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

    pub fn raise_to(&self, value: u64) {
        self.0.fetch_max(value, Relaxed);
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
    /// The nanoseconds that a worker, on average, has waited for reads.
    pub disk_wait: Counter,
    /// Work done in the current phase, in that phase's own unit.
    pub done: Counter,
    /// The cells that rows have probed.
    pub probes: Counter,
    pub schedule: Mutex<Option<ScheduleKind>>,
    plans: Mutex<Plans>,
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

/// What the work of another process, or of a part of the job, adds to a job's figures.
#[derive(Serialize, Deserialize)]
pub struct Summary {
    totals: Vec<u64>,
    peaks: Vec<u64>,
    schedule: Option<ScheduleKind>,
    plans: Plans,
}

#[derive(Debug, Default)]
struct Clock {
    current: Option<(Phase, Instant)>,
    total: u64,
    spent: [Duration; Phase::ALL.len()],
    outlook: Outlook,
    /// The stop of the route that the job is at will not end before this.
    busy_until: Option<Instant>,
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
        if phase == Phase::Recheck {
            clock.busy_until = None;
        }
        self.done.set(0);
    }

    /// The counters that add up over the parts of a job.
    fn totals(&self) -> [&Counter; 10] {
        [
            &self.bucket_pairs,
            &self.distance_computations,
            &self.rechecks,
            &self.probes,
            &self.pairs,
            &self.cache_hits,
            &self.cache_misses,
            &self.bytes_read,
            &self.bytes_used,
            &self.bytes_written,
        ]
    }

    /// The counters of which the largest counts.
    fn peaks(&self) -> [&Counter; 2] {
        [&self.peak_memory, &self.buckets]
    }

    pub fn summary(&self) -> Summary {
        Summary {
            totals: self.totals().map(Counter::get).to_vec(),
            peaks: self.peaks().map(Counter::get).to_vec(),
            schedule: *self.schedule.lock(),
            plans: self.plans(),
        }
    }

    pub fn add(&self, other: &Summary) {
        for (counter, &amount) in self.totals().into_iter().zip(&other.totals) {
            counter.add(amount);
        }
        for (counter, &amount) in self.peaks().into_iter().zip(&other.peaks) {
            counter.raise_to(amount);
        }
        if other.schedule.is_some() {
            *self.schedule.lock() = other.schedule;
        }
        self.plans.lock().merge(&other.plans);
    }

    /// Notes the plan of one of the job's joins.
    pub fn note_plan(&self, note: PlanNote) {
        self.plans.lock().merge(&Plans::of(note));
    }

    pub fn plans(&self) -> Plans {
        self.plans.lock().clone()
    }

    /// The current phase, and how long it has run.
    pub fn current_phase(&self) -> Option<(Phase, Duration)> {
        let current = self.clock.lock().current;
        current.map(|(phase, started)| (phase, started.elapsed()))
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

    /// Says which phases are likely to follow.
    pub fn expect_route(&self, route: Route) {
        self.clock.lock().outlook.route = route;
    }

    /// Says that the join is followed by an output, which takes about this `percentage` of the join's time.
    pub fn expect_output(&self, percentage: f64) {
        self.clock.lock().outlook.output = percentage;
    }

    /// Says that the phases before the recheck will be repeated for about so much `time`.
    pub fn expect_at_least(&self, time: Duration) {
        self.clock.lock().busy_until = Instant::now().checked_add(time);
    }

    /// An estimate for all phases that are left, once the job has shown its pace.
    pub fn time_left(&self) -> Option<Duration> {
        let (_, done) = self.progress()?;
        let clock = self.clock.lock();
        let (phase, started) = clock.current?;
        let now = Instant::now();
        clock.outlook.time_left(&Position {
            has_begun: &|other| other == phase || !clock.spent[other as usize].is_zero(),
            elapsed: clock.spent.iter().sum::<Duration>() + (now - started),
            phase,
            in_phase: now - started,
            is_repeat: !clock.spent[phase as usize].is_zero(),
            done,
            least_rest: clock.busy_until.unwrap_or(now) - now,
        })
    }

    pub fn time(&self, phase: Phase) -> Duration {
        let clock = self.clock.lock();
        let running = clock.current.filter(|(current, _)| *current == phase);
        clock.spent[phase as usize]
            + running.map_or(Duration::ZERO, |(_, started)| started.elapsed())
    }
}
