//! Appends pages to a file from many threads, while a few more threads wait on the disk for them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::JoinHandle;

use super::file::PagedFile;
use super::page::{PAGE, PAYLOAD, PageBuffer};
use crate::engine::job::{Error, Job, Mutex, Result, WRITES_IN_FLIGHT};

/// A sealed buffer, and the number of its first page.
type Write = (u64, PageBuffer);

pub struct FileWriter {
    shared: Arc<Shared>,
    next_page: AtomicU64,
    /// The way to the writing threads. A file in memory has none.
    sender: Option<SyncSender<Write>>,
    threads: Vec<JoinHandle<()>>,
}

struct Shared {
    file: PagedFile,
    spare: Mutex<Vec<PageBuffer>>,
    failure: Mutex<Option<Error>>,
}

impl Shared {
    fn write(&self, first: u64, mut buffer: PageBuffer) {
        if let Err(error) = self.file.write(first, buffer.pages_mut()) {
            self.failure.lock().get_or_insert(error);
        }
        buffer.clear();
        self.spare.lock().push(buffer);
    }

    fn check(&self) -> Result<()> {
        self.failure.lock().take().map_or(Ok(()), Err)
    }
}

impl FileWriter {
    pub fn new(file: PagedFile) -> Result<Self> {
        let shared = Arc::new(Shared {
            file,
            spare: Mutex::default(),
            failure: Mutex::default(),
        });
        let mut writer = Self {
            shared,
            next_page: AtomicU64::new(0),
            sender: None,
            threads: Vec::new(),
        };
        if writer.shared.file.is_in_memory() {
            return Ok(writer);
        }
        let (sender, receiver) = sync_channel(0);
        writer.sender = Some(sender);
        let receiver = Arc::new(Mutex::new(receiver));
        for _ in 0..WRITES_IN_FLIGHT {
            let shared = Arc::clone(&writer.shared);
            let receiver = Arc::clone(&receiver);
            // The lock is released before each write, so that the writes overlap.
            let next = move || receiver.lock().recv().ok();
            let write = move || {
                while let Some((first, buffer)) = next() {
                    shared.write(first, buffer);
                }
            };
            let thread = std::thread::Builder::new()
                .name("vector-join-write".into())
                .spawn(write);
            writer.threads.push(thread.map_err(Error::no_threads)?);
        }
        Ok(writer)
    }

    pub fn buffer(&self) -> PageBuffer {
        self.shared.spare.lock().pop().unwrap_or_default()
    }

    /// Returns the offset of the buffer's first byte. A failed write shows in a later call.
    pub fn append(&self, job: &Job, mut buffer: PageBuffer) -> Result<u64> {
        buffer.pad_to_page();
        let pages = buffer.len() / PAYLOAD;
        let first = self.next_page.fetch_add(pages as u64, Ordering::Relaxed);
        self.shared.file.seal(first, buffer.pages_mut());
        match &self.sender {
            Some(sender) => {
                job.stats.bytes_written.add((pages * PAGE) as u64);
                sender
                    .send((first, buffer))
                    .map_err(|_| Error::Internal("the writing thread has stopped".into()))?;
            }
            None => self.shared.write(first, buffer),
        }
        self.shared.check().map(|()| first * PAYLOAD as u64)
    }

    /// Waits for all writes, and hands the file over for reading.
    pub fn finish(self) -> Result<PagedFile> {
        let shared = Arc::clone(&self.shared);
        drop(self);
        shared.check()?;
        Arc::into_inner(shared)
            .map(|shared| shared.file)
            .ok_or_else(|| Error::Internal("the file is still being written".into()))
    }
}

impl Drop for FileWriter {
    fn drop(&mut self) {
        self.sender = None;
        for thread in self.threads.drain(..) {
            if thread.join().is_err() {
                *self.shared.failure.lock() =
                    Some(Error::Internal("a writing thread has panicked".into()));
            }
        }
    }
}
