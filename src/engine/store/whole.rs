//! A store: its layout and its segments.

use std::io::ErrorKind;
use std::sync::Arc;

use super::notes::Notes;
use super::segment::pieces_by_cell;
use super::{Extent, Layout, Piece, Segment};
use crate::engine::job::{Error, Job, Result};
use crate::engine::vector::Element;

#[derive(Debug)]
pub struct Store {
    pub layout: Arc<Layout>,
    pub segments: Vec<Segment>,
    /// Rows that have no distance, kept or not.
    pub skipped: u64,
    /// If not, the rows are still as they were staged: all in cell 0, and those of a source in rowid order.
    pub is_sorted: bool,
    /// A store has them if its join may need no cells. It has none then.
    pub notes: Option<Notes>,
}

impl Store {
    pub fn without_rows(layout: Arc<Layout>) -> Self {
        Self {
            layout,
            segments: Vec::new(),
            skipped: 0,
            is_sorted: false,
            notes: None,
        }
    }

    /// If not, cells are made for it once a join needs them.
    pub fn has_cells(&self) -> bool {
        self.notes.is_none()
    }

    /// Whether its rows got signs as they were read. They may then be in their source still.
    pub fn was_signed(&self) -> bool {
        self.notes.as_ref().is_some_and(|notes| notes.were_signed)
    }

    /// All rows in order of cell, and within a cell from the oldest segment to the newest.
    pub fn pieces(&self) -> Vec<Piece<'_>> {
        pieces_by_cell(&self.segments)
    }

    /// The rows that remain, with or without a distance.
    pub fn rows(&self) -> u64 {
        self.segments
            .iter()
            .flat_map(Segment::pieces)
            .map(|piece| piece.len() as u64)
            .sum()
    }

    /// The rows of one cell as a store of their own, which is yet to be sorted into the cells of `layout`.
    pub fn part(&self, cell: u32, layout: Arc<Layout>) -> Self {
        let of_segment = |Segment {
                              file,
                              extents,
                              numbering,
                          }: &Segment| {
            let own = extents[extents.partition_point(|extent| extent.cell < cell)..].iter();
            let own = own
                .take_while(|extent| extent.cell == cell)
                .map(|extent| Extent {
                    cell: 0,
                    ..extent.clone()
                });
            Segment {
                file: Arc::clone(file),
                extents: own.collect(),
                numbering: numbering.clone(),
            }
        };
        Self {
            layout,
            segments: self.segments.iter().map(of_segment).collect(),
            skipped: 0,
            is_sorted: false,
            notes: None,
        }
    }

    /// Has later reads of a store on object storage go to a temporary copy, as far as there is room for one.
    pub fn download(&self, job: &Job) -> Result<()> {
        for Segment { file, extents, .. } in &self.segments {
            let end = extents
                .iter()
                .map(|extent| extent.offset + extent.bytes() as u64)
                .max();
            match file.download(job, end.unwrap_or(0)) {
                Err(error)
                    if matches!(error, Error::Resources(_))
                        || error.is_io(ErrorKind::StorageFull) =>
                {
                    break;
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// A type that holds every stored value.
    pub fn element(&self) -> Element {
        Element::common_to(
            self.segments
                .iter()
                .flat_map(|segment| &segment.extents)
                .map(|extent| extent.element),
        )
    }

    /// The memory that this takes, without the rows.
    pub fn footprint(&self) -> usize {
        let marks = self
            .segments
            .first()
            .and_then(|it| it.numbering.marks.as_ref())
            .map_or(0, |marks| marks.bytes());
        marks
            + self.layout.centres.bytes()
            + self
                .segments
                .iter()
                .map(Segment::directory_bytes)
                .sum::<usize>()
    }
}
