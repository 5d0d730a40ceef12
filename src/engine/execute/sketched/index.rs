//! The sketches of a side, by cell. If they do not fit in memory, they are loaded a part at a time.

use arrow::buffer::Buffer;

use crate::engine::execute::Side;
use crate::engine::execute::recheck::Candidates;
use crate::engine::execute::sweep::Stream;
use crate::engine::job::{Held, Job, Mutex, Phase, Result, cut_by_weight};
use crate::engine::kernel::{BLOCK, SHARERS};
use crate::engine::partition::Prober;
use crate::engine::store::{Chunk, Piece, Segment, Selection, Spill};
use crate::engine::vector::{Element, Matrix, Rotation, Row, Sketches, sketch_bytes};

/// Each method must be given the side that it was made of.
pub struct Index {
    pub(super) prober: Prober,
    /// The only part, if there is only one.
    resident: Option<Part>,
    /// Sketches that are not in a store, and too many to keep. Their rowids are their cells.
    saved: Option<Segment>,
    part_rows: usize,
    _held: Held,
}

pub(super) struct Part {
    pub cells: Vec<Sketches>,
    held: Held,
}

/// Gets the number of a first row, and the cells and the sketches of some rows from there on.
type Each<'a> = &'a (dyn Fn(usize, &[i64], Buffer) -> Result<()> + Sync);

/// Sketches that are made for one join are rotated by its seed. Those of a store were made before it had one.
pub(super) fn prober_of(job: &Job, side: &Side) -> Prober {
    let layout = &side.store.layout;
    let seed = if side.has_sketches() {
        Rotation::STORED
    } else {
        job.seed
    };
    Prober::seeded(&layout.space, &layout.centres, seed)
}

impl Index {
    /// The rows whose sketches fit in `bytes`. Each cell has half a block to spare, on average.
    pub(super) fn rows_within(side: &Side, bytes: usize) -> usize {
        let blocks = bytes / Sketches::block_bytes(side.store.layout.space.dimensions);
        BLOCK
            * blocks
                .saturating_sub(side.cells.len() / 2)
                .max(blocks / 4)
                .max(1)
    }

    /// It leaves memory for a scan by so many `probing_rows`.
    pub(super) fn new(job: &Job, side: &Side, prober: Prober, probing_rows: usize) -> Result<Self> {
        job.begin(Phase::Sketch, side.rows());
        let _held = job.memory.hold(prober.bytes());
        let row_state = probing_rows * Candidates::BYTES_PER_ROW;
        let most_rows = Self::rows_within(
            side,
            job.memory.plan().sketches(job.memory.free(), row_state),
        );
        let rows = side.rows() as usize;
        let parts = rows.div_ceil(most_rows);
        // Even parts leave the most memory to the scan. They get a little room, since pieces are not cut.
        let part_rows = most_rows.min(rows.div_ceil(parts) * 17 / 16);
        let mut index = Self {
            prober,
            resident: None,
            saved: None,
            part_rows,
            _held,
        };
        if parts == 1 {
            index.resident = Some(index.load(job, side, &side.pieces, 0)?);
            return Ok(index);
        }
        job.log(format_args!(
            "the sketches do not fit in memory, and are loaded in {parts} parts"
        ));
        if !side.has_sketches() {
            index.saved = index.save(job, side)?;
        }
        Ok(index)
    }

    /// Its memory, if all its sketches are in memory.
    pub(super) fn resident_bytes(&self) -> Option<usize> {
        let part = self.resident.as_ref()?;
        Some(self.prober.bytes() + part.held.bytes())
    }

    pub(super) fn into_prober(self) -> Prober {
        self.prober
    }

    /// Makes all sketches, and writes them to a file in the order of their rows.
    fn save(&self, job: &Job, side: &Side) -> Result<Option<Segment>> {
        let spill = Spill::default();
        let width = sketch_bytes(side.store.layout.space.dimensions);
        self.sketch(job, side, &side.pieces, &|first, cells, sketches| {
            let chunk = Chunk {
                rowids: cells.to_vec().into(),
                vectors: Matrix::new(Element::U8, width, sketches),
                columns: Vec::new(),
            };
            spill.write_at(job, 0, first as i64, &chunk).map(drop)
        })?;
        spill.finish()
    }

