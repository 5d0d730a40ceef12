//! The signs of all rows of a join. They stay in memory if they fit, and else lie in a file.
//!
//! The smaller side's rows are numbered from 0. In a cross join those of the other side follow.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::engine::execute::sweep::Stream;
use crate::engine::execute::{Join, Side};
use crate::engine::job::{Job, Mutex, Phase, Result};
use crate::engine::store::{Location, Piece, Segment, Shipment, shelf_for_signs};
use crate::engine::vector::{Record, Signer};

pub struct Signs {
    /// For each side: the numbers of its rows, and blocks of their records.
    sides: Vec<(Range<u32>, Segment)>,
    /// The words of a record.
    pub(super) width: usize,
}

/// The signs of consecutive rows of one side, which other processes have made.
#[derive(Clone, Serialize, Deserialize)]
pub struct ShippedSigns {
    /// The number of the first row.
    pub first: u32,
    pub shipments: Vec<Shipment>,
}

impl ShippedSigns {
    /// If a record has this `width`.
    pub fn rows(&self, width: usize) -> usize {
        self.shipments.iter().map(Shipment::words).sum::<usize>() / width
    }
}

/// In a cross join, the number of the second side's first row.
pub fn border_of(join: &Join) -> Option<u32> {
    let [first, _] = join.smaller_first();
    join.right.map(|_| first.rows() as u32)
}

/// Calls `put` with runs of a side's records, and the position of the first.
fn sign(
    job: &Job,
    side: &Side,
    signer: &Signer,
    put: impl Fn(usize, Vec<u64>) -> Result<()> + Sync,
) -> Result<()> {
    job.begin(Phase::Sketch, side.rows());
    Stream::of_vectors(job, side, &side.pieces).map(job, |request, chunk| {
        job.stats.done.add(chunk.len() as u64);
        put(request.rows.start, signer.records(chunk.vectors.rows()))
    })?;
    Ok(())
}

/// Records in memory, each with the number of its row.
#[derive(Clone, Copy)]
pub(super) struct Records<'a> {
    pub words: &'a [u64],
    pub width: usize,
}

impl<'a> Records<'a> {
    #[inline(always)]
    pub fn get(self, at: u32) -> Record<'a> {
        Record(&self.words[at as usize * self.width..][..self.width])
    }

    pub fn len(self) -> u32 {
        (self.words.len() / self.width) as u32
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = Record<'a>> + Clone {
        Record::all(self.words, self.width)
    }
}

impl Signs {
    /// If the store's rows were signed as they were read, `origin` must be its centre.
    pub(super) fn of(job: &Job, join: &Join, origin: &[f32]) -> Result<Self> {
        let signer = Signer::new(&join.space, origin, job.seed);
        let mut sides = Vec::new();
        let mut end = 0;
        for side in &join.smaller_first()[..join.sides().count()] {
            let start = end;
            end += side.rows() as u32;
            sides.push((
                start..end,
                Self::of_side(job, side, &signer, join.rows() as usize - start as usize)?,
            ));
        }
        Ok(Self {
            sides,
            width: signer.width(),
        })
    }

    /// It leaves memory for the signs of all `rows_left`, of which its own are the first.
    fn of_side(job: &Job, side: &Side, signer: &Signer, rows_left: usize) -> Result<Segment> {
        // Signs that have been noted are freed here even if they are of other rows than the side's.
        let noted = side
            .store
            .notes
            .as_ref()
            .and_then(|notes| notes.signs.lock().take());
        if let Some(signs) = noted.filter(|_| side.notes().is_some()) {
            return Ok(signs);
        }
        let shelf = shelf_for_signs(job, rows_left, signer.width());
        sign(job, side, signer, |place, words| {
            shelf.push_words(0, place as i64, words)
        })?;
        Ok(shelf.finish()?.into_segment())
    }

    /// Makes signs for other processes. The left side's are in bin 0, and the right side's in bin 1.
    pub(super) fn ship(
        job: &Job,
        join: &Join,
        origin: &[f32],
        location: &Location,
    ) -> Result<Shipment> {
        let signer = Signer::new(&join.space, origin, job.seed);
        Shipment::pack(job, location, |packer| {
            join.sides().enumerate().try_for_each(|(bin, side)| {
                sign(job, side, &signer, |place, words| {
                    packer.add(place, &[(bin, &words)])
                })
            })
        })
    }

