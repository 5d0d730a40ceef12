//! Runs the rounds, and then rechecks the candidates.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::limits::{Limits, Tolerance};
use super::memberships::Memberships;
use super::round::Round;
use super::signs::{Signs, border_of};
use super::tree::Split;
use crate::engine::execute::Join;
use crate::engine::execute::method::Method;
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::recheck::{Candidates, Graph, Hubs, Recheck};
use crate::engine::job::{Job, Path, Phase, Result};

/// The settings of a join by leaves. Whether they find a pair depends on its two rows alone.
#[derive(Clone, Serialize, Deserialize)]
pub struct Leaves {
    /// The point from which signs are taken.
    pub(super) origin: Vec<f32>,
    pub(super) tolerance: Tolerance,
    /// One for each round.
    pub(super) trees: Vec<Split>,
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
        let held = job.memory.hold(self.trees.iter().map(Split::bytes).sum());
        let signs = signs.map_or_else(|| Signs::of(job, join, &self.origin), Ok)?;
        let limits = Limits::new(&join.space, self.tolerance);
        let sides = join.smaller_first();
        let candidates = Candidates::new(job, sides[0].rows() as usize);
        job.begin(Phase::Join, join.rows() * self.trees.len() as u64);
        for tree in &self.trees {
            job.stats.buckets.raise_to(tree.leaders.len() as u64);
            let round = Round {
                job,
                space: &join.space,
                border: border_of(join),
                limits: &limits,
                tree,
            };
            let memberships = Memberships::find(job, join.space.kernel, &signs, tree)?;
            memberships.each_batch(|batch| round.compare(batch, &candidates))?;
        }
        // This leaves their memory to the recheck.
        drop((self, signs, held));
        recheck(job, join, candidates.finish()?, 0..usize::MAX, collectors)
    }
}

/// Decides the candidates in the `graph`. The later row of each is one of `own_rows`.
pub(super) fn recheck(
    job: &Job,
    join: &Join,
    mut graph: Graph,
    own_rows: Range<usize>,
    collectors: Collectors,
) -> Result<()> {
    let hubs = Hubs::take_from(job, join, &mut graph, own_rows)?;
    if join.right.is_none() {
        graph.find_homes(job)?;
    }
    let recheck = Recheck {
        job,
        join,
        sides: join.smaller_first(),
        offset: border_of(join).unwrap_or(0),
    };
    recheck.run(graph, hubs, collectors)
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
