//! Parquet's hybrid of run-length and bit-packed encoding, read a run at a time.

use bytes::Bytes;

pub enum HybridRun<'a> {
    Repeat {
        value: u32,
        len: usize,
    },
    /// `len` values of the decoder's width, the first of them at value number `skip` of `bytes`.
    Packed {
        bytes: &'a [u8],
        skip: usize,
        len: usize,
    },
}

pub struct Hybrid {
    data: Bytes,
    width: usize,
    /// Where the next run's header is.
    next: usize,
    /// The current run: its value if it repeats one, where its bytes start, and the values taken and left.
    repeated: Option<u32>,
    start: usize,
    taken: usize,
    left: usize,
}

impl Hybrid {
    /// `width` is at most 32 bits.
    pub fn new(data: Bytes, width: usize) -> Self {
        Self {
            data,
            width,
            next: 0,
            repeated: None,
            start: 0,
            taken: 0,
            left: 0,
        }
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// Up to `most` values. `None` if the data is malformed or at its end.
    #[inline(always)]
    pub fn run(&mut self, most: usize) -> Option<HybridRun<'_>> {
        while self.left == 0 {
            let mut header = 0_usize;
            for shift in (0..35).step_by(7) {
                let byte = *self.data.get(self.next)?;
                self.next += 1;
                header |= usize::from(byte & 0x7f).checked_shl(shift)?;
                if byte < 0x80 {
                    break;
                }
            }
            (self.start, self.taken) = (self.next, 0);
            if header & 1 == 1 {
                self.next = self
                    .next
                    .checked_add((header >> 1).checked_mul(self.width)?)?;
                (self.repeated, self.left) = (None, (header >> 1).checked_mul(8)?);
            } else {
                self.next += self.width.div_ceil(8);
                let value = self
                    .data
                    .get(self.start..self.next)?
                    .iter()
                    .rev()
                    .fold(0, |value, &byte| value << 8 | u32::from(byte));
                (self.repeated, self.left) = (Some(value), header >> 1);
            }
        }
        let skip = self.taken;
        let len = self.left.min(most);
        (self.taken, self.left) = (skip + len, self.left - len);
        Some(match self.repeated {
            Some(value) => HybridRun::Repeat { value, len },
            None => HybridRun::Packed {
                bytes: self
                    .data
                    .get(self.start..)
                    .filter(|bytes| bytes.len() * 8 >= (skip + len) * self.width)?,
                skip,
                len,
            },
        })
    }
}

/// Value number `at` of a packed run.
#[inline(always)]
pub fn unpack(bytes: &[u8], width: usize, at: usize) -> u32 {
    let rest = &bytes[at * width / 8..];
    let word = match rest.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => rest
            .iter()
            .rev()
            .fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    (word >> (at * width % 8) & ((1 << width) - 1)) as u32
}
