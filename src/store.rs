//! Rows grouped by cell, in checksummed files.
//!
//! A [`Store`] is the same whether it is a join's temporary buckets, in memory or on disk, or a
//! folder that a user keeps. It is a list of segments. A segment is one file of extents, and an
//! extent holds rows of one cell, column by column.

mod build;
mod chunk;
mod column;
mod commit;
mod extent;
mod fetch;
mod file;
mod filter;
mod folder;
mod format;
mod ingest;
mod merge;
#[cfg(feature = "distributed")]
mod regroup;
mod scan;
mod shelves;
mod staging;
mod writer;

use std::sync::Arc;

use arrow::datatypes::DataType;

#[cfg(feature = "distributed")]
pub use build::fit;
pub use build::{Build, build};
pub use chunk::Chunk;
pub use column::{array_bytes, from_stored, restore_in_parts, stored_type, widest_row};
pub use commit::{Design, Transaction, write_segment};
pub use extent::{Extent, NO_CELL, Piece, Selection};
pub use fetch::{Fetched, read_ahead, read_bytes};
pub use file::{PagedFile, TempFile, TempFiles};
pub use filter::{RowFilter, apply_filter};
pub use folder::{Snapshot, attribute_columns, column_types};
#[cfg(feature = "distributed")]
pub use format::SegmentEntry;
pub use format::{FORMAT_VERSION, Manifest};
pub use ingest::{Source, SourceBatch};
#[cfg(feature = "distributed")]
pub use regroup::{is_scattered, regroup};
pub use scan::{RowKind, StoredColumn, scan};
pub use shelves::{FullShelves, Shelves};

use crate::vector::{Element, Points, Space};

#[cfg(target_endian = "big")]
compile_error!("stores hold rowids and vectors as they lie in little-endian memory");

/// What all segments of a store share.
#[derive(Debug)]
pub struct Layout {
    pub space: Space,
    pub centres: Points,
    /// The [`stored_type`] of each attribute column. One more follows for the rows of [`NO_CELL`]:
    /// that of the vector column as it came.
    pub types: Vec<DataType>,
}

impl Layout {
    pub fn attribute_count(&self) -> usize {
        self.types.len() - 1
    }
}

#[derive(Debug)]
pub struct Segment {
    pub file: PagedFile,
    /// In order of cell.
    pub extents: Vec<Extent>,
}

impl Segment {
    pub fn pieces(&self) -> impl Iterator<Item = Piece<'_>> + Clone {
        self.extents.iter().map(|extent| Piece::whole(&self.file, extent))
    }

    /// The memory that the list of extents takes.
    fn directory_bytes(&self) -> usize {
        self.extents.iter().map(Extent::footprint).sum()
    }
}

#[derive(Debug)]
pub struct Store {
    pub layout: Arc<Layout>,
    pub segments: Vec<Segment>,
    /// Rows that have no distance, kept or not.
    pub skipped: u64,
}

impl Store {
    /// All extents in order of cell, and within a cell from the oldest segment to the newest.
    pub fn pieces(&self) -> Vec<Piece<'_>> {
        pieces_by_cell(&self.segments)
    }

    /// The stored rows, with or without a distance.
    pub fn rows(&self) -> u64 {
        self.segments.iter().flat_map(|segment| &segment.extents).map(|extent| u64::from(extent.rows)).sum()
    }

    /// A type that holds every stored value.
    pub fn element(&self) -> Element {
        Element::common_to(self.segments.iter().flat_map(|segment| &segment.extents).map(|extent| extent.element))
    }

    /// The memory that this takes, without the rows.
    pub fn footprint(&self) -> usize {
        self.layout.centres.bytes() + self.segments.iter().map(Segment::directory_bytes).sum::<usize>()
    }
}

fn pieces_by_cell(segments: &[Segment]) -> Vec<Piece<'_>> {
    let mut pieces: Vec<Piece> = segments.iter().flat_map(Segment::pieces).collect();
    pieces.sort_by_key(|piece| piece.extent.cell);
    pieces
}
