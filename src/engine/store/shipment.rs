//! Words that one process leaves in a shared place, sorted into numbered *bins* for the processes that will read them.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::extent::extent_of_words;
use super::names::FileId;
use super::writer::FileWriter;
use super::{Location, Segment};
use crate::engine::job::{Job, Mutex, Result, cut_by_weight};

/// Names some blocks of one file. Every attempt at a step writes a new file, so a failed one disturbs no reader.
#[derive(Clone, Serialize, Deserialize)]
pub struct Shipment {
    file: FileId,
    file_bytes: u64,
    /// By bin, and then by place.
    blocks: Vec<Block>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Block {
    bin: u32,
    offset: u64,
    words: u32,
}

/// Fills a new shipment.
pub struct Packer<'a> {
    job: &'a Job,
    writer: &'a FileWriter,
    /// Each with its place among those of its bin.
    blocks: Mutex<Vec<(usize, Block)>>,
}

impl Shipment {
    /// Makes a shipment of all that `fill` adds.
    pub fn pack(
        job: &Job,
        location: &Location,
        fill: impl FnOnce(&Packer) -> Result<()>,
    ) -> Result<Self> {
        let _buffers = job.memory.hold(job.memory.plan().writing());
        let mut blocks = Vec::new();
        let (file, last) = location.write_file(job, |writer| {
            let packer = Packer {
                job,
                writer,
                blocks: Mutex::default(),
            };
            fill(&packer)?;
            blocks = packer.blocks.into_inner();
            // With this byte no file is empty.
            Ok(vec![0])
        })?;
        blocks.sort_by_key(|&(place, block)| (block.bin, place));
        Ok(Self {
            file,
            file_bytes: last.end,
            blocks: blocks.into_iter().map(|(_, block)| block).collect(),
        })
    }

    /// The number of words that all `shipments` have in each of so many `bins`.
    pub fn words_by_bin(shipments: &[Self], bins: usize) -> Vec<usize> {
        let mut words = vec![0; bins];
        for block in shipments.iter().flat_map(|shipment| &shipment.blocks) {
            words[block.bin as usize] += block.words as usize;
        }
        words
    }

    pub fn words(&self) -> usize {
        self.blocks.iter().map(|block| block.words as usize).sum()
    }

    /// What the `shipments` have in these `bins`.
    pub fn only(shipments: &[Self], bins: Range<usize>) -> Vec<Self> {
        let narrowed = shipments.iter().map(|shipment| {
            let blocks = &shipment.blocks;
            let from = |bin: usize| blocks.partition_point(|block| (block.bin as usize) < bin);
            Self {
                blocks: blocks[from(bins.start)..from(bins.end)].to_vec(),
                ..*shipment
            }
        });
        narrowed.filter(|it| !it.blocks.is_empty()).collect()
    }

    /// A segment for each shipment. Its extents are the blocks, and their cells are the bins.
    pub fn open(shipments: &[Self], location: &Location) -> Result<Vec<Segment>> {
        let open = |shipment: &Self| {
            let extent = |block: &Block| extent_of_words(block.bin, block.offset, block.words);
            let file = location.file(shipment.file, shipment.file_bytes)?;
            let extents = shipment.blocks.iter().map(extent).collect();
            Ok(Segment::new(file, extents))
        };
        shipments.iter().map(open).collect()
    }
}

impl Packer<'_> {
    /// Adds a few small blocks, each with its bin. Many threads may do so at once, and `place` gives their order.
    pub fn add(&self, place: usize, blocks: &[(usize, &[u64])]) -> Result<()> {
        let mut buffer = self.writer.buffer();
        for (_, words) in blocks {
            buffer.extend(bytemuck::cast_slice(words));
        }
        let mut offset = self.writer.append(self.job, buffer)?;
        for &(bin, words) in blocks {
            let block = Block {
                bin: bin as u32,
                offset,
                words: words.len() as u32,
            };
            self.blocks.lock().push((place, block));
            offset += size_of_val(words) as u64;
        }
        Ok(())
    }

    /// Adds the words of many `bins` on all threads, in no particular order. It cuts no record of this `width` in two.
    pub fn add_all<'w>(
        &self,
        bins: impl Iterator<Item = (usize, &'w [u64])>,
        width: usize,
    ) -> Result<()> {
        let most_words = (self.job.memory.plan().chunk / size_of::<u64>()).next_multiple_of(width);
        let mut blocks = Vec::new();
        for (bin, words) in bins {
            blocks.extend(words.chunks(most_words).map(|words| (bin, words)));
        }
        let runs = cut_by_weight(blocks.iter().map(|(_, words)| words.len()), most_words);
        self.job
            .for_each(runs.into_iter(), |run| self.add(0, &blocks[run]))
    }
}
