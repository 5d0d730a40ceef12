//! Lets only one row of a pair report it, in a self-join whose rows probe in different processes.
//!
//! The later row always does. The earlier one does only if the later would not have looked in its cell.

use crate::engine::execute::{Bucket, Collector, Pairs};
use crate::engine::job::Result;
use crate::engine::partition::{Prober, Probing};

pub(super) struct Once<'a, C> {
    prober: &'a Prober,
    gap: f32,
    inner: C,
    scratch: Probing,
    kept: Pairs,
}

impl<'a, C> Once<'a, C> {
    pub fn new(prober: &'a Prober, gap: f32, inner: C) -> Self {
        Self {
            prober,
            gap,
            inner,
            scratch: prober.scratch(2),
            kept: Pairs::default(),
        }
    }
}

impl<C: Collector> Collector for Once<'_, C> {
    /// The left rows have found the right ones.
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        let Self {
            prober,
            gap,
            inner,
            scratch,
            kept,
        } = self;
        let reports = |(&finder, &found): (&u32, &u32)| {
            let finder = finder as usize;
            let found = found as usize;
            if left.chunk.rowids[finder] > right.chunk.rowids[found] {
                return true;
            }
            scratch.tables.clear();
            let located =
                Vec::from_iter(prober.locate(scratch, &[left.row(finder).0, right.row(found).0]));
            let home = located[0].home;
            let mut looks_back = false;
            located[1].each_probe(*gap, |cell, _, _| looks_back |= cell == home);
            // Within a cell only one of the two looks at the other.
            home == located[1].home || !looks_back
        };
        kept.clone_from(pairs);
        kept.retain(pairs.left.iter().zip(&pairs.right).map(reports));
        inner.collect(left, right, kept)
    }

    fn finish(&mut self) -> Result<()> {
        self.inner.finish()
    }
}
