//! How many rows a survey samples. More rows give a tighter bound and so a cheaper join, but each must be searched for.

use crate::engine::job::Job;
use crate::engine::orchestrate::{Evidence, Recall};

/// With up to this many rows on each side, no survey is made and the answer is exact.
pub const ALWAYS_EXACT: u64 = 2000;
/// A sample has at least this share of the rows where it can, so that it meets the clumps that own many pairs.
const LEAST_SHARE: f64 = 1.0 / 300.0;
/// A growing sample is to have as many rows with a neighbour as would lose this many at the recall that is asked for.
const WANTED_MISSES: f64 = 40.0;
/// The share of rows that have a neighbour is only roughly known, so a sample grows at most this many times in a round.
const MOST_GROWTH: f64 = 8.0;
/// A round that would add less than this share is not worth its pass.
const LEAST_GROWTH: f64 = 0.1;

/// The size of a sample that is searched for in one pass. It would show at least `least_misses` at `recall`.
pub fn fixed_size(job: &Job, rows: u64, recall: Recall, least_misses: f64) -> usize {
    let for_misses = |misses: f64| misses / recall.allowed_misses();
    let affordable = (LEAST_SHARE * rows as f64).clamp(400.0, for_misses(30.0).max(1500.0));
    job.tuning
        .sampled_rows
        .unwrap_or(affordable.max(for_misses(least_misses)) as usize)
}

/// The number of sampled rows that have a neighbour.
pub fn matched_rows(evidence: &Evidence) -> usize {
    evidence
        .iter()
        .filter(|row| !row.neighbours.is_empty())
        .count()
}

/// The rule for a sample that grows in rounds, until enough of its rows have a neighbour.
pub struct Growth {
    pub allowed_misses: f64,
    /// The rows of the sampled side, or 0 if another sample meets its clumps.
    pub rows: u64,
    /// The fewest and the most rows that the sample may end with.
    pub least: f64,
    pub most: f64,
    /// If even the largest sample would show fewer misses than this, growing is of no use.
    pub useful_misses: f64,
}

impl Growth {
    /// The misses that each sampled row would show at the recall that is asked for.
    fn misses_per_row(&self, sampled: usize, matched: usize) -> f64 {
        assert!(sampled > 0, "the first round comes before any growth");
        self.allowed_misses * (matched + 1) as f64 / sampled as f64
    }

    /// How many times the useful misses the largest sample would show, if so many rows have been `sampled` and so many of
    /// them are `matched`. Below 1, its true pairs prove nothing.
    pub fn promise(&self, sampled: usize, matched: usize) -> f64 {
        self.most * self.misses_per_row(sampled, matched) / self.useful_misses
    }

    /// The rows to draw next, or `None` if the sample is complete.
    pub fn next_round(&self, job: &Job, sampled: usize, matched: usize) -> Option<usize> {
        let least = self
            .least
            .max(LEAST_SHARE * self.rows as f64)
            .min(self.most);
        let wanted = match job.tuning.sampled_rows {
            Some(rows) => rows as f64,
            None if self.promise(sampled, matched) < 1.0 => least,
            None => (WANTED_MISSES / self.misses_per_row(sampled, matched)).clamp(least, self.most),
        };
        let done = sampled as f64;
        let more = wanted.min(MOST_GROWTH * done) - done;
        (more >= (LEAST_GROWTH * done).max(1.0)).then_some(more as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size that a sample of a million rows ends with, if one row in so many has a neighbour.
    fn final_size(one_in: usize) -> usize {
        let job = Job::for_test(1 << 20, 1);
        let growth = Growth {
            allowed_misses: 0.1,
            rows: 1_000_000,
            least: 120.0,
            most: 60_000.0,
            useful_misses: 6.0,
        };
        let mut sampled = 256;
        while let Some(more) = growth.next_round(&job, sampled, sampled / one_in) {
            sampled += more;
        }
        sampled
    }

    #[test]
    fn a_sample_grows_as_pairs_get_rarer_until_that_is_of_no_use() {
        assert_eq!(final_size(1), 3333);
        assert!((18_000..=22_000).contains(&final_size(50)));
        assert_eq!(final_size(500), 60_000);
        assert!(final_size(100_000) < 20_000);
    }

    #[test]
    fn a_higher_recall_gets_a_larger_fixed_sample() {
        let job = Job::for_test(1 << 20, 1);
        let size = |recall| fixed_size(&job, 100_000, Recall::new(recall).unwrap(), 12.0);
        assert_eq!(size(0.5), 400);
        assert!((11_990..=12_010).contains(&size(0.999)));
    }
}
