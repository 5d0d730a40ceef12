//! Compares the rows of each leaf of one group.

use super::limits::Limits;
use super::router::Router;
use super::signs::Records;
use super::tree::{FANS, Split};
use crate::engine::execute::recheck::Writer;
use crate::engine::job::{Job, Result};
use crate::engine::kernel::{Kernel, Near, NibbleTile, RowPair};

const NO_LEAF: u32 = u32::MAX;

/// One thread's work on groups.
pub(super) struct Comparer<'a> {
    job: &'a Job,
    limits: &'a Limits,
    /// In a cross join, the number of the second side's first row.
    border: Option<u32>,
    pub writer: Writer<'a>,
    router: Router,
    tile: NibbleTile,
    pair: RowPair,
    found: Vec<Near>,
    /// For each row of the group, the limit for its head, and the leaves that it has been in.
    rows: Vec<(u16, [u32; FANS[1]])>,
}

impl<'a> Comparer<'a> {
    pub fn new(
        job: &'a Job,
        kernel: Kernel,
        limits: &'a Limits,
        border: Option<u32>,
        writer: Writer<'a>,
    ) -> Self {
        Self {
            job,
            limits,
            border,
            writer,
            router: Router::new(kernel),
            tile: NibbleTile::default(),
            pair: RowPair::default(),
            found: Vec::new(),
            rows: Vec::new(),
        }
    }

    /// Sets aside the candidates among the `records` of one of a tree's groups, each once.
    pub fn compare_group(&mut self, tree: &Split, group: usize, records: Records) -> Result<()> {
        let mut members = Vec::from_iter(0..records.len());
        if let Some(border) = self.border {
            members.sort_by_key(|&at| records.get(at).number() >= border);
        }
        let mut leaves = Vec::new();
        let keep = &mut |leaf: &[u32]| leaves.extend((leaf.len() > 1).then(|| leaf.to_vec()));
        tree.each_leaf(&mut self.router, records, (group, &members), 0, keep);

        self.rows.clear();
        self.rows.extend(
            records
                .iter()
                .map(|row| (self.limits.head(row), [NO_LEAF; FANS[1]])),
        );
        for (leaf, number) in leaves.iter().zip(0..) {
            let kernel = self.router.kernel;
            kernel.vectorised(
                #[inline(always)]
                || self.compare_leaf(records, leaf),
            )?;
            for &member in leaf {
                let (_, earlier) = &mut self.rows[member as usize];
                earlier.rotate_right(1);
                earlier[0] = number;
            }
        }
        Ok(())
    }

    /// In a self-join each row looks at those before it. In a cross join each of the first side looks at all of the second.
    #[inline(always)]
    fn compare_leaf(&mut self, records: Records, leaf: &[u32]) -> Result<()> {
        let (lookers, seen) = match self.border {
            Some(border) => {
                leaf.split_at(leaf.partition_point(|&at| records.get(at).number() < border))
            }
            None => (leaf, leaf),
        };
        if lookers.is_empty() || seen.is_empty() {
            return Ok(());
        }
        self.tile
            .fill(1, seen.iter().map(|&at| records.get(at).signs()));
        let mut compared = 0;
        for (two, place) in lookers.chunks(2).zip((0..).step_by(2)) {
            let own = [two[0], two[two.len() - 1]];
            let end = |of: usize| match self.border {
                _ if of >= two.len() => 0,
                Some(_) => seen.len(),
                None => place + of,
            };
            let ends = [end(0), end(1)];
            compared += ends[0] + ends[1];
            self.pair
                .fill(records.get(own[0]).head(), records.get(own[1]).head());
            let most = own.map(|at| self.rows[at as usize].0);
            self.found.clear();
            self.router
                .kernel
                .near_nibbles(&self.tile, &self.pair, most, ends, &mut self.found);
            for near in &self.found {
                let pair = [own[usize::from(near.of)], seen[near.place as usize]];
                let [(_, own_leaves), (other_limit, other_leaves)] =
                    pair.map(|at| self.rows[at as usize]);
                let mut have_met = false;
                for leaf in own_leaves {
                    have_met |= leaf != NO_LEAF && other_leaves.contains(&leaf);
                }
                let [x, y] = pair.map(|at| records.get(at));
                if near.distance <= other_limit && !have_met && self.limits.admit(x, y) {
                    self.writer.push(x.number(), y.number());
                }
            }
            self.writer.flush_if_full()?;
            self.job.check()?;
        }
        self.job.stats.distance_computations.add(compared as u64);
        Ok(())
    }
}
