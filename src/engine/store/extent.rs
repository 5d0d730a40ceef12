//! An extent: some rows of one cell, stored as rowids, then vectors, then each attribute column, and then any sketches.

use std::ops::Range;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::BooleanBuffer;

use super::file::PagedFile;
use super::marks::Numbering;
use super::page::{PAGE, PageBuffer};
use super::writer::FileWriter;
use super::{Chunk, Layout, column};
use crate::engine::job::{Error, Job, Result};
use crate::engine::partition::Prober;
use crate::engine::vector::{Element, Encoder, Matrix, Metric, Row, sketch_bytes};

/// The cell of rows that have no distance. They store no vectors, and one more column.
pub const NO_CELL: u32 = u32::MAX;

/// An extent this large starts on a page of its own, so that reading it wastes less.
const ALIGN_FROM: usize = 64 << 10;
/// Reading this many unwanted bytes costs about as much as starting another read.
pub const SEEK_BYTES: usize = 12 << 10;

#[derive(Clone, Debug, PartialEq)]
pub struct Extent {
    pub cell: u32,
    pub rows: u32,
    pub offset: u64,
    pub element: Element,
    /// The bytes of one stored vector.
    pub row_bytes: u32,
    /// The bytes of one sketch, or 0 if there are none.
    pub sketch_bytes: u32,
    /// No row's point is farther from the centre.
    pub radius: f32,
    /// No row is longer. It is 0 under cosine.
    pub length: f64,
    /// The sum, over rows, of the bits of their f32 distance from the centre. Those bits grow with
    /// the logarithm, so their mean is a typical distance, and whole numbers add up in any order.
    pub spread: u64,
    pub column_bytes: Box<[u32]>,
    /// Which rows are not deleted, unless all.
    pub remaining: Option<Box<BooleanBuffer>>,
}

impl Extent {
    /// The memory that an extent without columns or deleted rows takes, to list it and to find it.
    pub const LEAST_FOOTPRINT: usize = size_of::<Self>() + size_of::<Piece>();

    pub fn bytes(&self) -> usize {
        self.rows as usize * (8 + self.row_bytes as usize + self.sketch_bytes as usize)
            + self
                .column_bytes
                .iter()
                .map(|&bytes| bytes as usize)
                .sum::<usize>()
    }

    pub(super) fn footprint(&self) -> usize {
        let mask = self
            .remaining
            .as_ref()
            .map_or(0, |mask| 256 + mask.len() / 4);
        mask + Self::LEAST_FOOTPRINT + size_of_val(&*self.column_bytes).next_multiple_of(32)
    }
}

/// The parts of an extent to read. Rowids that are not read come back as 0.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub rowids: bool,
    pub vectors: bool,
    pub sketches: bool,
    pub columns: Vec<usize>,
}

impl Selection {
    /// The rowids, the vectors if they are wanted, and some columns.
    pub fn of_rows(vectors: bool, columns: Vec<usize>) -> Self {
        Self {
            rowids: true,
            vectors,
            sketches: false,
            columns,
        }
    }

    /// All but the sketches.
    pub fn all(extent: &Extent) -> Self {
        Self::of_rows(true, (0..extent.column_bytes.len()).collect())
    }
}

/// Some rows of an extent.
#[derive(Clone, Debug)]
pub struct Piece<'a> {
    pub file: &'a PagedFile,
    pub extent: &'a Extent,
    pub(super) numbering: &'a Numbering,
    rows: Range<u32>,
    /// Which of `rows` are wanted, if not all.
    mask: Option<Box<BooleanBuffer>>,
}

impl PartialEq for Piece<'_> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.extent, other.extent)
            && self.rows == other.rows
            && self.mask == other.mask
    }
}

impl<'a> Piece<'a> {
    /// The rows of an extent that are not deleted, if there are any.
    pub(super) fn remaining(
        file: &'a PagedFile,
        extent: &'a Extent,
        numbering: &'a Numbering,
    ) -> Option<Self> {
        let whole = Self {
            file,
            extent,
            numbering,
            rows: 0..extent.rows,
            mask: None,
        };
        match &extent.remaining {
            Some(mask) => whole.filtered(mask),
            None => Some(whole),
        }
    }

    pub fn len(&self) -> usize {
        self.mask
            .as_ref()
            .map_or(self.rows.len(), |mask| mask.count_set_bits())
    }

    /// About what the wanted rows take of their extent.
    pub fn share_of_bytes(&self) -> usize {
        self.extent.bytes().div_ceil(self.extent.rows as usize) * self.len()
    }