    /// About how many parts there are.
    pub(super) fn parts(&self, side: &Side) -> usize {
        (side.rows() as usize).div_ceil(self.part_rows)
    }

    pub(super) fn each_part(
        &self,
        job: &Job,
        side: &Side,
        mut work: impl FnMut(&Part) -> Result<()>,
    ) -> Result<()> {
        if let Some(part) = &self.resident {
            return work(part);
        }
        let pieces = match &self.saved {
            Some(saved) => saved.pieces().collect(),
            None => side.pieces.clone(),
        };
        let mut first = 0;
        for run in cut_by_weight(pieces.iter().map(Piece::len), self.part_rows) {
            work(&self.load(job, side, &pieces[run.clone()], first)?)?;
            first += pieces[run].iter().map(Piece::len).sum::<usize>();
        }
        Ok(())
    }

    /// The rows of `pieces` are numbered from `first`.
    fn load(&self, job: &Job, side: &Side, pieces: &[Piece], first: usize) -> Result<Part> {
        let dimensions = side.store.layout.space.dimensions;
        let rows = pieces.iter().map(Piece::len).sum::<usize>();
        let cells: Vec<Mutex<Sketches>> =
            (0..self.prober.cells()).map(|_| Mutex::default()).collect();
        let held = job
            .memory
            .hold((rows / BLOCK + rows.min(cells.len() / 2)) * Sketches::block_bytes(dimensions));
        let insert = |start: usize, homes: &[i64], sketches: Buffer| {
            for ((&cell, sketch), row) in homes
                .iter()
                .zip(sketches.chunks(sketch_bytes(dimensions)))
                .zip(first + start..)
            {
                cells[cell as usize].lock().push(row as u32, sketch);
            }
            Ok(())
        };
        if self.saved.is_some() {
            let stream = Stream::typed(
                job,
                pieces,
                Selection::of_rows(true, Vec::new()),
                &[],
                Element::U8,
            );
            stream.map(job, |request, chunk| {
                insert(
                    request.rows.start,
                    &chunk.rowids,
                    chunk.vectors.data().clone(),
                )
            })?;
        } else if side.has_sketches() {
            self.read(job, side, pieces, &insert)?;
        } else {
            self.sketch(job, side, pieces, &insert)?;
        }
        Ok(Part {
            cells: cells.into_iter().map(Mutex::into_inner).collect(),
            held,
        })
    }

    /// Reads the sketches that a store has.
    fn read(&self, job: &Job, side: &Side, pieces: &[Piece], each: Each) -> Result<()> {
        let stream = Stream::new(
            job,
            side,
            pieces,
            Selection {
                sketches: true,
                ..Selection::default()
            },
        );
        let read = stream.drain_pages(job, <()>::default, |(), request, mut fetched| {
            let mut first = request.rows.start;
            for piece in stream.pieces(request) {
                each(
                    first,
                    &vec![piece.extent.cell.into(); piece.len()],
                    fetched.sketches(piece)?,
                )?;
                first += piece.len();
            }
            Ok(())
        });
        read.map(drop)
    }

    /// Makes sketches of the values, each from the nearest centre, in whichever cell the row is stored.
    fn sketch(&self, job: &Job, side: &Side, pieces: &[Piece], each: Each) -> Result<()> {
        let stream = Stream::of_vectors(job, side, pieces);
        let scratch = || self.prober.scratch(SHARERS);
        let made = stream.drain(job, scratch, |scratch, request, Chunk { vectors, .. }| {
            let mut cells = Vec::new();
            let mut sketches = Vec::new();
            for rows in vectors.rows().collect::<Vec<Row>>().chunks(SHARERS) {
                scratch.tables.clear();
                for location in self.prober.locate(scratch, rows) {
                    cells.push(location.home.into());
                    location.push_sketch(&mut sketches);
                }
            }
            job.stats.done.add(cells.len() as u64);
            each(request.rows.start, &cells, Buffer::from_vec(sketches))
        });
        made.map(drop)
    }
}
