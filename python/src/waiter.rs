//! Runs async work while Python's other threads go on and Ctrl-C still works.

use std::sync::Arc;
use std::time::Duration;

use datafusion_vector_join::datafusion::error::Result;
use datafusion_vector_join::frontend::{STACK_BYTES, Threads};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

use crate::error::to_python;
use crate::logging;

pub const TICK: Duration = Duration::from_millis(100);

/// Each session has its own, so that a new session works in a forked process.
pub struct Waiter {
    runtime: Option<Runtime>,
    threads: Arc<Threads>,
}

impl Waiter {
    pub fn new() -> PyResult<Self> {
        logging::start();
        let (runtime, threads) =
            Threads::start(Builder::new_multi_thread().thread_stack_size(STACK_BYTES))?;
        Ok(Self {
            runtime: Some(runtime),
            threads,
        })
    }

    /// Calls `tick` now and then. If that or a signal handler raises, the work is dropped.
    pub fn wait<T: Send + 'static>(
        &self,
        py: Python,
        work: impl Future<Output = Result<T>> + Send + 'static,
        mut tick: impl FnMut() -> PyResult<()>,
    ) -> PyResult<T> {
        if !self.threads.are_here() {
            return Err(PyRuntimeError::new_err(
                "this session or result was made before a fork, and its threads are in the parent process. \
                 Make a new one in this process",
            ));
        }
        let mut task = self.threads.handle.spawn(work);
        loop {
            let outcome = py.detach(|| {
                self.threads
                    .handle
                    .block_on(async { tokio::time::timeout(TICK, &mut task).await })
            });
            logging::pass_on(py).inspect_err(|_| task.abort())?;
            if let Ok(outcome) = outcome {
                return outcome
                    .map_err(|error| PyRuntimeError::new_err(error.to_string()))?
                    .map_err(to_python);
            }
            py.check_signals()
                .and_then(|()| tick())
                .inspect_err(|_| task.abort())?;
        }
    }
}

impl Drop for Waiter {
    /// A plain drop would wait, holding the GIL, for threads that may need it.
    fn drop(&mut self) {
        match self.runtime.take() {
            Some(runtime) if self.threads.are_here() => runtime.shutdown_background(),
            // After a fork, its locks may be held by threads that do not exist here.
            inherited => std::mem::forget(inherited),
        }
    }
}
