//! A join within groups.

use super::Keys;
use super::by_group::ByGroup;
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::sketched::UNCALIBRATED_ROWS;
use crate::engine::execute::{Bucket, Collector, Join, Pairs, Side};
use crate::engine::job::{Job, Result};
use crate::engine::orchestrate::Recall;

/// A side with this many times the other's rows is not worth rewriting.
const LOPSIDED: u64 = 16;

/// Does a join that has no keys.
type Run<'a> = &'a (dyn Fn(&Job, &Join, Collectors) -> Result<()> + Sync);

pub fn join(job: &Job, join: &Join, collector: Collectors, run: Run) -> Result<()> {
    if let Some(right) = join.right.filter(|right| can_ignore_groups(join, right)) {
        let keys = &Keys::new(join.left, right)?;
        let sides = [join.left, right];
        let [left, right] = sides.map(|side| side.unscoped(job));
        let filter = || {
            Box::new(SameGroup {
                keys,
                sides,
                inner: collector(),
                kept: Pairs::default(),
            }) as _
        };
        return run(job, &join.of(&left, Some(&right)), &filter);
    }
    let groups = ByGroup::new(job, join)?;
    groups.join_small(collector)?;
    groups.each_large(&|job, left, right| run(job, &join.of(left, right), collector))
}

/// Whether to join across groups and drop what differs. That keeps the promise only if no sample is relied on.
fn can_ignore_groups(join: &Join, right: &Side) -> bool {
    let few = join.left.rows().min(right.rows());
    let many = join.left.rows().max(right.rows());
    join.goal.ranking.is_none()
        && few * LOPSIDED <= many
        && (few <= UNCALIBRATED_ROWS
            || (join.goal.recall == Recall::EXACT && few * LOPSIDED.pow(2) <= many))
}

struct SameGroup<'a, C> {
    keys: &'a Keys,
    sides: [&'a Side<'a>; 2],
    inner: C,
    kept: Pairs,
}

impl<C: Collector> Collector for SameGroup<'_, C> {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        let ours = self.keys.of_rows(self.sides[0], &left.chunk, &pairs.left)?;
        let theirs = self
            .keys
            .of_rows(self.sides[1], &right.chunk, &pairs.right)?;
        self.kept.clone_from(pairs);
        self.kept.retain(
            ours.iter()
                .zip(&theirs)
                .map(|(ours, theirs)| ours == theirs),
        );
        self.inner.collect(left, right, &self.kept)
    }

    fn finish(&mut self) -> Result<()> {
        self.inner.finish()
    }
}
