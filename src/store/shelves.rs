//! Blocks of 64-bit words, put on numbered shelves from many threads and read back a shelf at a time.

use std::sync::Arc;

use parking_lot::Mutex;

use super::extent::write_chunk;
use super::writer::FileWriter;
use super::{Chunk, Extent, PagedFile, Piece, Selection, TempFiles, read_ahead, read_bytes};
use crate::job::{Error, Held, Job, Result, cut_by_weight};
use crate::vector::{Element, Matrix};

/// The first blocks stay in memory, and the rest go to a temporary file.
pub struct Shelves<'a> {
    job: &'a Job,
    temp: &'a dyn TempFiles,
    capacity: usize,
    state: Mutex<(Blocks, Option<Arc<FileWriter>>)>,
}

struct Blocks {
    resident: Vec<(u32, Vec<i64>)>,
    spilled: Vec<Extent>,
    held: Held,
}

/// Shelves that take no more blocks.
pub struct FullShelves {
    blocks: Blocks,
    file: Option<PagedFile>,
}

impl<'a> Shelves<'a> {
    /// Up to `capacity` bytes stay in memory.
    pub fn new(job: &'a Job, temp: &'a dyn TempFiles, capacity: usize) -> Self {
        let blocks = Blocks { resident: Vec::new(), spilled: Vec::new(), held: job.memory.hold(0) };
        Self { job, temp, capacity, state: Mutex::new((blocks, None)) }
    }

    pub fn put(&self, shelf: u32, words: &[i64]) -> Result<()> {
        let writer = {
            let (blocks, writer) = &mut *self.state.lock();
            if blocks.held.bytes() + size_of_val(words) <= self.capacity {
                blocks.held.resize(blocks.held.bytes() + size_of_val(words));
                blocks.resident.push((shelf, words.to_vec()));
                return Ok(());
            }
            blocks.held.resize(blocks.held.bytes() + size_of::<Extent>());
            self.job
                .memory
                .require(4 * (blocks.held.bytes().saturating_sub(self.capacity)), "setting this many pairs aside")?;
            match writer {
                Some(writer) => Arc::clone(writer),
                None => Arc::clone(writer.insert(Arc::new(FileWriter::new(PagedFile::temporary(self.temp)?)?))),
            }
        };
        // An extent of nothing but rowids is a block of words.
        let chunk = Chunk { rowids: words.to_vec().into(), vectors: Matrix::empty(), columns: Vec::new() };
        let extent = write_chunk(self.job, &writer, shelf, &chunk)?;
        self.state.lock().0.spilled.push(extent);
        Ok(())
    }

    pub fn finish(self) -> Result<FullShelves> {
        let (blocks, writer) = self.state.into_inner();
        let finish = |writer| {
            Arc::<FileWriter>::into_inner(writer)
                .ok_or_else(|| Error::Internal("a shelf is still in use".into()))?
                .finish()
        };
        Ok(FullShelves { blocks, file: writer.map(finish).transpose()? })
    }
}

impl FullShelves {
    fn resident(&self, shelf: u32) -> impl Iterator<Item = &[i64]> {
        self.blocks.resident.iter().filter(move |(own, _)| *own == shelf).map(|(_, words)| &words[..])
    }

    fn pieces(&self, shelf: u32) -> Vec<Piece<'_>> {
        let extents = self.blocks.spilled.iter().filter(|extent| extent.cell == shelf);
        extents.filter_map(|extent| Some(Piece::whole(self.file.as_ref()?, extent))).collect()
    }

    pub fn bytes(&self, shelf: u32) -> usize {
        self.resident(shelf).map(size_of_val).chain(self.pieces(shelf).iter().map(|piece| piece.extent.bytes())).sum()
    }

    /// Calls `each` with whole blocks of one shelf, in no particular order.
    pub fn read(&self, job: &Job, shelf: u32, each: &mut dyn FnMut(&[i64]) -> Result<()>) -> Result<()> {
        self.resident(shelf).try_for_each(&mut *each)?;
        let (pieces, words) = (self.pieces(shelf), Selection { rowids: true, ..Selection::default() });
        let requests = cut_by_weight(pieces.iter().map(|piece| piece.extent.bytes()), read_bytes(job));
        let request = |at: usize| pieces[requests[at].clone()].iter().map(|piece| (piece, &words)).collect();
        read_ahead(job, requests.len(), request, |fetched| {
            for next in fetched {
                let (at, mut fetched) = next?;
                each(&fetched.chunk(&pieces[requests[at].clone()], &words, &[], Element::U8)?.rowids)?;
            }
            Ok(())
        })
    }
}
