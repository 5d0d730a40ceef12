//! The threshold join within groups.

use super::{ByGroup, Keys, Members};
use crate::engine::execute::edge::Collectors;
use crate::engine::execute::sketched::UNCALIBRATED_ROWS;
use crate::engine::execute::{Bucket, Collector, Join, Pairs, Side};
use crate::engine::job::{Job, Result};
use crate::engine::orchestrate::Recall;
use crate::engine::partition::CellCount;

/// A side with this many times the other's rows is not worth rewriting.
const LOPSIDED: u64 = 16;

/// `run` does a join that has no keys.
pub fn join(
    job: &Job,
    join: &Join,
    collector: Collectors,
    run: &dyn Fn(&Join, Collectors) -> Result<()>,
) -> Result<()> {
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
        return run(
            &Join {
                left: &left,
                right: Some(&right),
                ..*join
            },
            &filter,
        );
    }
    let groups = ByGroup::new(job, join.space, join.left, join.right)?;
    let measure = |left: Members, right: Members, pairs: &mut Pairs| {
        for (at, &row) in left.rows.iter().enumerate() {
            let first = pairs.len();
            let own = left.bucket.row(row as usize);
            for &other in &right.rows[if join.right.is_none() { at + 1 } else { 0 }..] {
                pairs.push(
                    row,
                    other,
                    join.space.distance(own, right.bucket.row(other as usize)),
                );
            }
            pairs.keep_within(first, join.threshold);
        }
        Ok(())
    };
    groups.each_small(&measure, collector)?;
    groups.each_large(CellCount::Automatic, &|left, right| {
        run(
            &Join {
                left,
                right,
                ..*join
            },
            collector,
        )
    })
}

/// Whether to join across groups and drop what differs. That keeps the promise only if no sample is relied on.
fn can_ignore_groups(join: &Join, right: &Side) -> bool {
    let few = join.left.rows().min(right.rows());
    let many = join.left.rows().max(right.rows());
    few * LOPSIDED <= many
        && (few <= UNCALIBRATED_ROWS
            || (join.recall == Recall::EXACT && few * LOPSIDED.pow(2) <= many))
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
