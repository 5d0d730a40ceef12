//! Streams some rows of a side, whatever cells they lie in.

use std::ops::Range;

use arrow::buffer::Buffer;
use arrow::datatypes::DataType;

use crate::engine::execute::{Bucket, Side};
use crate::engine::job::{Job, Mutex, Result, cut_by_weight, zeroed_words};
use crate::engine::store::{Chunk, Fetched, Piece, Selection, Wanted, drain_requests, read_each};
use crate::engine::vector::{Element, Matrix, Space};

/// Pieces, cut into requests. Their rows are numbered from 0.
pub struct Stream<'a> {
    pieces: &'a [Piece<'a>],
    selection: Selection,
    types: &'a [DataType],
    element: Element,
    pub requests: Vec<Request>,
}

#[derive(Clone)]
pub struct Request {
    pub number: usize,
    pub rows: Range<usize>,
    pieces: Range<usize>,
}

impl<'a> Stream<'a> {
    /// A stream of all that the side loads of its rows.
    pub fn of_side(job: &Job, side: &'a Side, pieces: &'a [Piece<'a>]) -> Self {
        Self::new(job, side, pieces, side.selection.clone())
    }

    /// A stream of the rows' vectors alone.
    pub fn of_vectors(job: &Job, side: &'a Side, pieces: &'a [Piece<'a>]) -> Self {
        Self::new(
            job,
            side,
            pieces,
            Selection {
                vectors: true,
                ..Selection::default()
            },
        )
    }

    /// A stream of blocks of words. Each word counts as a row, and comes as its rowid.
    pub fn of_words(job: &Job, pieces: &'a [Piece<'a>]) -> Self {
        Self::typed(
            job,
            pieces,
            Selection::of_rows(false, Vec::new()),
            &[],
            Element::U8,
        )
    }

    /// The same requests, with or without the `vectors`.
    pub fn with_vectors(&self, vectors: bool) -> Self {
        Self {
            selection: Selection {
                vectors,
                ..self.selection.clone()
            },
            requests: self.requests.clone(),
            ..*self
        }
    }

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
        let weights = Vec::from_iter(pieces.iter().map(weight));
        let limit = job.memory.plan().request_among(weights.iter().sum());
        let requests = cut_by_weight(weights, limit)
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

    fn chunk(&self, request: &Request, mut fetched: Fetched) -> Result<Chunk> {
        fetched.chunk(
            self.pieces(request),
            &self.selection,
            self.types,
            self.element,
        )
    }

    fn wanted(&self, at: usize) -> Wanted<'_> {
        self.pieces(&self.requests[at])
            .iter()
            .map(|piece| (piece, &self.selection))
            .collect()
    }

    /// As [`Job::drain`]. `work` gets each request and its rows.
    pub fn drain<State: Send>(
        &self,
        job: &Job,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, &Request, Chunk) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        self.drain_pages(job, state, |state, request, fetched| {
            work(state, request, self.chunk(request, fetched)?)
        })
    }

    /// The same for `work` that decodes the pages itself.
    pub fn drain_pages<State: Send>(
        &self,
        job: &Job,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, &Request, Fetched) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        let work = |state: &mut State, at: usize, fetched: Fetched| {
            work(state, &self.requests[at], fetched)
        };
        drain_requests(job, self.requests.len(), |at| self.wanted(at), state, work)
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

    /// All words of a stream [of words](Self::of_words), copied to `words`.
    pub fn load_words(&self, job: &Job, mut words: &mut [u64]) -> Result<()> {
        let place = |request: &Request| Mutex::new(words.split_off_mut(..request.rows.len()));
        let places = Vec::from_iter(self.requests.iter().map(place));
        assert!(words.is_empty(), "the stream has as many words");
        self.map(job, |request, chunk| {
            for place in places[request.number].lock().iter_mut() {
                place.copy_from_slice(bytemuck::cast_slice(&chunk.rowids));
            }
            Ok(())
        })?;
        Ok(())
    }

    /// All rows as one bucket without codes.
    pub fn load(&self, job: &Job, space: &Space) -> Result<Bucket> {
        assert!(!self.requests.is_empty(), "a bucket has rows");
        let row_bytes = space.dimensions * self.element.bytes();
        let bytes = row_bytes * self.requests.last().map_or(0, |last| last.rows.end);
        let mut held = job.memory.hold(bytes);
        let mut words = zeroed_words(bytes.div_ceil(8));
        let mut rest: &mut [u8] = bytemuck::cast_slice_mut(&mut words);
        let place =
            |request: &Request| Mutex::new(rest.split_off_mut(..request.rows.len() * row_bytes));
        let places: Vec<_> = self.requests.iter().map(place).collect();
        let parts = self.map(job, |request, chunk| {
            for place in places[request.number].lock().iter_mut() {
                place.copy_from_slice(chunk.vectors.data());
            }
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

/// The vectors of a few rows, in the order of their pieces.
pub fn load_vectors(job: &Job, side: &Side, pieces: &[Piece]) -> Result<Matrix> {
    let parts = Stream::of_vectors(job, side, pieces).map(job, |_, chunk| Ok(chunk.vectors))?;
    let dimensions = side.store.layout.space.dimensions;
    Ok(Matrix::from_rows(
        dimensions,
        Some(side.element),
        parts.iter().flat_map(Matrix::rows),
    ))
}
