//! The nearest join of packed bits. It counts the differing bits of every pair, so it is exact at any recall.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Nearest;
use super::best::{Best, Neighbour};
use super::emit::emit;
use crate::engine::execute::bits::Words;
use crate::engine::execute::edge::{Collectors, FLUSH_AT};
use crate::engine::execute::stream::{MOST_LOADED_BYTES, Stream};
use crate::engine::execute::{Bucket, Pairs};
use crate::engine::job::{Job, Path, Phase, Result, cut_by_weight};
use crate::engine::kernel::BitTile;
use crate::engine::store::{Piece, Selection};

/// A distance and a rowid as one number, in the order of neighbours. Its lower bits hold the rowid.
const ROWID_BITS: u32 = 46;
const LAST_ROWID: u64 = (1 << ROWID_BITS) - 1;

pub(super) fn search(job: &Job, join: &Nearest, collector: Collectors) -> Result<()> {
    let Nearest {
        left,
        right,
        space,
        threshold,
        ..
    } = *join;
    let k = join.k.min(join.right.rows() as usize);
    (*job.stats.path.lock(), *job.stats.estimated_recall.lock()) =
        (Some(Path::Bits), Some((1.0, 1.0)));
    job.begin(Phase::Join, left.rows());
    if threshold < 0.0 {
        return Ok(());
    }
    let own_bytes =
        Best::bytes_per_row(k) + size_of::<u64>() + Words::copied_bytes(space.dimensions);
    job.memory.require(4 * own_bytes, "this many neighbours")?;
    let memory = (job.memory.available() / 2).min(MOST_LOADED_BYTES);
    let row_bytes = |piece: &Piece| left.loaded_row_bytes(piece) + own_bytes;
    let pieces = Vec::from_iter(
        left.pieces
            .iter()
            .flat_map(|piece| piece.cut(memory / row_bytes(piece))),
    );
    let selection = if join.admits.is_some() {
        right.selection.clone()
    } else {
        Selection::of_rows(true, Vec::new())
    };
    let buckets = Vec::from_iter(0..right.buckets.len());
    let farthest = space.length.min(threshold as usize) as u64;
    for run in cut_by_weight(
        pieces.iter().map(|piece| piece.len() * row_bytes(piece)),
        memory,
    ) {
        let rows =
            Stream::new(job, left, &pieces[run], left.selection.clone()).load(job, &space)?;
        let _held = job.memory.hold(rows.len() * own_bytes);
        let words = Words::of(&rows.chunk.vectors);
        let to_beat = (0..rows.len())
            .map(|_| AtomicU64::new(farthest << ROWID_BITS | LAST_ROWID))
            .collect();
        let group = Group {
            job,
            join,
            rows: &rows,
            words,
            best: Best::new(rows.len(), k),
            to_beat,
        };
        right.read_buckets(job, &buckets, &selection, |fetched| {
            job.drain(fetched, <()>::default, |(), (numbers, mut fetched)| {
                numbers.iter().try_for_each(|&number| {
                    let chunk = right.chunk(number, &selection, &mut fetched)?;
                    group.visit(&Bucket::of_rows(job, &space, chunk), number)
                })
            })
        })?;
        job.stats.done.add(rows.len() as u64);
        emit(
            job,
            join,
            &rows,
            &group.best.into_lists(job, threshold)?,
            collector,
        )?;
    }
    Ok(())
}

struct Group<'a> {
    job: &'a Job,
    join: &'a Nearest<'a>,
    rows: &'a Bucket,
    words: Words<'a>,
    best: Best,
    /// For each row, the last of a full list. Distances tie often, and with the rowid most ties need no look.
    to_beat: Vec<AtomicU64>,
}

impl Group<'_> {
    fn visit(&self, bucket: &Bucket, number: usize) -> Result<()> {
        let words = Words::of(&bucket.chunk.vectors);
        let rowids = &bucket.chunk.rowids;
        let mut tile = BitTile::default();
        let mut hits = Vec::new();
        let mut pairs = Pairs::default();
        for first in (0..bucket.len()).step_by(BitTile::ROWS) {
            let own = first..bucket.len().min(first + BitTile::ROWS);
            let earliest = rowids[own.clone()]
                .iter()
                .min()
                .map_or(0, |&rowid| rowid as u64);
            tile.fill(words.width, own.map(|row| words.row(row)));
            for ((row, to_beat), at) in self.words.rows().zip(&self.to_beat).zip(0..) {
                let Some(room) = to_beat.load(Relaxed).checked_sub(earliest) else {
                    continue;
                };
                self.join.space.kernel.near_bits(
                    &tile,
                    0,
                    row,
                    (room >> ROWID_BITS) as u32,
                    &mut hits,
                );
                hits.drain(..).for_each(|(place, distance)| {
                    pairs.push(at, first as u32 + place, distance.into())
                });
                if pairs.len() >= FLUSH_AT {
                    self.offer(bucket, number, &mut pairs)?;
                }
            }
            self.offer(bucket, number, &mut pairs)?;
        }
        self.job
            .stats
            .distance_computations
            .add((self.rows.len() * bucket.len()) as u64);
        Ok(())
    }

    fn offer(&self, bucket: &Bucket, number: usize, pairs: &mut Pairs) -> Result<()> {
        if let Some(admits) = self.join.admits.filter(|_| pairs.len() > 0) {
            pairs.retain(admits(self.rows, bucket, pairs)?.iter());
        }
        let mut others = pairs.right.iter().zip(&pairs.distances);
        for own in pairs.left.chunk_by(|a, b| a == b) {
            let at = own[0] as usize;
            let mut list = self.best.of(own[0] as usize);
            for (&row, &distance) in others.by_ref().take(own.len()) {
                let rowid = bucket.chunk.rowids[row as usize];
                if !self.join.skips_itself || rowid != self.rows.chunk.rowids[at] {
                    list.offer(Neighbour {
                        distance,
                        rowid,
                        bucket: number as u32,
                        row,
                    });
                }
            }
            if let Some(last) = list.last() {
                self.to_beat[at].store(
                    (last.distance as u64) << ROWID_BITS | last.rowid as u64,
                    Relaxed,
                );
            }
        }
        pairs.resize(0);
        self.job.check()
    }
}
