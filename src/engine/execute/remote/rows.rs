//! Some rows of a store, in a form that another process can find.
//!
//! It names cells and rows, never buckets, since those depend on the memory of whoever loads them.

use std::ops::Range;

use arrow::buffer::{BooleanBuffer, Buffer};
use serde::{Deserialize, Serialize};

use crate::engine::execute::Side;
use crate::engine::job::unset_bits;
use crate::engine::orchestrate::Members;
use crate::engine::store::{Extent, Piece};

#[derive(Clone, Serialize, Deserialize)]
pub struct Rows {
    /// In rising order.
    cells: Vec<u32>,
    /// A bit for each row of those cells, unless all take part.
    passing: Option<Vec<u8>>,
}

impl Rows {
    /// `all` are the pieces of the whole store, in order of cell.
    pub fn among<'a>(&self, all: Vec<Piece<'a>>) -> Vec<Piece<'a>> {
        let whole: Vec<Piece> = in_cells(&all, &self.cells).cloned().collect();
        match &self.passing {
            Some(bits) => Piece::filter_all(
                &whole,
                &BooleanBuffer::new(Buffer::from(&bits[..]), 0, 8 * bits.len()),
            ),
            None => whole,
        }
    }
}

/// Makes the [`Rows`] of parts of one side.
pub struct Picker<'a> {
    pub side: &'a Side<'a>,
    /// The pieces of its whole store.
    stored: Vec<Piece<'a>>,
}

impl<'a> Picker<'a> {
    pub fn of(side: &'a Side<'a>) -> Self {
        Self {
            side,
            stored: side.store.pieces(),
        }
    }

    pub fn all(&self) -> Rows {
        self.rows(&self.side.pieces)
    }

    /// By their positions in the side.
    pub fn range(&self, positions: Range<u64>) -> Rows {
        self.rows(&slice(self.side.pieces.iter(), positions))
    }

    pub fn members(&self, members: &Members) -> Rows {
        let of_cell = |cell: &u32| {
            let sliced = members.slice.clone().filter(|(sliced, _)| sliced == cell);
            slice(
                Piece::of_cell(&self.side.pieces, *cell).iter(),
                sliced.map_or(0..u64::MAX, |(_, rows)| rows),
            )
        };
        self.rows(&Vec::from_iter(members.cells.iter().flat_map(of_cell)))
    }

    /// `pieces` are parts of the store's, and in their order.
    fn rows(&self, pieces: &[Piece]) -> Rows {
        let mut cells: Vec<u32> = pieces.iter().map(|piece| piece.extent.cell).collect();
        cells.dedup();
        let stored: usize = in_cells(&self.stored, &cells).map(Piece::len).sum();
        let passing = (pieces.iter().map(Piece::len).sum::<usize>() < stored).then(|| {
            let mut kept = pieces.iter().flat_map(rows_of).peekable();
            let mut bits = unset_bits(stored);
            for (at, row) in in_cells(&self.stored, &cells).flat_map(rows_of).enumerate() {
                bits.set_bit(at, kept.next_if_eq(&row).is_some());
            }
            bits.as_slice().to_vec()
        });
        Rows { cells, passing }
    }
}

/// The pieces of `cells`, which are in rising order.
fn in_cells<'a, 'p>(
    pieces: &'a [Piece<'p>],
    cells: &'a [u32],
) -> impl Iterator<Item = &'a Piece<'p>> {
    cells
        .iter()
        .flat_map(move |&cell| Piece::of_cell(pieces, cell))
}

/// The rows at these positions among those of `pieces`.
fn slice<'a, 'p: 'a>(
    pieces: impl Iterator<Item = &'a Piece<'p>>,
    positions: Range<u64>,
) -> Vec<Piece<'p>> {
    let mut end = 0;
    let own = |piece: &Piece<'p>| {
        let start = end;
        end += piece.len() as u64;
        let [from, to] = [positions.start, positions.end]
            .map(|position| (position.clamp(start, end) - start) as usize);
        (from < to).then(|| piece.slice(from..to))
    };
    pieces.filter_map(own).collect()
}

/// Each row as its extent and its number there.
fn rows_of(piece: &Piece) -> impl Iterator<Item = (*const Extent, usize)> {
    piece
        .wanted()
        .map(|row| (std::ptr::from_ref(piece.extent), row))
}