    /// Copies the signs of some `sides` to this process, which will read them many times. The second follows the first.
    pub(super) fn receive(
        job: &Job,
        location: &Location,
        sides: &[ShippedSigns],
        width: usize,
    ) -> Result<Self> {
        let mut received = Vec::new();
        for (at, side) in sides.iter().enumerate() {
            let shelf = shelf_for_signs(
                job,
                sides[at..].iter().map(|side| side.rows(width)).sum(),
                width,
            );
            let segments = Shipment::open(&side.shipments, location)?;
            let pieces = Vec::from_iter(segments.iter().flat_map(Segment::pieces));
            Stream::of_words(job, &pieces).map(job, |request, chunk| {
                shelf.push(0, request.rows.start as i64, chunk)
            })?;
            let numbers = side.first..side.first + side.rows(width) as u32;
            received.push((numbers, shelf.finish()?.into_segment()));
        }
        Ok(Self {
            sides: received,
            width,
        })
    }

    pub(super) fn records<'a>(&self, words: &'a [u64]) -> Records<'a> {
        Records {
            words,
            width: self.width,
        }
    }

    /// The numbers of a side's rows. A self-join has one side.
    pub(super) fn numbers(&self, side: usize) -> Range<u32> {
        self.sides[side].0.clone()
    }

    /// The side in which the rows of `side` have their neighbours.
    pub(super) fn other(&self, side: usize) -> usize {
        self.sides.len() - 1 - side
    }

    pub(super) fn rows(&self) -> usize {
        self.sides.iter().map(|(numbers, _)| numbers.len()).sum()
    }

    /// Where the row with this `number` comes among those that are here.
    #[inline]
    pub(super) fn position(&self, number: u32) -> usize {
        (number - self.numbers(0).start) as usize
    }

    pub(super) fn are_resident(&self) -> bool {
        self.sides
            .iter()
            .all(|(_, blocks)| blocks.file.is_in_memory())
    }

    /// As [`Job::drain`]. `work` gets runs of one side's records, and the number of the first. Their headers have no numbers.
    pub(super) fn drain<State: Send>(
        &self,
        job: &Job,
        side: usize,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, u32, Records) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        let (numbers, blocks) = &self.sides[side];
        let pieces: Vec<Piece> = blocks.pieces().collect();
        Stream::of_words(job, &pieces).drain(job, state, |state, request, chunk| {
            let first = numbers.start + (request.rows.start / self.width) as u32;
            work(
                state,
                first,
                self.records(bytemuck::cast_slice(&chunk.rowids)),
            )
        })
    }

    /// The same for all sides, one after the other.
    pub(super) fn drain_all<State: Send>(
        &self,
        job: &Job,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, u32, Records) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        let mut states = Vec::new();
        for side in 0..self.sides.len() {
            states.append(&mut self.drain(job, side, &state, &work)?);
        }
        Ok(states)
    }

    /// The records of the rows with these rising `numbers`.
    pub(super) fn pick(&self, job: &Job, numbers: &[u32]) -> Result<Vec<u64>> {
        let picked = Mutex::new(vec![0; numbers.len() * self.width]);
        self.drain_all(job, Vec::new, |own, first, records| {
            let [start, end] = [first, first + records.len()]
                .map(|row| numbers.partition_point(|&number| number < row));
            own.resize((end - start) * self.width, 0);
            for (place, &number) in own.chunks_exact_mut(self.width).zip(&numbers[start..end]) {
                records.get(number - first).copy_as(number, place);
            }
            picked.lock()[start * self.width..end * self.width].copy_from_slice(own);
            Ok(())
        })?;
        Ok(picked.into_inner())
    }
}

#[cfg(test)]
impl Signs {
    /// Signs in a file, with the given words for each side.
    pub(super) fn on_disk(job: &Job, sides: &[&[u64]], width: usize) -> Self {
        let mut end = 0;
        let write = |words: &&[u64]| {
            let shelf = crate::engine::store::Shelf::new(job, 0, 0);
            for (place, block) in (0..).zip(words.chunks(500 * width)) {
                shelf.push_words(0, place, block.to_vec()).unwrap();
            }
            let start = end;
            end += (words.len() / width) as u32;
            (start..end, shelf.finish().unwrap().into_segment())
        };
        Self {
            sides: sides.iter().map(write).collect(),
            width,
        }
    }
}
