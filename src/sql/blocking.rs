//! The border between async code and code that blocks.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

use super::runtimes::Threads;

/// Waits for a future in planning, which is synchronous. The future runs on a runtime of its own,
/// so this cannot deadlock the caller's, even one with a single thread.
pub fn block_on<T: Send>(future: impl Future<Output = Result<T>> + Send) -> Result<T> {
    let runtime = own_runtime()?;
    std::thread::scope(|scope| {
        let thread =
            std::thread::Builder::new().spawn_scoped(scope, || runtime.block_on(future))?;
        thread
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// For planning and for requests to object stores. It lasts as long as the process, since an object store's connections live on it. A forked
/// process has none of its threads, and gets another.
pub fn own_runtime() -> Result<&'static Runtime> {
    static CURRENT: Mutex<Option<&(Runtime, Arc<Threads>)>> = Mutex::new(None);
    let current = &mut *CURRENT.lock();
    if let Some((runtime, _)) = current.filter(|(_, threads)| threads.are_here()) {
        return Ok(runtime);
    }
    let workers = std::thread::available_parallelism()
        .map_or(1, usize::from)
        .min(8);
    let started = Threads::start(
        Builder::new_multi_thread()
            .worker_threads(workers)
            .thread_name("vector-join-io"),
    )?;
    Ok(&current.insert(Box::leak(Box::new(started))).0)
}

/// Runs a little blocking work without holding up an async thread.
pub async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    match tokio::runtime::Handle::try_current() {
        Ok(runtime) if !MAY_BLOCK.get() => runtime
            .spawn_blocking(work)
            .await
            .map_err(|error| internal_datafusion_err!("{error}"))?,
        _ => work(),
    }
}

thread_local! {
    static MAY_BLOCK: Cell<bool> = const { Cell::new(false) };
}

/// Declares that the calling thread is one of an operator's own. A scan of files that it
/// polls then reads right there, and the batch is still in the CPU's cache when it is used.
pub fn may_block() {
    MAY_BLOCK.set(true);
}
