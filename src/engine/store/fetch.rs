//! Reads pieces of extents ahead of their use, and turns the pages into chunks.
//!
//! Reading threads only wait on the disk. Checksums and decoding are left to the job's own threads.

use std::ops::Range;
use std::sync::mpsc::sync_channel;
use std::time::Instant;

use arrow::array::{Array, ArrayRef, BooleanArray};
use arrow::buffer::{Buffer, ScalarBuffer};
use arrow::compute::{concat, filter};
use arrow::datatypes::DataType;
use bytemuck::Zeroable;
use parking_lot::Mutex;

use super::file::{PAGE, PAYLOAD, Page, PagedFile, read_all};
use super::{Chunk, Piece, Selection, column};
use crate::engine::job::{Error, Held, Job, Result};
use crate::engine::vector::{BufferBuilder, Element, Matrix};

/// Reads in flight at once.
const READERS: usize = 4;
/// The same for object storage, which is slow to answer, if memory allows.
const REMOTE_READERS: usize = 32;

/// The bytes that one request should ask for. Reading ahead then takes an eighth of the budget at most.
pub fn read_bytes(job: &Job) -> usize {
    (job.memory.budget() / 8 / (READERS + job.threads())).min(2 << 20)
}

/// The most that rows should take when they are written as one extent, or passed on as one chunk.
pub fn chunk_bytes(job: &Job) -> usize {
    read_bytes(job).min(1 << 20)
}

type Buffers = Mutex<Vec<(Vec<Page>, Held)>>;

/// Consecutive pages of one file, and where they lie in a buffer.
struct Span<'a> {
    file: &'a PagedFile,
    pages: Range<u64>,
    at: usize,
}

impl Span<'_> {
    fn key(&self) -> (usize, u64) {
        (std::ptr::from_ref(self.file).addr(), self.pages.start)
    }

    fn in_buffer(&self) -> Range<usize> {
        self.at..self.at + (self.pages.end - self.pages.start) as usize
    }
}

/// The pages that hold one request's pieces.
pub struct Fetched<'a> {
    spans: Vec<Span<'a>>,
    pages: Vec<Page>,
    held: Option<Held>,
    /// For each page. It is checked when it is first used, and is then in the CPU's cache for the copy.
    verified: Vec<bool>,
    buffers: &'a Buffers,
}