    pub(super) fn rows(&self) -> Range<usize> {
        self.rows.start as usize..self.rows.end as usize
    }

    pub(super) fn mask(&self) -> Option<&BooleanBuffer> {
        self.mask.as_deref()
    }

    /// The numbers of the wanted rows in their extent.
    pub fn wanted(&self) -> impl Iterator<Item = usize> {
        self.rows()
            .enumerate()
            .filter(|&(at, _)| self.mask().is_none_or(|mask| mask.value(at)))
            .map(|(_, row)| row)
    }

    /// Gives the temporary space of the extents of `pieces` back to the disk. No row of those may be read again.
    pub(super) fn release(pieces: &[Self]) {
        let mut extents = Vec::from_iter(pieces.iter().map(|piece| (piece.file, piece.extent)));
        extents.sort_unstable_by_key(|&(file, extent)| (std::ptr::from_ref(file), extent.offset));
        let end = |extent: &Extent| extent.offset + extent.bytes() as u64;
        for run in extents.chunk_by(|a, b| std::ptr::eq(a.0, b.0) && end(a.1) == b.1.offset) {
            let (file, first) = run[0];
            let (_, last) = run[run.len() - 1];
            file.release(first.offset..end(last));
        }
    }

    /// Those of `pieces`, which are in order of cell, that are in `cell`.
    pub fn of_cell(pieces: &[Self], cell: u32) -> &[Self] {
        let rest = &pieces[pieces.partition_point(|piece| piece.extent.cell < cell)..];
        &rest[..rest.partition_point(|piece| piece.extent.cell == cell)]
    }

    /// The number of each piece's first row, among the rows of all.
    pub fn starts(pieces: &[Self]) -> Vec<usize> {
        let start =
            |rows: &mut usize, piece: &Self| Some(std::mem::replace(rows, *rows + piece.len()));
        pieces.iter().scan(0, start).collect()
    }

    /// A piece for each of the rows with these numbers. A row may come several times.
    pub fn single_rows(pieces: &[Self], numbers: &[usize]) -> Vec<Self> {
        let starts = Self::starts(pieces);
        let single = |&number: &usize| {
            let at = starts.partition_point(|&start| start <= number) - 1;
            let position = number - starts[at];
            pieces[at].slice(position..position + 1)
        };
        numbers.iter().map(single).collect()
    }

    /// What is left of `pieces`, given one mask for all their rows.
    pub fn filter_all(pieces: &[Self], mask: &BooleanBuffer) -> Vec<Self> {
        let mut done = 0;
        let filter = |piece: &Self| {
            done += piece.len();
            piece.filtered(&mask.slice(done - piece.len(), piece.len()))
        };
        pieces.iter().filter_map(filter).collect()
    }

    /// The rows that `mask` selects among the wanted rows, if any. Only the stretch from the first of
    /// them to the last is read, which is little when the extent is sorted by the filter's column.
    fn filtered(&self, mask: &BooleanBuffer) -> Option<Self> {
        let first = mask.set_indices().next()?;
        let last = mask.set_indices().last()?;
        let stretch = self.slice(first..last + 1);
        let mut verdicts = mask.iter().skip(first);
        let mask = match stretch.mask() {
            Some(wanted) => wanted
                .iter()
                .map(|wanted| wanted && verdicts.next() == Some(true))
                .collect(),
            None => mask.slice(first, last + 1 - first),
        };
        Some(Self {
            mask: (mask.count_set_bits() < mask.len()).then(|| Box::new(mask)),
            ..stretch
        })
    }

    /// The wanted rows at these positions among the wanted rows.
    pub fn slice(&self, positions: Range<usize>) -> Self {
        let place = |position| {
            self.mask().map_or(position, |mask| {
                mask.set_indices().nth(position).unwrap_or(mask.len())
            })
        };
        let start = place(positions.start);
        let end = place(positions.end - 1) + 1;
        let mask = self
            .mask()
            .map(|mask| Box::new(mask.slice(start, end - start)));
        Self {
            rows: self.rows.start + start as u32..self.rows.start + end as u32,
            mask,
            ..*self
        }
    }

    /// Even slices of at most so many wanted rows, or of one.
    pub fn cut(&self, most_rows: usize) -> impl Iterator<Item = Self> {
        let len = self.len();
        let step = len.div_ceil(len.div_ceil(most_rows.max(1)));
        (0..len)
            .step_by(step)
            .map(move |start| self.slice(start..len.min(start + step)))
    }

    pub(super) fn rowid_range(&self) -> Range<u64> {
        self.fixed_range(0, 8)
    }

