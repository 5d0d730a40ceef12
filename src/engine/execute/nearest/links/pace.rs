//! Judges how long the rounds and the hops will go on, for the time left.

use std::time::Instant;

use super::survey::Survey;
use crate::engine::job::{Job, Phase};

/// The lists show the recall once they miss about this share of what may be missed.
const SHOWING_MISSES: f64 = 0.75;
/// To halve the misses that are left takes this many times as long as it has taken so far (phases, lines).
const SLOWING: f64 = 2.0;
/// What is left is never taken for more than this many times what is done.
const MOST_TIMES: f64 = 8.0;

pub(super) struct Pace<'a> {
    job: &'a Job,
    survey: &'a Survey,
    started: Instant,
}

impl<'a> Pace<'a> {
    pub fn new(job: &'a Job, survey: &'a Survey) -> Self {
        Self {
            job,
            survey,
            started: Instant::now(),
        }
    }

    /// Starts a step that passes over all rows, and is expected to be a `share` of all steps that are left.
    /// The time left is judged by that until the lists have shown how quickly they gain.
    pub fn begin_step(&self, share: f64) {
        let Self { job, survey, .. } = *self;
        job.begin(Phase::Join, (f64::from(survey.shape.rows) / share) as u64);
        let misses = 1.0 - survey.recall_of_lists();
        let halvings_done = -misses.log2();
        let halvings_left = (misses / (SHOWING_MISSES * survey.allowed_misses)).log2();
        let times = SLOWING * halvings_left / halvings_done;
        if times.is_finite() {
            let times = times.clamp(0.0, MOST_TIMES);
            job.stats
                .expect_at_least(self.started.elapsed().mul_f64(times));
        }
    }
}
