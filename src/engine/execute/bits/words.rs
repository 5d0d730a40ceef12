//! Rows of bits as whole words.

use std::borrow::Cow;

use crate::engine::vector::Matrix;

pub struct Words<'a> {
    all: Cow<'a, [u64]>,
    /// The words in each row.
    pub width: usize,
}

impl<'a> Words<'a> {
    /// Rows that are no whole words are copied, and filled up with zeros.
    pub fn of(rows: &'a Matrix) -> Self {
        let width = rows.row_bytes().div_ceil(8).max(1);
        if let Some(all) = bytemuck::try_cast_slice(rows.data())
            .ok()
            .filter(|_| rows.row_bytes() == 8 * width)
        {
            return Self {
                all: Cow::Borrowed(all),
                width,
            };
        }
        let mut all = vec![0; width * rows.len()];
        for (words, row) in all.chunks_mut(width).zip(rows.rows()) {
            bytemuck::cast_slice_mut(words)[..row.bytes.len()].copy_from_slice(row.bytes);
        }
        Self {
            all: Cow::Owned(all),
            width,
        }
    }

    /// What [`Self::of`] adds to the memory of a row of so many bytes.
    pub fn copied_bytes(bytes: usize) -> usize {
        if bytes.is_multiple_of(8) {
            0
        } else {
            bytes.next_multiple_of(8)
        }
    }

    pub fn len(&self) -> usize {
        self.all.len() / self.width
    }

    #[inline(always)]
    pub fn row(&self, at: usize) -> &[u64] {
        &self.all[at * self.width..][..self.width]
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[u64]> {
        self.all.chunks_exact(self.width)
    }
}
