//! Runs the rounds, and then rechecks the candidates.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::limits::{Limits, Tolerance};
use super::round::Round;
use super::signs::Signs;
use super::tree::Split;
use crate::engine::execute::Join;
use crate::engine::execute::method::Method;
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::recheck::{Candidates, Recheck};
use crate::engine::job::{Job, Path, Phase, Result};

/// The settings of a join by leaves. Whether they find a pair depends on its two rows alone.
#[derive(Clone, Serialize, Deserialize)]
pub struct Leaves {
    /// The point from which signs are taken.
    pub(super) origin: Vec<f32>,
    pub(super) tolerance: Tolerance,
    /// One for each round.
    pub(super) trees: Vec<Split>,
    pub(super) tree_bytes: usize,
}

impl Method for Leaves {
    type Prepared = Option<Signs>;

    fn path(&self) -> Path {
        if self.origin.is_empty() {
            Path::Bits
        } else {
            Path::Leaves
        }
    }

    fn sweep(
        self,
        job: &Job,
        join: &Join,
        signs: Option<Signs>,
        collectors: Collectors,
    ) -> Result<()> {
        let held = job.memory.hold(self.tree_bytes);
        let signs = signs.map_or_else(|| Signs::of(job, join, &self.origin), Ok)?;
        let limits = Limits::new(&join.space, self.tolerance);
        let sides = join.smaller_first();
        let candidates = Candidates::new(job, sides[0].rows() as usize);
        job.begin(Phase::Join, join.rows() * self.trees.len() as u64);
        for tree in &self.trees {
            job.stats.buckets.raise_to(tree.leaders.len() as u64);
            let round = Round {
                job,
                kernel: join.space.kernel,
                signs: &signs,
                limits: &limits,
                tree,
            };
            round.run(&candidates)?;
        }
        let offset = signs.border().unwrap_or(0);
        // This leaves their memory to the recheck.
        drop((self, signs, held));

        let mut graph = candidates.finish()?;
        if join.right.is_none() {
            graph.find_homes(job)?;
        }
        Recheck {
            job,
            join,
            sides,
            offset,
        }
        .run(graph, collectors)
    }
}

impl fmt::Display for Leaves {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "leaves in {} rounds", self.trees.len())?;
        if self.origin.is_empty() {
            return Ok(());
        }
        write!(f, " with margin {}", self.tolerance.margin)
    }
}
