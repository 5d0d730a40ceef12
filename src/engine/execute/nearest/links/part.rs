//! Rows in memory, with their codes and their lists. They are in the order of their numbers.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::lists::Lists;
use super::shape::Shape;
use crate::engine::execute::sweep::Stream;
use crate::engine::job::{Held, Job, Mutex, Ranks, Result, unset_bits, zeroed_words};
use crate::engine::store::Piece;
use crate::engine::vector::CodedRows;

/// A row joins at most this many groups in a round.
pub(super) const GROUPS_PER_ROW: usize = 4;
const NO_GROUP: u16 = u16::MAX;

type RowGroups = [u16; GROUPS_PER_ROW];

pub(super) struct Part {
    pub codes: CodedRows,
    pub lists: Lists,
    /// The [`RowGroups`] of each row.
    groups: Vec<AtomicU64>,
    _held: Held,
}

/// What each row has in a block of words.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Contents {
    Code,
    CodeAndList,
}

impl Part {
    /// `pieces` are blocks with these `contents`. Rows that come without a list get an empty one.
    pub fn load(job: &Job, shape: &Shape, pieces: &[Piece], contents: Contents) -> Result<Self> {
        let code_width = shape.code_width();
        let width = match contents {
            Contents::Code => code_width,
            Contents::CodeAndList => code_width + shape.list_width(),
        };
        let rows = pieces.iter().map(Piece::len).sum::<usize>() / width;
        job.memory.release_freed();
        let held = job.memory.hold(rows * shape.row_bytes());
        let lists = Lists::new(job, rows, shape.links)?;
        let groups = Vec::from_iter((0..rows).map(|_| AtomicU64::new(0)));
        let mut codes = zeroed_words(rows * code_width);

        let stream = Stream::of_words(job, pieces);
        let mut rest = &mut codes[..];
        let places = Vec::from_iter(stream.requests.iter().map(|request| {
            let words = request.rows.len() / width * code_width;
            Mutex::new(rest.split_off_mut(..words).unwrap_or_default())
        }));
        stream.map(job, |request, chunk| {
            let records = bytemuck::cast_slice::<_, u64>(&chunk.rowids).chunks_exact(width);
            let mut places = places[request.number].lock();
            let rows = (request.rows.start / width) as u32..;
            for ((place, record), row) in places.chunks_exact_mut(code_width).zip(records).zip(rows)
            {
                place.copy_from_slice(&record[..code_width]);
                if let [own_groups, list @ ..] = &record[code_width..] {
                    groups[row as usize].store(*own_groups, Relaxed);
                    lists.merge(row, bytemuck::cast_slice(list));
                }
            }
            Ok(())
        })?;
        Ok(Self {
            codes: CodedRows::new(codes, code_width),
            lists,
            groups,
            _held: held,
        })
    }

    pub fn len(&self) -> u32 {
        self.codes.len()
    }

    /// The groups of a row, the nearest first. That one is its *home*.
    pub fn groups(&self, row: u32) -> impl Iterator<Item = usize> + Clone + use<> {
        let groups: RowGroups = bytemuck::cast(self.groups[row as usize].load(Relaxed));
        groups
            .into_iter()
            .take_while(|&group| group != NO_GROUP)
            .map(usize::from)
    }

    /// The home of a row, if that is among these `groups`.
    pub fn home(&self, row: u32, groups: &Range<usize>) -> Option<usize> {
        self.groups(row).next().filter(|home| groups.contains(home))
    }

    pub fn set_groups(&self, row: u32, groups: &[u16]) {
        let mut all = [NO_GROUP; GROUPS_PER_ROW];
        all[..groups.len()].copy_from_slice(groups);
        self.groups[row as usize].store(bytemuck::cast(all), Relaxed);
    }

    /// A word for each row, which holds its groups.
    pub fn packed_groups(&self) -> Vec<u64> {
        self.groups.iter().map(|own| own.load(Relaxed)).collect()
    }

    /// Gives each row the groups that [`Self::packed_groups`] has given.
    pub fn set_packed_groups(&mut self, packed: Vec<u64>) {
        assert_eq!(packed.len(), self.groups.len());
        self.groups = packed.into_iter().map(AtomicU64::new).collect();
    }

    /// The block of some rows' codes, groups and lists.
    pub fn block(&self, shape: &Shape, rows: &[u32]) -> Vec<u64> {
        let mut words = Vec::with_capacity(rows.len() * (shape.code_width() + shape.list_width()));
        for &row in rows {
            words.extend_from_slice(self.codes.record(row));
            words.push(self.groups[row as usize].load(Relaxed));
            // The next circles will have other members than those of the last part, so all links are new to them.
            self.lists.with(row, |list| {
                words.extend(list.iter().map(|link| link.renewed().0))
            });
        }
        words
    }

    /// Gives the place here of each row's number.
    pub fn places(&self, shape: &Shape) -> Ranks {
        let mut present = unset_bits(shape.rows as usize);
        for row in 0..self.len() {
            present.set_bit(self.codes.number(row) as usize, true);
        }
        Ranks::of_bits(&present.finish())
    }
}
