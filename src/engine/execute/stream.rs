//! Reads a side's rows by their numbers, whatever cells they lie in: many in a stream, or a few at random.

use std::ops::Range;

use arrow::buffer::Buffer;
use arrow::datatypes::DataType;
use parking_lot::Mutex;

use super::{Bucket, Side};
use crate::engine::job::{Job, Result, cut_by_weight, mix};
use crate::engine::store::{Chunk, Fetched, Piece, Selection, read_ahead, read_bytes, read_each};
use crate::engine::vector::{Element, Matrix, Space};

/// The most memory that rows should take when they are loaded as one bucket. Each attribute is then one array, whose
/// offsets may have 32 bits, and [`Side::loaded_row_bytes`] counts attributes twice.
pub(super) const MOST_LOADED_BYTES: usize = 2 << 30;

/// The memory for rows that are loaded as one bucket, if so many bytes are needed for `others`.
pub(super) fn load_memory(job: &Job, others: usize) -> usize {
    job.memory
        .available()
        .saturating_sub(others)
        .max(job.memory.budget() / 8)
        .min(MOST_LOADED_BYTES)
}

/// Pieces, cut into requests. Their rows are numbered from 0.
pub(super) struct Stream<'a> {
    pieces: &'a [Piece<'a>],
    selection: Selection,
    types: &'a [DataType],
    element: Element,
    pub requests: Vec<Request>,
}

pub(super) struct Request {
    pub number: usize,
    pub rows: Range<usize>,
    pieces: Range<usize>,
}

impl<'a> Stream<'a> {
    pub fn new(job: &Job, side: &'a Side, pieces: &'a [Piece<'a>], selection: Selection) -> Self {
        Self::typed(
            job,
            pieces,
            selection,
            &side.store.layout.types,
            side.element,
        )
    }

    /// `types` and `element` are as [`Fetched::chunk`] takes them.
    pub fn typed(
        job: &Job,
        pieces: &'a [Piece<'a>],
        selection: Selection,
        types: &'a [DataType],
        element: Element,
    ) -> Self {
        let weight = |piece: &Piece| {
            let widening = if selection.vectors {
                element.bytes() / piece.extent.element.bytes()
            } else {
                1
            };
            piece.paged_bytes(&selection) * widening
        };
        let mut end = 0;
        let request = |(number, run): (usize, Range<usize>)| {
            let start = end;
            end += pieces[run.clone()].iter().map(Piece::len).sum::<usize>();
            Request {
                number,
                rows: start..end,
                pieces: run,
            }
        };
        let requests = cut_by_weight(pieces.iter().map(weight), read_bytes(job))
            .into_iter()
            .enumerate()
            .map(request)
            .collect();
        Self {
            pieces,
            selection,
            types,
            element,
            requests,
        }
    }

