//! The memory that pages are read into.
//!
//! For reads from a disk it comes straight from the system. Dozens of threads read, and the allocator would keep for each
//! what it has freed. But a process can map memory on only one thread at a time, so pages that are in memory, and that each
//! worker copies for itself, go through the allocator.

use std::ops::DerefMut;

use memmap2::MmapMut;

use super::page::{PAGE, Page};
use crate::engine::job::{Error, Held, Job, Mutex, Result};

pub(super) struct ReadBuffer {
    /// Its pages start at the first byte that is aligned for one.
    bytes: Box<dyn DerefMut<Target = [u8]> + Send>,
    _held: Held,
}

impl ReadBuffer {
    fn len(&self) -> usize {
        self.pages().len()
    }

    pub fn pages(&self) -> &[Page] {
        bytemuck::pod_align_to(&self.bytes).1
    }

    pub fn pages_mut(&mut self) -> &mut [Page] {
        bytemuck::pod_align_to_mut(&mut self.bytes).1
    }
}

/// The buffers that one pass has used, and can use again.
#[derive(Default)]
pub(super) struct Buffers(Mutex<Vec<ReadBuffer>>);

impl Buffers {
    /// A buffer of at least so many `pages`. Many are in use at once, so it is not much larger than that.
    pub fn take(&self, job: &Job, pages: usize, are_in_memory: bool) -> Result<ReadBuffer> {
        let suits = |buffer: &ReadBuffer| (pages..=2 * pages + 16).contains(&buffer.len());
        let mut spare = self.0.lock();
        if let Some(at) = spare.iter().rposition(suits) {
            return Ok(spare.remove(at));
        }
        // The new buffer takes the place of the one that has been idle longest.
        let idle = (!spare.is_empty()).then(|| spare.remove(0));
        drop((spare, idle));
        let size = (pages + pages / 8 + 1) * PAGE;
        let bytes: Box<dyn DerefMut<Target = [u8]> + Send> = if are_in_memory {
            Box::new(vec![0; size])
        } else {
            let no_memory =
                |error| Error::Resources(format!("the system has no more memory: {error}"));
            Box::new(MmapMut::map_anon(size).map_err(no_memory)?)
        };
        Ok(ReadBuffer {
            bytes,
            _held: job.memory.hold(size),
        })
    }

    pub fn give_back(&self, buffer: ReadBuffer) {
        self.0.lock().push(buffer);
    }
}
