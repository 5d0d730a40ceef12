//! Holds what an executor's last task has left for the next task of the same join.

use std::fmt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::engine::parts::Kept;
use crate::engine::trim_heaps;

/// No executor learns that a join has ended. After this long without a task, it gives the memory back.
const LIFE: Duration = Duration::from_secs(10);

/// An executor runs one task at a time, and each starts by taking what is here. So the limit holds.
#[derive(Default)]
pub struct Keeper(Mutex<Option<(Kept, Instant)>>);

impl Keeper {
    pub fn take(&self) -> Kept {
        let kept = self.0.lock().take();
        kept.map(|(kept, _)| kept).unwrap_or_default()
    }

    pub fn put(&self, kept: Kept) {
        *self.0.lock() = Some((kept, Instant::now()));
    }

    /// Drops what has lain here for too long. It never returns.
    pub async fn tidy(&self) {
        loop {
            tokio::time::sleep(LIFE / 10).await;
            let old = self.0.lock().take_if(|(_, since)| since.elapsed() > LIFE);
            if old.map(drop).is_some() {
                trim_heaps();
            }
        }
    }
}

impl fmt::Debug for Keeper {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Keeper")
    }
}
