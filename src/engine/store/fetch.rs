//! Reads the pages that hold some pieces of extents, and turns them into chunks.
//!
//! Reading only waits on the disk. Checksums and decoding are left to the thread that uses the rows.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray};
use arrow::buffer::{Buffer, ScalarBuffer};
use arrow::compute::{concat, filter};
use arrow::datatypes::DataType;

use super::buffers::{Buffers, ReadBuffer};
use super::file::{PagedFile, read_all};
use super::page::{PAGE, PAYLOAD};
use super::reread::Cursor;
use super::{Chunk, Piece, Selection, column, unpaged};
use crate::engine::job::{Error, Job, Result};
use crate::engine::vector::{BufferBuilder, Element, Matrix};

/// Some pieces, each with the parts of it to read.
pub type Wanted<'a> = Vec<(&'a Piece<'a>, &'a Selection)>;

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

/// The pages that one request must read.
pub(super) struct Pages<'a> {
    /// They are in order, and no two touch.
    spans: Vec<Span<'a>>,
    /// The bytes that are wanted of those that are not in memory.
    used_bytes: u64,
    /// The pieces that have no pages.
    unpaged: Wanted<'a>,
}

/// The pages that hold one request's pieces.
pub struct Fetched<'a> {
    spans: Vec<Span<'a>>,
    /// `None` if no page is wanted.
    buffer: Option<ReadBuffer>,
    /// For each page. It is checked when it is first used, and is then in the CPU's cache for the copy.
    verified: Vec<bool>,
    buffers: Arc<Buffers>,
    /// The rows of the pieces that have no pages, until they are taken.
    unpaged: VecDeque<(&'a Piece<'a>, Chunk)>,
}

impl<'a> Pages<'a> {
    pub fn of(wanted: &Wanted<'a>) -> Self {
        let mut spans = Vec::new();
        let mut used_bytes = 0;
        let (unpaged, paged): (Wanted, Wanted) = wanted
            .iter()
            .partition(|(piece, _)| piece.file.unpaged().is_some());
        for (piece, selection) in paged {
            for range in piece.ranges(selection).filter(|range| !range.is_empty()) {
                spans.push(Span {
                    file: piece.file,
                    pages: range.start / PAYLOAD as u64..range.end.div_ceil(PAYLOAD as u64),
                    at: 0,
                });
                if !piece.file.is_in_memory() {
                    used_bytes += range.end - range.start;
                }
            }
        }
        spans.sort_unstable_by_key(Span::key);
        spans.dedup_by(|next, span| {
            let touch = std::ptr::eq(span.file, next.file) && next.pages.start <= span.pages.end;
            if touch {
                span.pages.end = span.pages.end.max(next.pages.end);
            }
            touch
        });
        let mut end = 0;
        for span in &mut spans {
            span.at = end;
            end = span.in_buffer().end;
        }
        Self {
            spans,
            used_bytes,
            unpaged,
        }
    }

    fn len(&self) -> usize {
        self.spans.last().map_or(0, |last| last.in_buffer().end)
    }

    pub fn bytes(&self) -> usize {
        self.len() * PAGE
    }

    /// Whether reading them waits for no disk and no network.
    pub fn are_in_memory(&self) -> bool {
        self.used_bytes == 0
    }

    /// `cursor` is where the latest read of a source has ended.
    pub fn fetch(
        self,
        job: &Job,
        buffers: &Arc<Buffers>,
        cursor: &mut Cursor,
    ) -> Result<Fetched<'a>> {
        let mut unpaged = VecDeque::new();
        for &(piece, selection) in &self.unpaged {
            let chunks = piece.file.unpaged().expect("it was sorted out as unpaged");
            unpaged.push_back((
                piece,
                unpaged::rows_of(job, chunks, piece, selection, cursor)?,
            ));
        }
        let len = self.len();
        let take = || buffers.take(job, len, self.are_in_memory());
        let mut buffer = (len > 0).then(take).transpose()?;
        let mut rest = buffer
            .as_mut()
            .map(ReadBuffer::pages_mut)
            .unwrap_or_default();
        let mut reads = Vec::with_capacity(self.spans.len());
        for span in &self.spans {
            let own;
            (own, rest) = rest.split_at_mut(span.in_buffer().len());
            if !span.file.is_in_memory() {
                job.stats.bytes_read.add(size_of_val(own) as u64);
            }
            reads.push((span.file, span.pages.start, own));
        }
        job.stats.bytes_used.add(self.used_bytes);
        read_all(job, reads)?;
        Ok(Fetched {
            spans: self.spans,
            buffer,
            verified: vec![false; len],
            buffers: Arc::clone(buffers),
            unpaged,
        })
    }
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
        if pieces
            .first()
            .is_some_and(|piece| piece.file.unpaged().is_some())
        {
            return self.unpaged_chunk(pieces, element);
        }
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

    fn unpaged_chunk(&mut self, pieces: &[Piece], element: Element) -> Result<Chunk> {
        let take = |piece: &Piece| {
            let at = self.unpaged.iter().position(|(other, _)| *other == piece);
            at.and_then(|at| self.unpaged.remove(at))
                .expect("each fetched piece is taken once")
                .1
        };
        let mut chunk = Chunk::concat(pieces.iter().map(take).collect())?;
        if chunk.vectors.dimensions() > 0 {
            chunk.vectors = chunk.vectors.widened(element);
        }
        Ok(chunk)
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
        let pages = self.buffer.as_ref().expect("the range was fetched").pages();
        let mut skip = (range.start % PAYLOAD as u64) as usize;
        let mut left = (range.end - range.start) as usize;
        for (number, at) in (first..end).zip(span.at + (first - span.pages.start) as usize..) {
            if !self.verified[at] {
                file.verify(number, &pages[at..=at])?;
                self.verified[at] = true;
            }
            let len = left.min(PAYLOAD - skip);
            each(&pages[at].payload[skip..skip + len]);
            (skip, left) = (0, left - len);
        }
        Ok(())
    }
}

impl Drop for Fetched<'_> {
    fn drop(&mut self) {
        if let Some(buffer) = self.buffer.take() {
            self.buffers.give_back(buffer);
        }
    }
}
