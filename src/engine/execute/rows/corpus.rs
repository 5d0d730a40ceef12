//! Finds, for each row of a dedup, the nearest row of the corpus that is within the threshold.
//!
//! A threshold join finds all such rows, which is cheapest while they are few. Where both sides share a dense clump,
//! its rows get their nearest from a nearest join instead, which never lists the other pairs.

use arrow::array::BooleanBufferBuilder;

use super::clumps::clump_leaders;
use super::rowids;
use crate::engine::execute::own_cells::{CellsFor, with_own_cells};
use crate::engine::execute::{Bucket, Collector, Goal, Join, Pairs, Ranking, Side};
use crate::engine::job::{Job, Mutex, Result, unset_bits};

/// The distance and the rowid of the nearest row of the corpus, for a row that has one within the threshold.
pub(super) type Match = (f64, i64);
pub(super) const NO_MATCH: Match = (f64::INFINITY, i64::MAX);

/// The rows that count as kept already.
pub struct Corpus<'a> {
    pub side: &'a Side<'a>,
    /// The attributes of the source that are compared with the keys of `side`.
    pub source_keys: Vec<usize>,
}

impl Corpus<'_> {
    /// The match of each rank. `own` is the source's self-join, and `ranks` has the rank of each of its rowids.
    pub(super) fn matches(self, job: &Job, own: &Join, ranks: &[u32]) -> Result<Vec<Match>> {
        let matches = Mutex::new(vec![NO_MATCH; ranks.len()]);
        let matcher = || Matcher {
            ranks,
            matches: &matches,
        };
        let source = own.left.unscoped(job).within(job, self.source_keys);
        let join = Join {
            left: &source,
            right: Some(self.side),
            goal: Goal {
                only_left_rows: true,
                ..own.goal
            },
            ..*own
        };

        let leaders = match clump_leaders(job, own)?.is_empty() {
            true => Vec::new(),
            false => clump_leaders(
                job,
                &Join {
                    left: self.side,
                    ..*own
                },
            )?,
        };
        if leaders.is_empty() {
            join.run(job, matcher)?;
            return Ok(matches.into_inner());
        }

        let leaders = self
            .side
            .with_rowids(job, |row| leaders.binary_search(&(row as i64)).is_ok())?;
        let [own_clumps, own_rest] = split(
            job,
            &Join {
                right: Some(&leaders),
                ..join
            },
        )?;
        let [their_clumps, their_rest] = split(job, &join.of(self.side, Some(&leaders)))?;
        let nearest = Join {
            goal: Goal {
                ranking: Some(Ranking::of(1)),
                ..join.goal
            },
            ..join.of(&own_clumps, Some(&their_clumps))
        };
        // Each large group gets cells of its own anyway, and executors use those of the store.
        if nearest.is_empty() || !source.keys.is_empty() || source.remote.is_some() {
            nearest.run(job, matcher)?;
        } else {
            // In cells that have other rows too, the codes could not tell the rows of a clump apart.
            let rank = |job: &Job, left: &Side, right: Option<&Side>| {
                nearest.of(left, right).run(job, matcher)
            };
            with_own_cells(job, &[&own_clumps, &their_clumps], CellsFor::Nearest, &rank)?;
        }
        join.of(&own_clumps, Some(&their_rest)).run(job, matcher)?;
        join.of(&own_rest, join.right).run(job, matcher)?;
        Ok(matches.into_inner())
    }
}

/// The left rows of a join that have a pair, and those that have none.
fn split<'a>(job: &Job, join: &Join<'a>) -> Result<[Side<'a>; 2]> {
    let paired = Marker(Mutex::new(unset_bits(0)));
    join.run(job, || &paired)?;
    let paired = paired.0.into_inner().finish();
    let _held = job.memory.hold(paired.len() / 8);
    let those = |wanted: bool| {
        join.left.with_rowids(job, |row| {
            (row < paired.len() && paired.value(row)) == wanted
        })
    };
    Ok([those(true)?, those(false)?])
}

/// Marks the rowid of each pair's left row.
struct Marker(Mutex<BooleanBufferBuilder>);

impl Collector for &Marker {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        let marks = &mut *self.0.lock();
        for (row, _) in rowids(left, right, pairs) {
            marks.resize(marks.len().max(row + 1));
            marks.set_bit(row, true);
        }
        Ok(())
    }
}

struct Matcher<'a> {
    ranks: &'a [u32],
    /// By rank.
    matches: &'a Mutex<Vec<Match>>,
}

impl Collector for Matcher<'_> {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        let matches = &mut *self.matches.lock();
        for ((row, other), &distance) in rowids(left, right, pairs).zip(&pairs.distances) {
            let best = &mut matches[self.ranks[row] as usize];
            let found = (distance, other as i64);
            if found < *best {
                *best = found;
            }
        }
        Ok(())
    }
}
