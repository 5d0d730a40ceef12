//! A segment: one file, and the list of its extents.

use std::sync::Arc;

use super::marks::Numbering;
use super::{Extent, PagedFile, Piece};

#[derive(Debug)]
pub struct Segment {
    pub file: Arc<PagedFile>,
    /// In order of cell.
    pub extents: Vec<Extent>,
    pub(super) numbering: Numbering,
}

impl Segment {
    pub fn new(file: PagedFile, extents: Vec<Extent>) -> Self {
        Self {
            file: Arc::new(file),
            extents,
            numbering: Numbering::default(),
        }
    }

    pub fn pieces(&self) -> impl Iterator<Item = Piece<'_>> + Clone {
        self.extents
            .iter()
            .filter_map(|extent| Piece::remaining(&self.file, extent, &self.numbering))
    }

    /// The memory that the list of extents takes.
    pub(super) fn directory_bytes(&self) -> usize {
        self.extents.iter().map(Extent::footprint).sum()
    }
}

/// Those of one cell keep the order of their segments.
pub fn pieces_by_cell(segments: &[Segment]) -> Vec<Piece<'_>> {
    let mut pieces: Vec<Piece> = segments.iter().flat_map(Segment::pieces).collect();
    pieces.sort_by_key(|piece| piece.extent.cell);
    pieces
}
