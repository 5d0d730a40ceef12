//! Brings the rows that have one key into memory together.
//!
//! Rows that do not fit are taken a *block* at a time, and each block meets each other one under all masks. If
//! that makes too many meetings, the rows are first rewritten in *parts* by their key, once for each mask.

use std::ops::Range;

use super::masks::Masks;
use super::meet::Meeting;
use super::words::Words;
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::sweep::{Stream, memory_full};
use crate::engine::execute::{Bucket, Join, Side};
use crate::engine::job::{Job, Phase, Result, cut_by_weight};
use crate::engine::orchestrate::Nanos;
use crate::engine::orchestrate::cost::REWRITTEN_BYTE;
use crate::engine::store::{Chunk, Piece, Store, divide};

/// The size of a join.
pub(super) struct Load {
    pub rows: f64,
    row_cost: Nanos,
    stored_bytes: f64,
    /// For each side, in memory.
    bytes: Vec<usize>,
}

fn loaded_bytes(side: &Side, piece: &Piece) -> usize {
    piece.len()
        * (side.loaded_row_bytes(piece) + Words::copied_bytes(side.store.layout.space.dimensions))
}

impl Load {
    fn of(join: &Join) -> Self {
        Self {
            rows: join.rows() as f64,
            row_cost: join.costs().keyed_row(),
            stored_bytes: join
                .sides()
                .flat_map(|side| &side.pieces)
                .map(Piece::share_of_bytes)
                .sum::<usize>() as f64,
            bytes: join
                .sides()
                .map(|side| {
                    side.pieces
                        .iter()
                        .map(|piece| loaded_bytes(side, piece))
                        .sum()
                })
                .collect(),
        }
    }

    /// Without the attributes, whose stored size depends on how the source was divided among threads.
    pub fn of_vectors(join: &Join) -> Self {
        let load = Self::of(join);
        let width = join.space.dimensions;
        let bytes = join
            .sides()
            .map(|side| side.rows() as usize * (width + Words::copied_bytes(width) + 32))
            .collect();
        Self {
            stored_bytes: load.rows * (width + size_of::<i64>()) as f64,
            bytes,
            ..load
        }
    }

    /// The cost of keying the rows for one mask, if blocks of them meet in so much `memory`.
    pub fn cost_in_blocks(&self, memory: usize) -> Nanos {
        let smaller = if self.bytes.iter().sum::<usize>() <= memory {
            0
        } else {
            self.bytes.iter().copied().min().unwrap_or(0)
        };
        let meetings = (2 * smaller).div_ceil(memory).max(1)
            * if smaller > memory / 2 {
                self.bytes.len()
            } else {
                1
            };
        self.row_cost * (self.rows * meetings as f64)
    }

    /// The same if they are rewritten in parts, for which each is keyed twice.
    pub fn cost_in_parts(&self) -> Nanos {
        self.row_cost * (2.0 * self.rows) + REWRITTEN_BYTE * self.stored_bytes
    }
}

pub fn run(job: &Job, join: &Join, masks: &Masks, collector: Collectors) -> Result<()> {
    job.stats.buckets.raise_to(masks.all.len() as u64);
    let load = Load::of(join);
    let memory = memory_full(job);
    let blocks = Blocks {
        job,
        join,
        masks,
        memory,
        collector,
    };
    if masks.all[0].is_empty() || load.cost_in_blocks(memory) <= load.cost_in_parts() {
        job.begin(Phase::Join, 0);
        return blocks.meet_all(
            &Vec::from_iter(join.sides().map(|side| &side.pieces[..])),
            masks.used.clone(),
        );
    }
    let count = (load.bytes.iter().sum::<usize>() * 3 / 2).div_ceil(memory) as u64;
    masks.used.clone().try_for_each(|number| {
        let assign = |chunk: &Chunk| {
            Ok(Words::of(&chunk.vectors)
                .rows()
                .map(|row| (masks.all[number].key(row) % count) as u32)
                .collect())
        };
        let rewrite = |side: &Side| {
            divide(
                job,
                side.store,
                &side.pieces,
                count as usize,
                Box::new(assign),
            )
        };
        let stores = join.sides().map(rewrite).collect::<Result<Vec<Store>>>()?;
        let _held = job.memory.hold(stores.iter().map(Store::footprint).sum());
        let all = Vec::from_iter(stores.iter().map(Store::pieces));
        job.begin(Phase::Join, count);
        for part in 0..count as u32 {
            blocks.meet_all(
                &Vec::from_iter(all.iter().map(|all| Piece::of_cell(all, part))),
                number..number + 1,
            )?;
            job.stats.done.add(1);
        }
        drop(all);
        job.discard(stores);
        Ok(())
    })
}

struct Blocks<'a, 'c> {
    job: &'a Job,
    join: &'a Join<'a>,
    masks: &'a Masks,
    memory: usize,
    collector: Collectors<'c>,
}

impl Blocks<'_, '_> {
    /// `rows` has some for each side of the join.
    fn meet_all(&self, rows: &[&[Piece]], numbers: Range<usize>) -> Result<()> {
        let &Self {
            job,
            join,
            masks,
            memory,
            collector,
        } = self;
        let sides = Vec::from_iter(self.join.sides());
        let weights = |at: usize| {
            rows[at]
                .iter()
                .map(move |piece| (at, piece))
                .map(|(at, piece)| loaded_bytes(sides[at], piece))
        };
        let limit = if (0..rows.len()).flat_map(weights).sum::<usize>() <= memory {
            memory
        } else {
            memory / 2
        };
        let last = rows.len() - 1;
        let blocks = Vec::from_iter((0..rows.len()).map(|at| cut_by_weight(weights(at), limit)));
        let load = |at: usize, block: &Range<usize>| {
            Stream::of_side(job, sides[at], &rows[at][block.clone()]).load(job, &join.space)
        };
        let meet = |left: &Bucket, right: Option<&Bucket>| {
            Meeting::run(
                job,
                join.space.kernel,
                masks,
                numbers.clone(),
                left,
                right,
                collector,
            )
        };
        for (at, block) in blocks[0]
            .iter()
            .enumerate()
            .filter(|_| !blocks[last].is_empty())
        {
            let left = load(0, block)?;
            if last == 0 {
                meet(&left, None)?;
            }
            for other in &blocks[last][if last == 0 { at + 1 } else { 0 }..] {
                meet(&left, Some(&load(last, other)?))?;
                job.memory.release_freed();
            }
        }
        Ok(())
    }
}