    pub fn pieces(&self, request: &Request) -> &'a [Piece<'a>] {
        &self.pieces[request.pieces.clone()]
    }

    pub fn chunk(&self, request: &Request, mut fetched: Fetched) -> Result<Chunk> {
        fetched.chunk(
            self.pieces(request),
            &self.selection,
            self.types,
            self.element,
        )
    }

    fn wanted(&self, at: usize) -> Vec<(&Piece<'a>, &Selection)> {
        self.pieces(&self.requests[at])
            .iter()
            .map(|piece| (piece, &self.selection))
            .collect()
    }

    /// As [`Job::drain`], with the requests for items.
    pub fn drain<State: Send>(
        &self,
        job: &Job,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, &Request, Fetched) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        let wanted = |at| self.wanted(at);
        read_ahead(job, self.requests.len(), wanted, |fetched| {
            job.drain(fetched, state, |state, (at, fetched)| {
                work(state, &self.requests[at], fetched)
            })
        })
    }

    /// What `work` makes of each request's rows, in order.
    pub fn map<T: Send>(
        &self,
        job: &Job,
        work: impl Fn(&Request, Chunk) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let work = |at: usize, fetched: Fetched| {
            work(&self.requests[at], self.chunk(&self.requests[at], fetched)?)
        };
        read_each(job, self.requests.len(), |at| self.wanted(at), work)
    }

    /// All rows, of which there are some, as one bucket without codes.
    pub fn load(&self, job: &Job, space: &Space) -> Result<Bucket> {
        let row_bytes = space.dimensions * self.element.bytes();
        let bytes = row_bytes * self.requests.last().map_or(0, |last| last.rows.end);
        let mut held = job.memory.hold(bytes);
        let mut words = vec![0_u64; bytes.div_ceil(8)];
        let mut rest: &mut [u8] = bytemuck::cast_slice_mut(&mut words);
        let place =
            |request: &Request| Mutex::new(rest.split_off_mut(..request.rows.len() * row_bytes));
        let places: Vec<_> = self.requests.iter().map(place).collect();
        let parts = self.map(job, |request, chunk| {
            places[request.number]
                .lock()
                .iter_mut()
                .for_each(|place| place.copy_from_slice(chunk.vectors.data()));
            Ok((
                Bucket::norms(space, &chunk),
                Chunk {
                    vectors: Matrix::empty(),
                    ..chunk
                },
            ))
        })?;
        let (norms, chunks): (Vec<Vec<f64>>, Vec<Chunk>) = parts.into_iter().unzip();
        let vectors = Matrix::new(
            self.element,
            space.dimensions,
            Buffer::from_vec(words).slice_with_length(0, bytes),
        );
        let chunk = Chunk {
            vectors,
            ..Chunk::concat(chunks)?
        };
        held.resize(chunk.bytes());
        Ok(Bucket::uncoded(chunk, norms.concat(), held))
    }
}

/// Finds the rows of a side by their numbers.
pub(super) struct Numbered<'a> {
    side: &'a Side<'a>,
    /// The number of each piece's first row.
    starts: Vec<usize>,
}

impl<'a> Numbered<'a> {
    pub fn of(side: &'a Side<'a>) -> Self {
        let starts = side.pieces.iter().scan(0, |rows, piece| {
            Some(std::mem::replace(rows, *rows + piece.len()))
        });
        Self {
            side,
            starts: starts.collect(),
        }
    }

    /// The number of the piece that holds a row.
    pub fn piece_of(&self, row: usize) -> usize {
        self.starts.partition_point(|&start| start <= row) - 1
    }

    /// As [`map_rows`].
    pub fn map_rows<T: Send>(
        &self,
        job: &Job,
        rows: &[usize],
        work: impl Fn(usize, Matrix) -> Result<Vec<T>> + Sync,
    ) -> Result<Vec<T>> {
        map_rows(job, self.side, &self.single_rows(rows), work)
    }

    /// A piece for each row.
    pub fn single_rows(&self, rows: &[usize]) -> Vec<Piece<'a>> {
        let single = |&row: &usize| {
            let at = self.piece_of(row);
            self.side.pieces[at].slice(row - self.starts[at]..row - self.starts[at] + 1)
        };
        rows.iter().map(single).collect()
    }
}

/// What `work` makes of the vectors of some small pieces. It gets a few at a time, with the place of the first.
pub(super) fn map_rows<T: Send>(
    job: &Job,
    side: &Side,
    pieces: &[Piece],
    work: impl Fn(usize, Matrix) -> Result<Vec<T>> + Sync,
) -> Result<Vec<T>> {
    let stream = Stream::new(
        job,
        side,
        pieces,
        Selection {
            vectors: true,
            ..Selection::default()
        },
    );
    Ok(stream
        .map(job, |request, chunk| {
            work(request.rows.start, chunk.vectors)
        })?
        .into_iter()
        .flatten()
        .collect())
}

/// A random number from each of `count` equal stretches of those below `rows`. Each `round` gives others.
pub(super) fn stratified(job: &Job, rows: u64, count: usize, round: u64) -> Vec<usize> {
    let start = |at: usize| (u128::from(rows) * at as u128 / count as u128) as u64;
    let draw = |at: usize| {
        start(at) + job.hash(mix(round) ^ at as u64) % (start(at + 1) - start(at)).max(1)
    };
    (0..count).map(|at| draw(at) as usize).collect()
}
