//! Deals the groups of `within` out to processes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::engine::execute::scoped::Keys;
use crate::engine::execute::survey::drawn_pieces;
use crate::engine::execute::sweep::Stream;
use crate::engine::execute::{Join, Side};
use crate::engine::job::{Job, Result};
use crate::engine::store::{Chunk, keep_rows};

/// The rows that show which groups are large.
const SAMPLED_ROWS: usize = 512;
/// A smaller group is not worth dividing.
const LEAST_LARGE: u64 = 4000;

/// The groups whose keys leave `number` when they are divided by `count`, but for the `large` ones.
#[derive(Clone, Serialize, Deserialize)]
pub struct GroupShare {
    pub number: usize,
    pub count: usize,
    pub large: Vec<u128>,
}

impl GroupShare {
    pub fn has(&self, key: u128) -> bool {
        // The low bits are spent on packing small groups.
        (key >> 64) as usize % self.count == self.number && !self.large.contains(&key)
    }
}

/// The keys of the groups that alone would be much of the work of one of `count` processes.
pub fn large_groups(job: &Job, join: &Join, count: usize) -> Result<Vec<u128>> {
    let left = join.left;
    let right = join.right_side();
    let keys = Keys::new(left, right)?;
    let side = if right.rows() > left.rows() {
        right
    } else {
        left
    };
    let sampled = SAMPLED_ROWS.max(32 * count).min(side.rows() as usize);
    let pieces = drawn_pieces(job, side, sampled, 0);
    let found = Stream::new(job, side, &pieces, Keys::selection(side))
        .map(job, |_, chunk| keys.of_columns(&chunk.columns))?;
    let mut rows = BTreeMap::new();
    found
        .into_iter()
        .flatten()
        .for_each(|key| *rows.entry(key).or_insert(0) += side.rows() / sampled as u64);
    let least = LEAST_LARGE.max(side.rows() / 4 / count as u64);
    Ok(rows
        .into_iter()
        .filter(|&(_, rows)| rows > least)
        .map(|(key, _)| key)
        .collect())
}

/// The one or two sides of a join, with only the rows whose keys pass `test`.
pub fn with_groups<'a>(
    job: &Job,
    join: &Join<'a>,
    test: &(dyn Fn(u128) -> bool + Sync),
) -> Result<Vec<Side<'a>>> {
    let keys = Keys::new(join.left, join.right_side())?;
    let test = |chunk: &Chunk| {
        Ok(keys
            .of_columns(&chunk.columns)?
            .into_iter()
            .map(test)
            .collect())
    };
    let only = |side: &Side<'a>| {
        Ok(side.with_pieces(
            job,
            &keep_rows(job, side.store, &side.pieces, &Keys::selection(side), &test)?,
        ))
    };
    join.sides().map(only).collect()
}