    pub(super) fn vector_range(&self) -> Range<u64> {
        self.fixed_range(8 * self.extent.rows as usize, self.extent.row_bytes)
    }

    pub(super) fn sketch_range(&self) -> Range<u64> {
        let Extent {
            rows, sketch_bytes, ..
        } = *self.extent;
        self.fixed_range(
            self.extent.bytes() - rows as usize * sketch_bytes as usize,
            sketch_bytes,
        )
    }

    fn fixed_range(&self, bytes_before: usize, width: u32) -> Range<u64> {
        let start = self.extent.offset + bytes_before as u64;
        start + u64::from(self.rows.start) * u64::from(width)
            ..start + u64::from(self.rows.end) * u64::from(width)
    }

    /// The wanted vectors, with the short gaps between them.
    fn vector_ranges(&self) -> Vec<Range<u64>> {
        let whole = self.vector_range();
        let width = u64::from(self.extent.row_bytes);
        let Some(mask) = self.mask() else {
            return vec![whole];
        };
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for (start, end) in mask.set_slices() {
            let range = whole.start + start as u64 * width..whole.start + end as u64 * width;
            match ranges.last_mut() {
                Some(last) if range.start - last.end < SEEK_BYTES as u64 => last.end = range.end,
                _ => ranges.push(range),
            }
        }
        ranges
    }

    /// A column is always read whole.
    pub(super) fn column_range(&self, column: usize) -> Range<u64> {
        let Extent {
            offset,
            rows,
            row_bytes,
            column_bytes,
            ..
        } = self.extent;
        let before: u64 = column_bytes[..column]
            .iter()
            .map(|&bytes| u64::from(bytes))
            .sum();
        let start = offset + u64::from(*rows) * (8 + u64::from(*row_bytes)) + before;
        start..start + u64::from(column_bytes[column])
    }

    pub(super) fn ranges(&self, selection: &Selection) -> impl Iterator<Item = Range<u64>> {
        let fixed = [
            selection.rowids.then(|| self.rowid_range()),
            selection.sketches.then(|| self.sketch_range()),
        ];
        let vectors = selection
            .vectors
            .then(|| self.vector_ranges())
            .into_iter()
            .flatten();
        fixed.into_iter().flatten().chain(vectors).chain(
            selection
                .columns
                .iter()
                .map(|&column| self.column_range(column)),
        )
    }

    pub fn bytes(&self, selection: &Selection) -> usize {
        self.ranges(selection)
            .map(|range| (range.end - range.start) as usize)
            .sum()
    }

    /// With the rest of the pages that they lie in.
    pub fn paged_bytes(&self, selection: &Selection) -> usize {
        self.ranges(selection)
            .map(|range| (range.end - range.start) as usize + PAGE)
            .sum()
    }
}

/// The extent of a chunk that is not written, and has this `number`.
pub(super) fn unpaged_extent(cell: u32, number: usize, chunk: &Chunk) -> Extent {
    let Chunk {
        vectors, columns, ..
    } = chunk;
    let bytes = |column: &ArrayRef| column::array_bytes(column).min(u32::MAX as usize) as u32;
    Extent {
        column_bytes: columns.iter().map(bytes).collect(),
        ..begin(
            number,
            cell,
            chunk.len(),
            vectors.element(),
            vectors.dimensions(),
        )
    }
}

/// The extent of a block of so many `words`. It has nothing but rowids, which are those words.
pub(super) fn extent_of_words(cell: u32, offset: u64, words: u32) -> Extent {
    Extent {
        offset,
        ..begin(0, cell, words as usize, Element::U8, 0)
    }
}

/// Writes a chunk as it is, as one extent of `cell`, without measuring its rows.
pub(super) fn write_chunk(
    job: &Job,
    writer: &FileWriter,
    cell: u32,
    chunk: &Chunk,
) -> Result<Extent> {
    let mut buffer = writer.buffer();
    let mut extent = begin(
        buffer.len(),
        cell,
        chunk.len(),
        chunk.vectors.element(),
        chunk.vectors.dimensions(),
    );
    buffer.extend(bytemuck::cast_slice(&chunk.rowids));
    buffer.extend(chunk.vectors.data());
    extent.column_bytes = write_columns(&mut buffer, chunk.columns.iter().cloned())?;
    extent.offset += writer.append(job, buffer)?;
    Ok(extent)
}

/// A row of one of several chunks: the chunk's number, and the row's.
pub(super) type Place = (u32, u32);

