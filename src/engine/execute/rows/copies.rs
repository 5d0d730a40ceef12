//! Finds exact copies, so that one of them can stand for all in the join.
//!
//! A row's cell depends on its values alone, so copies lie in one cell. A copy that is missed here
//! is still found as a pair.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use arrow::buffer::BooleanBuffer;
use foldhash::fast::FixedState;

use super::{NONE, reserve_per_row};
use crate::engine::execute::remote::{Action, Dispatch};
use crate::engine::execute::scoped::Keys;
use crate::engine::execute::survey::glimpse;
use crate::engine::execute::sweep::{BucketStream, Stream};
use crate::engine::execute::{Join, Side};
use crate::engine::job::{Counter, Error, Held, Job, Mutex, Phase, Result};
use crate::engine::partition::Prober;
use crate::engine::store::{Chunk, Selection};
use crate::engine::vector::{Row, Space};

/// The memory of a table's entry, beyond its vector.
const ENTRY_BYTES: usize = 96;
/// A sample of twice the square root of the rows has this many copies when they make four pairs a row.
const MANY_IN_SAMPLE: usize = 16;

pub struct Copies {
    /// For each row, the one that stands for it. [`NONE`] if it has no distance.
    pub(super) originals: Vec<u32>,
    /// The originals that have copies and are not at distance 0 from them, as under the inner product.
    pub(super) own_distances: Vec<(u32, f64)>,
    pub(super) held: Held,
}

/// Each copy with its original, and [`Copies::own_distances`].
type Listed = (Vec<(u32, u32)>, Vec<(u32, f64)>);

type KeyAndValues = (u128, Box<[u8]>);

/// The distinct rows of one cell so far.
#[derive(Default)]
struct Seen {
    /// By their keys and values, each with its rowid, and whether it has a copy.
    rows: HashMap<KeyAndValues, (u32, bool), FixedState>,
    cell: u32,
    most_rows: usize,
}

impl Copies {
    /// Whether a sample suggests that copies make more than a few pairs for each row.
    pub fn are_many(job: &Job, side: &Side) -> Result<bool> {
        let wanted = (2 * side.rows().isqrt()).min(side.rows()) as usize;
        let count = wanted.min(
            job.memory.planning().survey_rows
                / side.store.layout.space.dimensions.max(1)
                / side.element.bytes(),
        );
        if count < 2 {
            return Ok(false);
        }
        let sample = glimpse(job, &side.store.layout.space, side, count)?;
        let distinct: HashSet<&[u8], FixedState> =
            sample.chunk.vectors.rows().map(|row| row.bytes).collect();
        // The pairs in a sample grow with the square of its size.
        let many = (MANY_IN_SAMPLE * sample.len().pow(2) / wanted.pow(2)).max(2);
        Ok(sample.len() - distinct.len() >= many.min(sample.len() / 2))
    }

    /// The number of rows that each row stands for.
    pub(super) fn weights(&self) -> Vec<u32> {
        let mut weights = vec![0; self.originals.len()];
        for &original in self.originals.iter().filter(|&&it| it != NONE) {
            weights[original as usize] += 1;
        }
        weights
    }

    /// Lets each row of a side stand for itself. Its source has so many `rows`, with or without a distance.
    pub fn none(job: &Job, side: &Side, rows: usize) -> Result<Self> {
        let held = reserve_per_row(job, rows, size_of::<u32>())?;
        let originals = Mutex::new(vec![NONE; rows]);
        Stream::new(
            job,
            side,
            &side.pieces,
            Selection::of_rows(false, Vec::new()),
        )
        .map(job, |_, chunk| {
            let originals = &mut *originals.lock();
            for &rowid in &chunk.rowids {
                originals[rowid as usize] = rowid as u32;
            }
            Ok(())
        })?;
        Ok(Self {
            originals: originals.into_inner(),
            own_distances: Vec::new(),
            held,
        })
    }

    /// The copies of a sorted self-join's rows that are within the threshold of each other, and its side without them.
    pub fn find<'a>(
        job: &Job,
        join: &Join,
        side: &Side<'a>,
        rows: usize,
    ) -> Result<(Self, Side<'a>)> {
        job.begin(Phase::Copies, side.rows());
        let Some(dispatch) = Dispatch::of(job, join) else {
            return Self::search(job, join, rows)
                .map(|(copies, marks)| (copies, side.only(job, marks.into_iter())));
        };
        let mut all = Self::none(job, side, rows)?;
        for (copies, mut own_distances) in dispatch.ask_all::<Listed>(&Action::FindCopies)? {
            for (copy, original) in copies {
                all.originals[copy as usize] = original;
            }
            all.held
                .resize(all.held.bytes() + size_of_val(&own_distances[..]));
            all.own_distances.append(&mut own_distances);
        }
        side.with_rowids(job, |row| all.originals[row] == row as u32)
            .map(|distinct| (all, distinct))
    }

    /// Lists the copies for another process. A few copies of wide rows cost less as pairs than a pass to find them does.
    pub(in super::super) fn list(job: &Job, join: &Join) -> Result<Listed> {
        if Prober::suits(join.space.dimensions) && !Self::are_many(job, join.left)? {
            return Ok(Listed::default());
        }
        let (copies, _) = Self::search(job, join, join.left.store.rows() as usize)?;
        let is_copy = |&(row, original): &(u32, u32)| original != row && original != NONE;
        let listed = (0..).zip(copies.originals).filter(is_copy).collect();
        Ok((listed, copies.own_distances))
    }

    /// The copies, and for each bucket the rows that are no copy.
    fn search(job: &Job, join: &Join, rows: usize) -> Result<(Self, Vec<BooleanBuffer>)> {
        let side = join.left;
        let held = reserve_per_row(job, rows, size_of::<u32>())?;
        let copies = Mutex::new(Self {
            originals: vec![NONE; rows],
            own_distances: Vec::new(),
            held,
        });
        // Each thread searches a range of the cells, with a table and reads of its own.
        let plan = job.memory.plan();
        let table = job.memory.planning().copy_table;
        let count = plan.copy_searchers(table);
        let _tables = job.memory.hold(count * table);
        let start = |range: usize| {
            let cell = side
                .buckets
                .get(side.buckets.len() * range / count)
                .map_or(u32::MAX, |bucket| bucket.cell);
            side.buckets.partition_point(|bucket| bucket.cell < cell)
        };
        let marks = job.map(count, |range| {
            let buckets = start(range)..start(range + 1);
            job.apart(plan.own_stream(count), 1, |own| {
                search(own, join, buckets, &copies, &job.stats.done)
            })
        })?;
        Ok((copies.into_inner(), marks.concat()))
    }
}

