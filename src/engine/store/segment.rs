//! Segments, and a store as a list of them.

use std::sync::Arc;

use super::{Extent, Layout, PagedFile, Piece};
use crate::engine::vector::Element;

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
    pub(super) fn directory_bytes(&self) -> usize {
        self.extents.iter().map(Extent::footprint).sum()
    }
}

#[derive(Debug)]
pub struct Store {
    pub layout: Arc<Layout>,
    pub segments: Vec<Segment>,
    /// Rows that have no distance, kept or not.
    pub skipped: u64,
    /// If not, the rows are still as they were staged: in rowid order, and all in cell 0.
    pub is_sorted: bool,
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

pub(super) fn pieces_by_cell(segments: &[Segment]) -> Vec<Piece<'_>> {
    let mut pieces: Vec<Piece> = segments.iter().flat_map(Segment::pieces).collect();
    pieces.sort_by_key(|piece| piece.extent.cell);
    pieces
}
