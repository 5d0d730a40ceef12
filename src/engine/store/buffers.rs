//! The memory that pages are read into.
//!
//! It comes straight from the system. Dozens of threads read, and the allocator would keep for each what it has freed.

use memmap2::MmapMut;

use super::page::{PAGE, Page};
use crate::engine::job::{Error, Held, Job, Mutex, Result};

pub(super) struct ReadBuffer {
    bytes: MmapMut,
    _held: Held,
}

impl ReadBuffer {
    fn len(&self) -> usize {
        self.bytes.len() / PAGE
    }

    pub fn pages(&self) -> &[Page] {
        bytemuck::cast_slice(&self.bytes)
    }

    pub fn pages_mut(&mut self) -> &mut [Page] {
        bytemuck::cast_slice_mut(&mut self.bytes)
    }
}

/// The buffers that one pass has used, and can use again.
#[derive(Default)]
pub(super) struct Buffers(Mutex<Vec<ReadBuffer>>);

impl Buffers {
    /// A buffer of at least so many `pages`. Many are in use at once, so it is not much larger than that.
    pub fn take(&self, job: &Job, pages: usize) -> Result<ReadBuffer> {
        let suits = |buffer: &ReadBuffer| (pages..=2 * pages + 16).contains(&buffer.len());
        let mut spare = self.0.lock();
        if let Some(at) = spare.iter().rposition(suits) {
            return Ok(spare.remove(at));
        }
        // The new buffer takes the place of the one that has been idle longest.
        let idle = (!spare.is_empty()).then(|| spare.remove(0));
        drop((spare, idle));
        let size = (pages + pages / 8 + 1) * PAGE;
        let bytes = MmapMut::map_anon(size)
            .map_err(|error| Error::Resources(format!("the system has no more memory: {error}")))?;
        Ok(ReadBuffer {
            bytes,
            _held: job.memory.hold(size),
        })
    }

    pub fn give_back(&self, buffer: ReadBuffer) {
        self.0.lock().push(buffer);
    }
}
