//! The sketches of a side, by cell. If they do not fit in memory, they are loaded a part at a time.

use std::ops::Range;

use arrow::buffer::Buffer;
use parking_lot::Mutex;

use crate::engine::execute::Side;
use crate::engine::execute::stream::Stream;
use crate::engine::job::{Held, Job, Phase, Result, cut_by_weight};
use crate::engine::kernel::{BLOCK, SHARERS};
use crate::engine::partition::Prober;
use crate::engine::store::{Chunk, Piece, Segment, Selection, Spill};
use crate::engine::vector::{Element, Matrix, Row, Sketches, sketch_bytes};

pub(super) struct Index<'a> {
    pub side: &'a Side<'a>,
    pub prober: &'a Prober,
    /// The only part, if there is only one.
    resident: Option<Part>,
    /// Sketches that are not in a store, and too many to keep. Their rowids are their cells.
    saved: Option<Segment>,
    part_rows: usize,
}

pub(super) struct Part {
    pub cells: Vec<Sketches>,
    _held: Held,
}

/// Gets the number of a first row, and the cells and the sketches of some rows from there on.
type Each<'a> = &'a (dyn Fn(usize, &[i64], Buffer) -> Result<()> + Sync);

pub(super) fn prober_of(job: &Job, side: &Side) -> (Held, Prober) {
    let prober = Prober::new(&side.store.layout.space, &side.store.layout.centres);
    (job.memory.hold(prober.bytes()), prober)
}

impl<'a> Index<'a> {
    /// The rows whose sketches fit in `bytes`. Each cell has half a block to spare, on average.
    pub fn rows_within(side: &Side, bytes: usize) -> usize {
        let blocks = bytes / Sketches::block_bytes(side.store.layout.space.dimensions);
        BLOCK
            * blocks
                .saturating_sub(side.cells.len() / 2)
                .max(blocks / 4)
                .max(1)
    }

    pub fn new(job: &Job, side: &'a Side<'a>, prober: &'a Prober) -> Result<Self> {
        job.begin(Phase::Sketch, side.rows());
        // The rest is for reading ahead, and for the tables of the rows that probe.
        let part_rows = Self::rows_within(
            side,
            job.memory
                .available()
                .saturating_sub(job.memory.budget() / 3),
        );
        let mut index = Self {
            side,
            prober,
            resident: None,
            saved: None,
            part_rows,
        };
        if side.rows() as usize <= part_rows {
            index.resident = Some(index.load(job, &side.pieces, 0)?);
        } else if !side.has_sketches() {
            let spill = Spill::default();
            let width = sketch_bytes(side.store.layout.space.dimensions);
            index.sketch(job, &side.pieces, &|first, cells, sketches| {
                let vectors = Matrix::new(Element::U8, width, sketches);
                let chunk = Chunk {
                    rowids: cells.to_vec().into(),
                    vectors,
                    columns: Vec::new(),
                };
                spill.write_at(job, 0, first as i64, &chunk).map(drop)
            })?;
            index.saved = spill.finish()?;
        }
        Ok(index)
    }

    /// About how many there are.
    pub fn parts(&self) -> usize {
        (self.side.rows() as usize).div_ceil(self.part_rows)
    }

    pub fn each_part(&self, job: &Job, mut work: impl FnMut(&Part) -> Result<()>) -> Result<()> {
        if let Some(part) = &self.resident {
            return work(part);
        }
        let pieces = self.saved.as_ref().map_or_else(
            || self.side.pieces.clone(),
            |saved| saved.pieces().collect(),
        );
        let mut first = 0;
        cut_by_weight(pieces.iter().map(Piece::len), self.part_rows)
            .into_iter()
            .try_for_each(|run: Range<usize>| {
                let part = self.load(job, &pieces[run.clone()], first)?;
                first += pieces[run].iter().map(Piece::len).sum::<usize>();
                work(&part)
            })
    }

    /// The rows of `pieces` are numbered from `first`.
    fn load(&self, job: &Job, pieces: &[Piece], first: usize) -> Result<Part> {
        let dimensions = self.side.store.layout.space.dimensions;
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
        } else if self.side.has_sketches() {
            self.read(job, pieces, &insert)?;
        } else {
            self.sketch(job, pieces, &insert)?;
        }
        Ok(Part {
            cells: cells.into_iter().map(Mutex::into_inner).collect(),
            _held: held,
        })
    }

    /// Reads the sketches that a store has.
    fn read(&self, job: &Job, pieces: &[Piece], each: Each) -> Result<()> {
        let stream = Stream::new(
            job,
            self.side,
            pieces,
            Selection {
                sketches: true,
                ..Selection::default()
            },
        );
        let read = stream.drain(job, <()>::default, |(), request, mut fetched| {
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
    fn sketch(&self, job: &Job, pieces: &[Piece], each: Each) -> Result<()> {
        let stream = Stream::new(
            job,
            self.side,
            pieces,
            Selection {
                vectors: true,
                ..Selection::default()
            },
        );
        let scratch = || self.prober.scratch(SHARERS);
        let made = stream.drain(job, scratch, |scratch, request, fetched| {
            let vectors = stream.chunk(request, fetched)?.vectors;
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