/// Writes one extent for each cell and its rows, in one append. With a `prober`, they get sketches.
pub(super) fn write_extents(
    job: &Job,
    layout: &Layout,
    prober: Option<&Prober>,
    writer: &FileWriter,
    chunks: &[Chunk],
    cells: &[(u32, &[Place])],
) -> Result<Vec<Extent>> {
    let places = cells.iter().flat_map(|(_, places)| *places);
    let places: Vec<(usize, usize)> = places
        .map(|&(chunk, row)| (chunk as usize, row as usize))
        .collect();
    let columns = Chunk::gather_columns(chunks, &places)?;
    let element = Element::common_to(chunks.iter().map(|chunk| chunk.vectors.element()));

    let mut buffer = writer.buffer();
    let mut encoder = Encoder::new(&layout.space);
    let mut extents = Vec::with_capacity(cells.len());
    let mut done = 0;
    for &(cell, members) in cells {
        let places = &places[done..done + members.len()];
        if places.len() * layout.space.dimensions * element.bytes() >= ALIGN_FROM {
            buffer.pad_to_page();
        }
        let mut extent = begin(
            buffer.len(),
            cell,
            places.len(),
            element,
            layout.space.dimensions,
        );
        buffer.extend(bytemuck::cast_slice(
            &places
                .iter()
                .map(|&(chunk, row)| chunks[chunk].rowids[row])
                .collect::<Vec<_>>(),
        ));
        // A few rows are copied before any is measured, so that their cache misses overlap.
        for some in places.chunks((16_384 / extent.row_bytes as usize).max(1)) {
            let rows = some
                .iter()
                .map(|&(chunk, row)| chunks[chunk].vectors.row(row));
            for row in rows.clone() {
                if row.element == element {
                    buffer.extend(row.bytes);
                } else {
                    buffer.extend(
                        Matrix::from_rows(
                            layout.space.dimensions,
                            Some(element),
                            std::iter::once(row),
                        )
                        .data(),
                    );
                }
            }
            if layout.centres.len() > 0 {
                rows.for_each(|row| measure(&mut extent, layout, &mut encoder, row));
            }
        }
        extent.column_bytes = write_columns(
            &mut buffer,
            columns
                .iter()
                .map(|column| column.slice(done, places.len())),
        )?;
        if let Some(prober) = prober {
            let mut scratch = prober.scratch(0);
            let mut sketches = Vec::new();
            for &(chunk, row) in places {
                prober.push_sketch(
                    &mut scratch,
                    chunks[chunk].vectors.row(row),
                    cell,
                    &mut sketches,
                );
            }
            buffer.extend(&sketches);
            extent.sketch_bytes = sketch_bytes(layout.space.dimensions) as u32;
        }
        extents.push(extent);
        done += places.len();
    }
    let offset = writer.append(job, buffer)?;
    extents
        .iter_mut()
        .for_each(|extent| extent.offset += offset);
    Ok(extents)
}

fn begin(offset: usize, cell: u32, rows: usize, element: Element, dimensions: usize) -> Extent {
    let rows = rows as u32;
    let offset = offset as u64;
    let row_bytes = (dimensions * element.bytes()) as u32;
    let (sketch_bytes, radius, length, spread, column_bytes, remaining) = Default::default();
    Extent {
        cell,
        rows,
        offset,
        element,
        row_bytes,
        sketch_bytes,
        radius,
        length,
        spread,
        column_bytes,
        remaining,
    }
}

fn measure(extent: &mut Extent, layout: &Layout, encoder: &mut Encoder, row: Row) {
    let space = layout.space;
    if space.metric.counts_bits() {
        return;
    }
    // The length is kept under L2 too, so that the same cells serve the inner product.
    let norm = if space.metric.is_normalised() {
        space.norm(row)
    } else {
        space.with_metric(Metric::NegativeInnerProduct).norm(row)
    };
    let distance = encoder.distance_from(row, norm, layout.centres.get(extent.cell as usize));
    extent.radius = extent.radius.max(distance);
    extent.spread += u64::from(distance.to_bits());
    if !space.metric.is_normalised() {
        extent.length = extent.length.max(norm);
    }
}

fn write_columns(
    buffer: &mut PageBuffer,
    columns: impl Iterator<Item = ArrayRef>,
) -> Result<Box<[u32]>> {
    let write = |array: ArrayRef| {
        let start = buffer.len();
        column::encode(&array, buffer)?;
        u32::try_from(buffer.len() - start)
            .map_err(|_| Error::Input("a value of more than 4 GB cannot be stored".into()))
    };
    columns.map(write).collect()
}
