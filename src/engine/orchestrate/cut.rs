//! Cuts a run of items into shares for processes that take them from a queue.

use std::ops::Range;

/// Each later share of a process is this much of the one before it.
const TAPER: f64 = 0.5;

/// If each process has one share, the slowest takes about this much longer than the mean (phases, sift).
const USUAL_ERROR: f64 = 0.5;

/// How finely to cut some work.
#[derive(Clone, Copy)]
pub struct Cut {
    pub shares: usize,
    /// The processes that work at once.
    pub workers: usize,
}

impl Cut {
    /// The same cut with half as many shares, unless each process has only one.
    pub fn coarser(self) -> Option<Self> {
        let shares = (self.shares / 2).max(self.workers);
        (shares < self.shares).then_some(Self { shares, ..self })
    }

    /// When the last process is likely to be done, if all shares together have this `cost`.
    pub fn finishing_time(self, cost: f64) -> f64 {
        let turns = self.shares.div_ceil(self.workers) as f64;
        cost / self.workers as f64 * (1.0 + USUAL_ERROR / turns.powi(2))
    }

    /// The part of all work that each share is to have. Costs are only predicted, so the processes start on large shares,
    /// and end on small ones that even out their errors.
    fn parts(self) -> Vec<f64> {
        let weight = |share: usize| TAPER.powi((share / self.workers) as i32);
        let total: f64 = (0..self.shares).map(weight).sum();
        (0..self.shares)
            .map(|share| weight(share) / total)
            .collect()
    }

    /// At most one stretch of items for each share. Each item goes to the one in which the middle of its cost lies.
    pub fn stretches(self, costs: &[f64]) -> Vec<Range<usize>> {
        let total: f64 = costs.iter().sum();
        let mut ends = self.parts();
        let mut end = 0.0;
        for part in &mut ends {
            end += *part * total;
            *part = end;
        }
        let mut before = 0.0;
        let mut stretches: Vec<(usize, Range<usize>)> = Vec::new();
        for (at, cost) in costs.iter().enumerate() {
            let middle = before + cost / 2.0;
            let share = ends
                .partition_point(|&end| end <= middle)
                .min(self.shares - 1);
            match stretches.last_mut() {
                Some((last, stretch)) if *last == share => stretch.end = at + 1,
                _ => stretches.push((share, at..at + 1)),
            }
            before += cost;
        }
        stretches.into_iter().map(|(_, stretch)| stretch).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn even(workers: usize) -> Cut {
        Cut {
            shares: workers,
            workers,
        }
    }

    #[test]
    fn one_stretch_for_each_process_costs_about_the_same() {
        let costs = [4.0, 1.0, 1.0, 1.0, 1.0, 2.0, 2.0];
        assert_eq!(even(3).stretches(&costs), [0..1, 1..5, 5..7]);
        assert_eq!(even(8).stretches(&[0.0, 9.0, 0.0]), [0..1, 1..2, 2..3]);
        assert_eq!(even(2).stretches(&[0.0, 0.0]).len(), 1);
    }

    #[test]
    fn the_later_stretches_of_each_process_are_smaller() {
        let cut = Cut {
            shares: 6,
            workers: 2,
        };
        let stretches = cut.stretches(&[1.0; 14]);
        assert!(stretches.iter().map(Range::len).eq([4, 4, 2, 2, 1, 1]));
    }
}
