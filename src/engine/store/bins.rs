//! Blocks of 64-bit words, put in numbered bins from many threads and read back a bin at a time.

use bytemuck::Pod;

use super::spill::Spill;
use super::{Chunk, Piece, Segment, Selection, read_ahead, read_each};
use crate::engine::job::{Held, Job, Mutex, Result, cut_by_weight};
use crate::engine::vector::Element;

/// The first blocks stay in memory, and the rest go to a temporary file.
pub struct Bins<'a> {
    job: &'a Job,
    capacity: usize,
    resident: Mutex<Resident>,
    spill: Spill,
}

struct Resident {
    blocks: Vec<(u32, Vec<i64>)>,
    held: Held,
}

/// Bins that take no more blocks.
pub struct FullBins {
    resident: Resident,
    spilled: Option<Segment>,
}

/// An unfinished block for each bin.
pub struct BinWriter<'a, T> {
    bins: &'a Bins<'a>,
    blocks: Vec<Vec<T>>,
    block_len: usize,
}

impl<T: Pod> BinWriter<'_, T> {
    #[inline]
    pub fn push(&mut self, bin: u32, item: T) -> Result<()> {
        let block = &mut self.blocks[bin as usize];
        if block.len() == block.capacity() {
            block.reserve_exact(block.len().max(64).min(self.block_len - block.len()));
        }
        block.push(item);
        if block.len() < self.block_len {
            Ok(())
        } else {
            self.flush(bin)
        }
    }

    fn flush(&mut self, bin: u32) -> Result<()> {
        let block = &mut self.blocks[bin as usize];
        if block.is_empty() {
            Ok(())
        } else {
            self.bins
                .put(bin, bytemuck::cast_slice(block))
                .map(|()| block.clear())
        }
    }

    pub fn finish(&mut self) -> Result<()> {
        (0..self.blocks.len() as u32).try_for_each(|bin| self.flush(bin))
    }
}

/// An unfinished block for each bin, which all threads fill.
pub struct SharedWriter<'a> {
    bins: &'a Bins<'a>,
    blocks: Vec<Mutex<Vec<i64>>>,
    block_len: usize,
}

impl SharedWriter<'_> {
    /// If the length of `words` and that of a block are multiples of some record's, no record is cut in two.
    pub fn extend(&self, bin: u32, mut words: &[i64]) -> Result<()> {
        while !words.is_empty() {
            let mut block = self.blocks[bin as usize].lock();
            let room = self.block_len - block.len();
            let fitting;
            (fitting, words) = words.split_at(room.min(words.len()));
            block.reserve_exact(room);
            block.extend_from_slice(fitting);
            if block.len() == self.block_len {
                let full = std::mem::take(&mut *block);
                // Other threads go on while this one waits for the disk.
                drop(block);
                self.bins.put(bin, &full)?;
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        let blocks = self.blocks.into_iter().map(Mutex::into_inner);
        for (bin, block) in (0..).zip(blocks).filter(|(_, block)| !block.is_empty()) {
            self.bins.put(bin, &block)?;
        }
        Ok(())
    }
}

impl<'a> Bins<'a> {
    /// Up to `capacity` bytes stay in memory.
    pub fn new(job: &'a Job, capacity: usize) -> Self {
        let resident = Mutex::new(Resident {
            blocks: Vec::new(),
            held: job.memory.hold(0),
        });
        Self {
            job,
            capacity,
            resident,
            spill: Spill::default(),
        }
    }

    /// One thread's way into the first `bins` bins. Each block has about `block_bytes`. `T` is whole words.
    pub fn writer<T>(&self, bins: usize, block_bytes: usize) -> BinWriter<'_, T> {
        let blocks = (0..bins).map(|_| Vec::new()).collect();
        BinWriter {
            bins: self,
            blocks,
            block_len: block_bytes.div_ceil(size_of::<T>()).max(1),
        }
    }

    /// The way of all threads into the first `bins` bins. Each block has `block_len` words.
    pub fn shared_writer(&self, bins: usize, block_len: usize) -> SharedWriter<'_> {
        assert!(block_len > 0);
        SharedWriter {
            bins: self,
            blocks: (0..bins).map(|_| Mutex::default()).collect(),
            block_len,
        }
    }

    pub fn put(&self, bin: u32, words: &[i64]) -> Result<()> {
        if let Resident { blocks, held } = &mut *self.resident.lock()
            && held.bytes() + size_of_val(words) <= self.capacity
        {
            held.resize(held.bytes() + size_of_val(words));
            blocks.push((bin, words.to_vec()));
            return Ok(());
        }
        // An extent of nothing but rowids is a block of words.
        let chunk = Chunk::of_rowids(words.to_vec().into());
        self.job.memory.require(
            2 * self.spill.write(self.job, bin, &chunk)?,
            "setting this many pairs aside",
        )
    }

    pub fn finish(self) -> Result<FullBins> {
        Ok(FullBins {
            resident: self.resident.into_inner(),
            spilled: self.spill.finish()?,
        })
    }
}

impl FullBins {
    fn resident(&self, bin: u32) -> impl Iterator<Item = &[i64]> {
        self.resident
            .blocks
            .iter()
            .filter(move |(own, _)| *own == bin)
            .map(|(_, words)| &words[..])
    }

    fn pieces(&self, bin: u32) -> Vec<Piece<'_>> {
        self.spilled
            .iter()
            .flat_map(Segment::pieces)
            .filter(|piece| piece.extent.cell == bin)
            .collect()
    }

    pub fn bytes(&self, bin: u32) -> usize {
        self.resident(bin)
            .map(size_of_val)
            .chain(self.pieces(bin).iter().map(|piece| piece.extent.bytes()))
            .sum()
    }

    /// As [`Self::read`], on all threads.
    pub fn for_each(
        &self,
        job: &Job,
        bin: u32,
        each: &(dyn Fn(&[i64]) -> Result<()> + Sync),
    ) -> Result<()> {
        job.for_each(self.resident(bin), each)?;
        let pieces = self.pieces(bin);
        let words = Selection::of_rows(false, Vec::new());
        let request = |at: usize| vec![(&pieces[at], &words)];
        read_each(job, pieces.len(), request, |at, mut fetched| {
            each(
                &fetched
                    .chunk(&pieces[at..=at], &words, &[], Element::U8)?
                    .rowids,
            )
        })?;
        Ok(())
    }

    /// Calls `each` with whole blocks of one bin, in no particular order.
    pub fn read(
        &self,
        job: &Job,
        bin: u32,
        each: &mut dyn FnMut(&[i64]) -> Result<()>,
    ) -> Result<()> {
        self.resident(bin).try_for_each(&mut *each)?;
        let pieces = self.pieces(bin);
        let words = Selection {
            rowids: true,
            ..Selection::default()
        };
        let requests = cut_by_weight(
            pieces.iter().map(|piece| piece.extent.bytes()),
            job.memory.plan().request,
        );
        let request = |at: usize| {
            pieces[requests[at].clone()]
                .iter()
                .map(|piece| (piece, &words))
                .collect()
        };
        read_ahead(job, requests.len(), request, |reads| {
            for (at, request) in requests.iter().enumerate() {
                let chunk =
                    reads
                        .take(at)?
                        .chunk(&pieces[request.clone()], &words, &[], Element::U8)?;
                each(&chunk.rowids)?;
            }
            Ok(())
        })
    }
}
