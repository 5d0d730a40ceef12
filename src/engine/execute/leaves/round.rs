//! Compares the groups of one round, as many at a time as have been gathered.

use std::cmp::Reverse;

use super::leaf::Comparer;
use super::limits::Limits;
use super::memberships::Batch;
use super::signs::Records;
use super::tree::Split;
use crate::engine::execute::recheck::Candidates;
use crate::engine::job::{Job, Result};
use crate::engine::vector::{Record, Space};

pub(super) struct Round<'a> {
    pub job: &'a Job,
    pub space: &'a Space,
    /// In a cross join, the number of the second side's first row.
    pub border: Option<u32>,
    pub limits: &'a Limits,
    pub tree: &'a Split,
}

impl Round<'_> {
    /// Over all batches of the round, each row counts once as done.
    pub fn compare(&self, mut batch: Batch, candidates: &Candidates) -> Result<()> {
        let Self {
            job,
            space,
            border,
            limits,
            tree,
        } = *self;
        // The largest come first, so that no thread is left with one at the end.
        batch.places.sort_by_key(|(_, place)| Reverse(place.len()));
        let comparer = || Comparer::new(job, space.kernel, limits, border, candidates.writer());
        let comparers = job.drain(batch.groups(), comparer, |comparer, (group, words)| {
            let records = Records {
                words,
                width: Record::width(space),
            };
            job.stats
                .done
                .add(u64::from(records.len()) / tree.fan(0) as u64);
            comparer.compare_group(tree, group, records)
        })?;
        for mut comparer in comparers {
            comparer.writer.flush()?;
        }
        Ok(())
    }
}
