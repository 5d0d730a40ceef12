//! Tokio runtimes that a `fork` of the process leaves harmless.
//!
//! An idle thread of Tokio waits in `parking_lot`, which lists all waiting threads in one table. The entries lie on the
//! threads' own stacks. A forked process gives those stacks to its new threads, which corrupts the table, and any lock may
//! then hang. So during a fork, our idle threads are kept waiting in the standard library instead.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};

/// A thread that has not come by then is busy, and so is not waiting in that table.
const PATIENCE: Duration = Duration::from_millis(200);

static RUNTIMES: Mutex<Vec<Weak<Threads>>> = Mutex::new(Vec::new());

/// The threads of one runtime. A [`Pause`] holds them for as long as this is kept.
pub struct Threads {
    /// The way to give them work.
    pub handle: Handle,
    /// The process that has them.
    process: u32,
    /// Its workers, and its threads for blocking work.
    count: Arc<AtomicUsize>,
}

impl Threads {
    /// Builds a runtime.
    pub fn start(builder: &mut Builder) -> std::io::Result<(Runtime, Arc<Self>)> {
        let count = Arc::new(AtomicUsize::new(0));
        let started = Arc::clone(&count);
        let stopped = Arc::clone(&count);
        builder.on_thread_start(move || _ = started.fetch_add(1, Relaxed));
        builder.on_thread_stop(move || _ = stopped.fetch_sub(1, Relaxed));
        let runtime = builder.enable_all().build()?;
        let threads = Arc::new(Self {
            handle: runtime.handle().clone(),
            process: std::process::id(),
            count,
        });
        let mut all = RUNTIMES.lock();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&threads));
        Ok((runtime, threads))
    }

    /// Whether they exist in this process. A forked process has none of its parent's.
    pub fn are_here(&self) -> bool {
        self.process == std::process::id()
    }
}

/// Holds the threads of all runtimes until it is dropped. Make one before a fork, and drop it in the parent.
pub struct Pause {
    _releases: Vec<Sender<()>>,
}

impl Pause {
    /// Returns once all idle threads are held.
    pub fn begin() -> Self {
        let runtimes = Vec::from_iter(RUNTIMES.lock().iter().filter_map(Weak::upgrade));
        let (arrival, arrivals) = channel();
        let mut releases = Vec::new();
        for threads in runtimes.iter().filter(|threads| threads.are_here()) {
            let workers = threads.handle.metrics().num_workers();
            for number in 0..threads.count.load(Relaxed).max(workers) {
                let (release, released) = channel::<()>();
                releases.push(release);
                let arrival = arrival.clone();
                let wait = move || {
                    arrival.send(()).ok();
                    released.recv().ok();
                };
                if number < workers {
                    threads.handle.spawn(async move { wait() });
                } else {
                    threads.handle.spawn_blocking(wait);
                }
            }
        }
        let deadline = Instant::now() + PATIENCE;
        for _ in &releases {
            arrivals
                .recv_timeout(deadline.saturating_duration_since(Instant::now()))
                .ok();
        }
        Self {
            _releases: releases,
        }
    }
}
