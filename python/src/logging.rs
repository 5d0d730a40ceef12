//! Passes the engine's log records to Python's `logging`.
//!
//! The engine's threads only queue them. A thread that waited for the GIL could stall a join, or outlive the interpreter.

use std::sync::{Mutex, MutexGuard, PoisonError};

use datafusion_vector_join::frontend::LOG;
use log::{Level, LevelFilter, Log, Metadata, Record};
use pyo3::prelude::*;

/// Records beyond this many are dropped, if nobody waits for the work that makes them.
const MOST_QUEUED: usize = 10_000;

static QUEUE: Queue = Queue(Mutex::new(Vec::new()));

struct Queue(Mutex<Vec<(Level, String)>>);

impl Queue {
    fn records(&self) -> MutexGuard<'_, Vec<(Level, String)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Log for Queue {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target() == LOG
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let message = record.args().to_string();
        let mut records = self.records();
        if records.len() < MOST_QUEUED {
            records.push((record.level(), message));
        }
    }

    fn flush(&self) {}
}

/// Only the first call has an effect.
pub fn start() {
    if log::set_logger(&QUEUE).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

/// Gives the queued records to the logger `vecjoin`.
pub fn pass_on(py: Python) -> PyResult<()> {
    let records = std::mem::take(&mut *QUEUE.records());
    for (level, message) in records {
        let method = if level <= Level::Warn {
            "warning"
        } else {
            "info"
        };
        let logger = py.import("logging")?.call_method1("getLogger", (LOG,))?;
        logger.call_method1(method, ("%s", message))?;
    }
    Ok(())
}
