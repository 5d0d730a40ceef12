//! Where one thread gathers its pairs.

use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::{Bucket, Collector, Pairs};
use crate::engine::job::{Job, Result};

/// The pairs that gather before the collector gets them.
const FULL: usize = 8192;

pub struct Outbox<'a> {
    job: &'a Job,
    collector: Box<dyn Collector + 'a>,
    /// They are of two buckets, and must be handed over before those buckets go.
    pub pairs: Pairs,
}

impl<'a> Outbox<'a> {
    pub fn new<'c: 'a>(job: &'a Job, collectors: Collectors<'c>) -> Self {
        Self {
            job,
            collector: collectors(),
            pairs: Pairs::default(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.pairs.len() >= FULL
    }

    /// Gives the pairs, whose rows lie in these buckets, to the collector. It fails if the job is cancelled.
    pub fn hand_over(&mut self, left: &Bucket, right: &Bucket) -> Result<()> {
        if self.pairs.len() > 0 {
            self.job.stats.pairs.add(self.pairs.len() as u64);
            self.collector.collect(left, right, &self.pairs)?;
            self.pairs.resize(0);
        }
        self.job.check()
    }

    /// The same for pairs that were gathered with the rows of `first` on the left, whichever side those are of.
    pub fn hand_over_as(
        &mut self,
        first: &Bucket,
        second: &Bucket,
        first_is_left: bool,
    ) -> Result<()> {
        if first_is_left {
            return self.hand_over(first, second);
        }
        self.pairs.mirror();
        self.hand_over(second, first)
    }

    /// Lets each thread's collector pass on what it still holds.
    pub fn finish_all(outboxes: impl IntoIterator<Item = Self>) -> Result<()> {
        for mut outbox in outboxes {
            assert_eq!(outbox.pairs.len(), 0, "pairs have outlived their buckets");
            outbox.collector.finish()?;
        }
        Ok(())
    }
}