/// For each row that has a distance, the first rank among it and its copies.
pub(super) fn ranks_of_copies(mut originals: Vec<u32>, row_at: &dyn Fn(u32) -> u32) -> Vec<u32> {
    let mut firsts = vec![NONE; originals.len()];
    for rank in 0..originals.len() as u32 {
        let original = &mut originals[row_at(rank) as usize];
        if let Some(first) = firsts.get_mut(*original as usize) {
            *first = rank.min(*first);
            *original = *first;
        }
    }
    originals
}

/// For each of these buckets, the rows that are no copy.
fn search(
    job: &Job,
    join: &Join,
    buckets: Range<usize>,
    copies: &Mutex<Copies>,
    done: &Counter,
) -> Result<Vec<BooleanBuffer>> {
    let side = join.left;
    let buckets = Vec::from_iter(buckets);
    let keys = (!side.keys.is_empty())
        .then(|| Keys::new(side, side))
        .transpose()?;
    let entry_bytes = join.space.dimensions * side.element.bytes() + ENTRY_BYTES;
    let mut seen = Seen {
        most_rows: job.memory.planning().copy_table / entry_bytes,
        ..Seen::default()
    };
    let mut marks = Vec::new();
    BucketStream::new(job, side, &buckets, &side.selection).in_order(job, |at, chunk| {
        let number = buckets[at];
        seen.enter(side.buckets[number].cell);
        let mut own_distances = Vec::new();
        let keys = keys
            .as_ref()
            .map_or(Ok(Vec::new()), |keys| keys.of_loaded(side, &chunk))?;
        let originals = seen.originals(
            &join.space,
            join.goal.threshold,
            &chunk,
            &keys,
            &mut own_distances,
        );
        let is_original = |(&rowid, &original): (&i64, &u32)| rowid as u32 == original;
        marks.push(
            chunk
                .rowids
                .iter()
                .zip(&originals)
                .map(is_original)
                .collect(),
        );
        done.add(chunk.len() as u64);

        let copies = &mut *copies.lock();
        for (&rowid, &original) in chunk.rowids.iter().zip(&originals) {
            let Some(place) = copies.originals.get_mut(rowid as usize) else {
                return Err(Error::damaged(
                    side.pieces(number)[0].file.path(),
                    "a rowid is out of range",
                ));
            };
            *place = original;
        }
        copies
            .held
            .resize(copies.held.bytes() + size_of_val(&own_distances[..]));
        copies.own_distances.append(&mut own_distances);
        Ok(())
    })?;
    Ok(marks)
}

impl Seen {
    fn enter(&mut self, cell: u32) {
        if std::mem::replace(&mut self.cell, cell) != cell {
            self.rows.clear();
        }
    }

    /// In a huge cell, rows that have had no copy so far are forgotten first.
    fn make_room(&mut self) {
        if self.rows.len() <= self.most_rows {
            return;
        }
        self.rows.retain(|_, (_, has_copy)| *has_copy);
        if self.rows.len() > self.most_rows * 3 / 4 {
            self.rows.clear();
        }
    }

    fn originals(
        &mut self,
        space: &Space,
        threshold: f64,
        chunk: &Chunk,
        keys: &[u128],
        own_distances: &mut Vec<(u32, f64)>,
    ) -> Vec<u32> {
        let original = |(at, (row, &rowid)): (usize, (Row, &i64))| {
            self.make_room();
            let identity = (keys.get(at).copied().unwrap_or(0), row.bytes.into());
            let (original, has_copy) = self.rows.entry(identity).or_insert((rowid as u32, false));
            if *original != rowid as u32 && !*has_copy {
                let row = (row, space.norm(row));
                let distance = space.distance(row, row);
                *has_copy = distance <= threshold;
                own_distances
                    .extend((*has_copy && distance != 0.0).then_some((*original, distance)));
            }
            if *has_copy { *original } else { rowid as u32 }
        };
        chunk
            .vectors
            .rows()
            .zip(&chunk.rowids)
            .enumerate()
            .map(original)
            .collect()
    }
}
