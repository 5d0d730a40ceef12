//! Rows in memory.

use std::ops::Range;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::ScalarBuffer;
use arrow::compute::{concat, interleave};

use super::column::array_bytes;
use crate::engine::job::Result;
use crate::engine::vector::Matrix;

#[derive(Clone, Debug)]
pub struct Chunk {
    pub rowids: ScalarBuffer<i64>,
    /// Empty if the rows have no distance, or if their vectors were not asked for.
    pub vectors: Matrix,
    /// In their stored types.
    pub columns: Vec<ArrayRef>,
}

impl Chunk {
    pub fn of_rowids(rowids: ScalarBuffer<i64>) -> Self {
        Self {
            rowids,
            vectors: Matrix::empty(),
            columns: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.rowids.len()
    }

    pub fn bytes(&self) -> usize {
        8 * self.len()
            + self.vectors.data().len()
            + self
                .columns
                .iter()
                .map(|column| array_bytes(column))
                .sum::<usize>()
    }

    /// Some consecutive rows, without a copy.
    pub fn slice(&self, rows: Range<usize>) -> Self {
        let column = |column: &ArrayRef| column.slice(rows.start, rows.len());
        Self {
            rowids: self.rowids.slice(rows.start, rows.len()),
            columns: self.columns.iter().map(column).collect(),
            vectors: self.vectors.slice(rows),
        }
    }

    /// The rows at these places.
    pub fn take(&self, rows: impl Iterator<Item = usize>) -> Result<Self> {
        let places = Vec::from_iter(rows.map(|row| (0, row)));
        Self::gather(std::slice::from_ref(self), &places)
    }

    /// Some rows of at least one chunk of the same columns. A place is a chunk's number and a row's.
    pub fn gather(chunks: &[Self], places: &[(usize, usize)]) -> Result<Self> {
        let dimensions = chunks[0].vectors.dimensions();
        let wanted = places.iter();
        let vectors = wanted
            .clone()
            .filter(|_| dimensions > 0)
            .map(|&(chunk, row)| chunks[chunk].vectors.row(row));
        Ok(Self {
            rowids: wanted
                .map(|&(chunk, row)| chunks[chunk].rowids[row])
                .collect(),
            vectors: Matrix::from_rows(dimensions, None, vectors),
            columns: Self::gather_columns(chunks, places)?,
        })
    }

    /// The same for their columns alone.
    pub fn gather_columns(chunks: &[Self], places: &[(usize, usize)]) -> Result<Vec<ArrayRef>> {
        let column = |at: usize| {
            interleave(
                &chunks
                    .iter()
                    .map(|chunk| chunk.columns[at].as_ref())
                    .collect::<Vec<&dyn Array>>(),
                places,
            )
        };
        Ok((0..chunks[0].columns.len())
            .map(column)
            .collect::<Result<_, _>>()?)
    }

    /// Joins at least one chunk of the same columns.
    pub fn concat(mut chunks: Vec<Self>) -> Result<Self> {
        if chunks.len() == 1 {
            return Ok(chunks.swap_remove(0));
        }
        let column = |at: usize| {
            concat(
                &chunks
                    .iter()
                    .map(|chunk| chunk.columns[at].as_ref())
                    .collect::<Vec<&dyn Array>>(),
            )
        };
        Ok(Self {
            rowids: chunks
                .iter()
                .map(|chunk| &chunk.rowids[..])
                .collect::<Vec<_>>()
                .concat()
                .into(),
            vectors: Matrix::from_rows(
                chunks[0].vectors.dimensions(),
                None,
                chunks.iter().flat_map(|chunk| chunk.vectors.rows()),
            ),
            columns: (0..chunks[0].columns.len())
                .map(column)
                .collect::<Result<_, _>>()?,
        })
    }
}