/// Reads `requests` requests ahead of `consume`, which gets them in order with their numbers.
/// `request` lists the pieces of each, and the parts of them to read.
pub fn read_ahead<'p, T>(
    job: &Job,
    requests: usize,
    request: impl Fn(usize) -> Vec<(&'p Piece<'p>, &'p Selection)> + Sync,
    consume: impl for<'a> FnOnce(
        &mut (dyn Iterator<Item = Result<(usize, Fetched<'a>)>> + Send),
    ) -> Result<T>,
) -> Result<T> {
    let buffers = &Buffers::default();
    let request = &request;
    let is_remote = |number: usize| {
        request(number)
            .iter()
            .any(|(piece, _)| piece.file.is_remote())
    };
    let count = match requests > READERS && (is_remote(0) || is_remote(requests - 1)) {
        true => (job.memory.budget() / 8 / read_bytes(job).max(1))
            .saturating_sub(job.threads())
            .clamp(READERS, REMOTE_READERS),
        false => READERS,
    };
    std::thread::scope(|scope| {
        let mut readers = Vec::new();
        for first in 0..count.min(requests) {
            let (sender, receiver) = sync_channel(0);
            let read = move || {
                (first..requests)
                    .step_by(count)
                    .try_for_each(|number| sender.send(fetch(job, buffers, &request(number))).ok())
            };
            let started = std::thread::Builder::new()
                .name("vector-join-read".into())
                .spawn_scoped(scope, read);
            started.map_err(Error::no_threads)?;
            readers.push(receiver);
        }
        consume(&mut (0..requests).map(move |number| {
            let started = Instant::now();
            let fetched = readers[number % count]
                .recv()
                .map_err(|_| Error::Internal("a reading thread has stopped".into()));
            job.stats.disk_wait.add_time(started);
            Ok((number, fetched??))
        }))
    })
}

/// What `work` makes of each request of [`read_ahead`], on all threads. The results are in order.
pub fn read_each<'p, T: Send>(
    job: &Job,
    requests: usize,
    request: impl Fn(usize) -> Vec<(&'p Piece<'p>, &'p Selection)> + Sync,
    work: impl Fn(usize, Fetched) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let done = read_ahead(job, requests, request, |fetched| {
        job.drain(fetched, Vec::new, |done, (at, fetched)| {
            work(at, fetched).map(|result| done.push((at, result)))
        })
    })?;
    let mut done: Vec<(usize, T)> = done.into_iter().flatten().collect();
    done.sort_unstable_by_key(|(at, _)| *at);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}

fn fetch<'a>(
    job: &Job,
    buffers: &'a Buffers,
    pieces: &[(&Piece<'a>, &Selection)],
) -> Result<Fetched<'a>> {
    let mut spans = Vec::new();
    for (piece, selection) in pieces {
        for range in piece.ranges(selection).filter(|range| !range.is_empty()) {
            spans.push(Span {
                file: piece.file,
                pages: range.start / PAYLOAD as u64..range.end.div_ceil(PAYLOAD as u64),
                at: 0,
            });
            job.stats.bytes_used.add(if piece.file.is_in_memory() {
                0
            } else {
                range.end - range.start
            });
        }
    }
    spans.sort_unstable_by_key(Span::key);
    spans.dedup_by(|next, span| {
        let touch = std::ptr::eq(span.file, next.file) && next.pages.start <= span.pages.end;
        span.pages.end = if touch {
            span.pages.end.max(next.pages.end)
        } else {
            span.pages.end
        };
        touch
    });
    let mut len = 0;
    for span in &mut spans {
        span.at = len;
        len = span.in_buffer().end;
    }

    let (mut pages, mut held) = buffers
        .lock()
        .pop()
        .unwrap_or_else(|| (Vec::new(), job.memory.hold(0)));
    if pages.len() < len {
        drop(pages);
        pages = vec![Page::zeroed(); len + len / 8];
        held.resize(pages.len() * PAGE);
    }
    let mut rest = &mut pages[..];
    let mut reads = Vec::with_capacity(spans.len());
    for span in &spans {
        let own;
        (own, rest) = rest.split_at_mut(span.in_buffer().len());
        job.stats.bytes_read.add(if span.file.is_in_memory() {
            0
        } else {
            size_of_val(own) as u64
        });
        reads.push((span.file, span.pages.start, own));
    }
    read_all(job, reads)?;
    Ok(Fetched {
        spans,
        pages,
        held: Some(held),
        verified: vec![false; len],
        buffers,
    })
}

impl Fetched<'_> {
    /// Joins some of the fetched pieces into one chunk. `types` are those of all stored columns,
    /// and `element` must hold the pieces' values.
    pub fn chunk(
        &mut self,
        pieces: &[Piece],
        selection: &Selection,
        types: &[DataType],
        element: Element,
    ) -> Result<Chunk> {
        let rows: usize = pieces.iter().map(Piece::len).sum();
        let mut rowids = BufferBuilder::new(8 * rows);
        for piece in pieces.iter().filter(|_| selection.rowids) {
            self.copy_rows(piece, piece.rowid_range(), 8, &mut rowids)?;
        }
        rowids.pad_to(8 * rows);
        let mut rowids = ScalarBuffer::from(rowids.finish());
        if selection.rowids && !pieces.iter().all(|piece| piece.numbering.changes_nothing()) {
            let numberings = pieces
                .iter()
                .flat_map(|piece| std::iter::repeat_n(piece.numbering, piece.len()));
            rowids = rowids
                .iter()
                .zip(numberings)
                .map(|(&stored, numbering)| numbering.rowid(stored))
                .collect();
        }

        let first = pieces.first().filter(|_| selection.vectors);
        let dimensions = first.map_or(0, |piece| {
            piece.extent.row_bytes as usize / piece.extent.element.bytes()
        });
        let mut values = BufferBuilder::new(rows * dimensions * element.bytes());
        for piece in pieces.iter().filter(|_| dimensions > 0) {
            let width = piece.extent.row_bytes as usize;
            if piece.extent.element == element {
                self.copy_rows(piece, piece.vector_range(), width, &mut values)?;
            } else {
                let mut narrow = BufferBuilder::new(piece.len() * width);
                self.copy_rows(piece, piece.vector_range(), width, &mut narrow)?;
                values.extend(
                    Matrix::new(piece.extent.element, dimensions, narrow.finish())
                        .widened(element)
                        .data(),
                );
            }
        }

        let column = |&column: &usize| {
            let parts = pieces
                .iter()
                .map(|piece| self.column(piece, column, &types[column]))
                .collect::<Result<Vec<_>>>()?;
            Ok(concat(
                &parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>(),
            )?)
        };
        Ok(Chunk {
            rowids,
            vectors: Matrix::new(element, dimensions, values.finish()),
            columns: selection
                .columns
                .iter()
                .map(column)
                .collect::<Result<_>>()?,
        })
    }

    /// The sketches of a fetched piece, one after another.
    pub fn sketches(&mut self, piece: &Piece) -> Result<Buffer> {
        let width = piece.extent.sketch_bytes as usize;
        let mut sketches = BufferBuilder::new(piece.len() * width);
        self.copy_rows(piece, piece.sketch_range(), width, &mut sketches)
            .map(|()| sketches.finish())
    }

    fn column(&mut self, piece: &Piece, column: usize, data_type: &DataType) -> Result<ArrayRef> {
        let range = piece.column_range(column);
        let mut tag = 0;
        let mut body = BufferBuilder::new((range.end - range.start) as usize);
        self.visit(piece.file, range.start..range.start + 1, |bytes| {
            tag = bytes[0]
        })?;
        self.visit(piece.file, range.start + 1..range.end, |bytes| {
            body.extend(bytes)
        })?;
        let whole = column::decode(tag, body.finish(), data_type, piece.extent.rows as usize)
            .map_err(|error| Error::damaged(piece.file.path(), error))?;
        let array = whole.slice(piece.rows().start, piece.rows().len());
        Ok(match piece.mask() {
            Some(mask) => filter(&array, &BooleanArray::new(mask.clone(), None))?,
            None => array,
        })
    }

    fn copy_rows(
        &mut self,
        piece: &Piece,
        range: Range<u64>,
        width: usize,
        out: &mut BufferBuilder,
    ) -> Result<()> {
        let mut copy = |range| self.visit(piece.file, range, |bytes| out.extend(bytes));
        match piece.mask() {
            Some(mask) => mask.set_slices().try_for_each(|(start, end)| {
                copy(range.start + (start * width) as u64..range.start + (end * width) as u64)
            }),
            None => copy(range),
        }
    }

    /// Passes on the payload bytes of a range that was fetched.
    fn visit(
        &mut self,
        file: &PagedFile,
        range: Range<u64>,
        mut each: impl FnMut(&[u8]),
    ) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let first = range.start / PAYLOAD as u64;
        let end = range.end.div_ceil(PAYLOAD as u64);
        let span = &self.spans[self
            .spans
            .partition_point(|span| span.key() <= (std::ptr::from_ref(file).addr(), first))
            - 1];
        let mut skip = (range.start % PAYLOAD as u64) as usize;
        let mut left = (range.end - range.start) as usize;
        for (number, at) in (first..end).zip(span.at + (first - span.pages.start) as usize..) {
            if !self.verified[at] {
                file.verify(number, &self.pages[at..=at])?;
                self.verified[at] = true;
            }
            let len = left.min(PAYLOAD - skip);
            each(&self.pages[at].payload[skip..skip + len]);
            (skip, left) = (0, left - len);
        }
        Ok(())
    }
}

impl Drop for Fetched<'_> {
    fn drop(&mut self) {
        self.buffers.lock().extend(
            self.held
                .take()
                .map(|held| (std::mem::take(&mut self.pages), held)),
        );
    }
}
