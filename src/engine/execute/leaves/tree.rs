//! The leaders of one round. They are made from a sample, and then any row finds its leaves by its own signs alone.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::router::{Leaders, Router, routed};
use super::signs::Records;
use crate::engine::job::{Groups, Job, Result, mix};
use crate::engine::kernel::{Kernel, TILE_LANES};

/// A row joins this many groups, and this many parts of each group. Deeper splits give it to one part.
pub(super) const FANS: [usize; 2] = [3, 3];
/// A split aims at leaves of this many rows, in a join of up to so many.
const LEAF_ROWS: usize = 240;
const USUAL_ROWS: f64 = 1e6;
/// A tree takes at most this share of the memory that earlier trees have left, as a divisor. So another always fits.
const TREE_SHARE: usize = 4;
/// Up to this many times those rows are not split again.
const LARGEST_LEAF: f64 = 3.2;
/// What a leader takes beside its signs.
const LEADER_BYTES: usize = 10;
pub(super) const MOST_GROUPS: usize = 1024;
const MOST_PARTS: usize = 512;
/// Rows that are still together at this depth are too alike to be told apart.
const MOST_DEPTH: usize = 5;
/// The times that the leaders of groups, and those of their parts, are improved by a vote of their rows.
const VOTES: [usize; 2] = [3, 1];
const VOTERS_PER_LEADER: usize = 24;
const ROWS_AT_A_TIME: usize = 256;
/// The handicap of a crowded group's leader is raised by this much, up to so many times.
const RAISE: u16 = 2;
const MOST_RAISES: usize = 16;

/// Gives so many of the nearest leaders of each of some sampled rows.
type Route<'a> = &'a mut dyn FnMut(&Leaders, usize, &[u32]) -> Result<Vec<u16>>;

/// The split of all rows into groups, or that of a group or a part into smaller parts.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Split {
    pub leaders: Leaders,
    /// For each leader, unless its rows are a leaf.
    below: Vec<Option<Box<Split>>>,
}

/// What a round will do for all rows, as the sample predicts it.
#[derive(Clone, Copy, Default)]
pub(super) struct Work {
    /// The times that a row joins a group or a part.
    pub memberships: f64,
    /// The times that a row is compared with a leader.
    pub leader_pairs: f64,
    /// The pairs of rows in all leaves, whatever their sides.
    pub leaf_pairs: f64,
    pub largest_group: usize,
}

/// Sampled rows, each of which stands for `stride` rows.
#[derive(Clone, Copy)]
pub(super) struct Sample<'a> {
    pub records: Records<'a>,
    pub stride: usize,
    /// The size that leaves aim at.
    pub leaf_rows: usize,
    /// A group of more rows is *crowded*, and would not fit in memory.
    pub group_rows: usize,
}

/// The size of the next tree's leaves for so many `rows`, if so many `bytes` are left for trees.
///
/// Larger leaves need fewer leaders. A row's routing costs the square root of the number of leaves, and its comparisons
/// cost their size. The sum is least if that size grows with the cube root of the rows.
pub(super) fn leaf_rows_for(rows: usize, record_bytes: usize, bytes: usize) -> usize {
    let memberships = rows * FANS[0] * FANS[1];
    let leaders = bytes / TREE_SHARE / (record_bytes + LEADER_BYTES);
    let growth = libm::cbrt(rows as f64 / USUAL_ROWS).max(1.0);
    let cheapest = (LEAF_ROWS as f64 * growth).round() as usize;
    cheapest.max(memberships / leaders.max(1))
}

impl Split {
    /// The tree of a round.
    pub fn grow(job: &Job, kernel: Kernel, sample: Sample, round: usize) -> Result<(Self, Work)> {
        let mut members = Vec::from_iter(0..sample.records.len());
        members.sort_by_cached_key(|&at| job.hash(mix(round as u64) ^ u64::from(at)));
        // As many leaders here as a row meets in all its groups make the least work.
        let rows = members.len() * sample.stride;
        let count = FANS[0] * (rows * FANS[1] / sample.leaf_rows).isqrt();
        let count = count.next_multiple_of(TILE_LANES).min(MOST_GROUPS);

        let mut work = Work::default();
        let on_all_threads = &mut |leaders: &Leaders, fan: usize, rows: &[u32]| {
            let shares = Vec::from_iter(rows.chunks(ROWS_AT_A_TIME));
            let route = |router: &mut Router, at: usize| {
                Ok(sample.records.route(router, leaders, fan, shares[at]))
            };
            Ok(job
                .map_with(shares.len(), || Router::new(kernel), route)?
                .concat())
        };
        let (mut root, groups) =
            sample.split(kernel, on_all_threads, &members, count, 0, &mut work)?;
        let groups = sample.thin(on_all_threads, &mut root, &members, groups)?;
        let grow = |router: &mut Router, at: usize| {
            let mut work = Work {
                largest_group: groups.get(at).len() * sample.stride,
                ..Work::default()
            };
            Ok((sample.grow(router, groups.get(at), 1, &mut work)?, work))
        };
        let grown = job.map_with(root.below.len(), || Router::new(kernel), grow)?;
        for (place, (split, more)) in root.below.iter_mut().zip(grown) {
            *place = split;
            work.add(more);
        }
        Ok((root, work))
    }

    /// The memory of this split and of all below it.
    pub fn bytes(&self) -> usize {
        let below = self.below.iter().flatten().map(|split| split.bytes());
        let own = size_of_val(&self.leaders.signs[..]) + LEADER_BYTES * self.leaders.len() + 128;
        own + below.sum::<usize>()
    }

    /// The same tree, with nothing below the leaders of any other `groups`.
    pub fn only(&self, groups: Range<usize>) -> Self {
        let mut below = vec![None; self.below.len()];
        below[groups.clone()].clone_from_slice(&self.below[groups]);
        Self {
            leaders: self.leaders.clone(),
            below,
        }
    }

    /// The leaders that a row joins, if this split lies at that `depth`.
    pub fn fan(&self, depth: usize) -> usize {
        FANS.get(depth)
            .map_or(1, |&fan| fan.min(self.leaders.len()))
    }

    /// The `members` of each leader. They keep their order.
    pub fn divide(
        &self,
        router: &mut Router,
        records: Records,
        members: &[u32],
        depth: usize,
    ) -> Groups<u32> {
        let fan = self.fan(depth);
        self.by_leader(
            &records.route(router, &self.leaders, fan, members),
            members,
            depth,
        )
    }

    /// The same, given the `nearest` leaders of each member.
    fn by_leader(&self, nearest: &[u16], members: &[u32], depth: usize) -> Groups<u32> {
        let joins = nearest.chunks_exact(self.fan(depth)).zip(members);
        let keyed = joins.flat_map(|(leaders, &member)| {
            leaders.iter().map(move |&leader| (leader.into(), member))
        });
        Groups::new(self.leaders.len(), keyed)
    }

    /// Calls `each` with every leaf that the `members` of one of this split's leaders make. This split lies at `depth`.
    /// A leaf may be empty.
    pub fn each_leaf(
        &self,
        router: &mut Router,
        records: Records,
        (leader, members): (usize, &[u32]),
        depth: usize,
        each: &mut dyn FnMut(&[u32]),
    ) {
        let Some(split) = self.below[leader].as_ref().filter(|_| members.len() > 1) else {
            return each(members);
        };
        for part in split.divide(router, records, members, depth + 1).iter() {
            split.each_leaf(router, records, part, depth + 1, each);
        }
    }
}

impl Records<'_> {
    /// As [`Router::nearest`], of these `rows`.
    fn route(self, router: &mut Router, leaders: &Leaders, fan: usize, rows: &[u32]) -> Vec<u16> {
        router.nearest(leaders, fan, rows.iter().map(|&at| self.get(at)))
    }
}

impl Work {
    fn add(&mut self, other: Self) {
        self.memberships += other.memberships;
        self.leader_pairs += other.leader_pairs;
        self.leaf_pairs += other.leaf_pairs;
        self.largest_group = self.largest_group.max(other.largest_group);
    }
}

impl Sample<'_> {
    /// The splits of some `members`, which come in random order. `None` if they are a leaf.
    fn grow(
        self,
        router: &mut Router,
        members: &[u32],
        depth: usize,
        work: &mut Work,
    ) -> Result<Option<Box<Split>>> {
        let rows = members.len() * self.stride;
        if rows as f64 <= LARGEST_LEAF * self.leaf_rows as f64 || depth >= MOST_DEPTH {
            work.leaf_pairs += (rows * rows.saturating_sub(self.stride)) as f64 / 2.0;
            return Ok(None);
        }
        let fan = FANS.get(depth).copied().unwrap_or(1);
        let count = (rows * fan).div_ceil(self.leaf_rows).min(MOST_PARTS);
        let kernel = router.kernel;
        let route = &mut |leaders: &Leaders, fan: usize, rows: &[u32]| {
            Ok(self.records.route(router, leaders, fan, rows))
        };
        let (mut split, parts) = self.split(kernel, route, members, count, depth, work)?;
        for (leader, part) in parts.iter() {
            // No leader splits a clump of copies.
            let depth = if part.len() > members.len() * 9 / 10 {
                MOST_DEPTH
            } else {
                depth + 1
            };
            split.below[leader] = self.grow(router, part, depth, work)?;
        }
        Ok(Some(Box::new(split)))
    }

    /// A split by at most `count` leaders, with nothing below it yet, and the members of each.
    fn split(
        self,
        kernel: Kernel,
        route: Route,
        members: &[u32],
        count: usize,
        depth: usize,
        work: &mut Work,
    ) -> Result<(Split, Groups<u32>)> {
        let voters = &members[..members.len().min(VOTERS_PER_LEADER * count)];
        let all = Tally::of(kernel, self.records, voters);
        let mut leaders = all.elect(kernel, self.records, voters.chunks(1).take(count));
        for _ in 0..VOTES.get(depth).copied().unwrap_or(0) {
            let nearest = route(&leaders, 1, voters)?;
            let keyed = nearest
                .iter()
                .map(|&leader| leader.into())
                .zip(voters.iter().copied());
            let parties = Groups::new(leaders.len(), keyed);
            let parties = parties
                .iter()
                .map(|(_, party)| party)
                .filter(|party| !party.is_empty());
            leaders = all.elect(kernel, self.records, parties);
        }
        let split = Split {
            below: vec![None; leaders.len()],
            leaders,
        };
        let rows = (members.len() * self.stride) as f64;
        work.memberships += rows * split.fan(depth) as f64;
        work.leader_pairs += rows * split.leaders.len().next_multiple_of(TILE_LANES) as f64;
        let nearest = route(&split.leaders, split.fan(depth), members)?;
        let parts = split.by_leader(&nearest, members, depth);
        Ok((split, parts))
    }

    /// Makes the leaders of crowded `groups` draw fewer of the `members`, and returns the new groups.
    /// A large clump of copies only moves on to another leader, so a group may stay crowded.
    fn thin(
        self,
        route: Route,
        root: &mut Split,
        members: &[u32],
        mut groups: Groups<u32>,
    ) -> Result<Groups<u32>> {
        for _ in 0..MOST_RAISES {
            let is_crowded =
                |&leader: &usize| groups.get(leader).len() * self.stride > self.group_rows;
            let crowded = Vec::from_iter((0..root.leaders.len()).filter(is_crowded));
            if crowded.is_empty() {
                break;
            }
            for leader in crowded {
                root.leaders.handicaps[leader] += RAISE;
            }
            let nearest = route(&root.leaders, root.fan(0), members)?;
            groups = root.by_leader(&nearest, members, 0);
        }
        Ok(groups)
    }
}

/// For each sign, how many of some rows have it set.
struct Tally {
    ones: Vec<[u32; 32]>,
    rows: u32,
}

impl Tally {
    fn of(kernel: Kernel, records: Records, members: &[u32]) -> Self {
        let mut ones = vec![[0_u32; 32]; 2 * routed(records.get(0)).len()];
        kernel.vectorised(
            #[inline(always)]
            || {
                for &member in members {
                    let halves: &[u32] = bytemuck::cast_slice(routed(records.get(member)));
                    for (ones, half) in ones.iter_mut().zip(halves) {
                        for (bit, ones) in ones.iter_mut().enumerate() {
                            *ones += half >> bit & 1;
                        }
                    }
                }
            },
        );
        Self {
            ones,
            rows: members.len() as u32,
        }
    }

    /// A leader for each party of these rows. It has a one where its party has more ones than all rows do.
    /// Its handicap makes up for its mean distance from all rows.
    fn elect<'a>(
        &self,
        kernel: Kernel,
        records: Records,
        parties: impl Iterator<Item = &'a [u32]>,
    ) -> Leaders {
        let mut leaders = Leaders::default();
        let most_distance = 32 * self.ones.len() as u32;
        for party in parties {
            let own = Self::of(kernel, records, party);
            let mut halves = vec![0_u32; self.ones.len()];
            let mut distances = 0;
            kernel.vectorised(
                #[inline(always)]
                || {
                    for ((half, own_ones), all_ones) in
                        halves.iter_mut().zip(&own.ones).zip(&self.ones)
                    {
                        for bit in 0..32 {
                            let is_set = own_ones[bit] * self.rows > all_ones[bit] * own.rows;
                            *half |= u32::from(is_set) << bit;
                            distances += if is_set {
                                self.rows - all_ones[bit]
                            } else {
                                all_ones[bit]
                            };
                        }
                    }
                },
            );
            leaders.signs.extend(
                halves
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&two: &[u32; 2]| bytemuck::cast::<_, u64>(two)),
            );
            leaders
                .handicaps
                .push((most_distance - distances / self.rows) as u16);
        }
        leaders
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::kernel::STRETCH;

    #[test]
    fn a_leader_that_draws_too_many_rows_is_held_back_until_its_group_fits() {
        const ROWS: usize = 8000;
        let job = Job::for_test(16 << 20, 2);
        let kernel = Kernel::for_job(&job);
        let width = 1 + STRETCH;
        let words = Vec::from_iter((0..(ROWS * width) as u64).map(mix));
        let records = Records {
            words: &words,
            width,
        };
        let sample = Sample {
            records,
            stride: 1,
            leaf_rows: LEAF_ROWS,
            group_rows: ROWS / 5,
        };
        let (mut root, _) = Split::grow(&job, kernel, sample, 0).unwrap();
        root.leaders.handicaps[0] -= 16;

        let members = Vec::from_iter(0..records.len());
        let mut router = Router::new(kernel);
        let before = root.divide(&mut router, records, &members, 0);
        assert!(before.get(0).len() > sample.group_rows);
        let route = &mut |leaders: &Leaders, fan: usize, rows: &[u32]| {
            Ok(records.route(&mut router, leaders, fan, rows))
        };
        let after = sample.thin(route, &mut root, &members, before).unwrap();
        let sizes = Vec::from_iter(after.iter().map(|(_, group)| group.len()));
        assert!(sizes.iter().all(|&size| size <= sample.group_rows));
        assert_eq!(sizes.iter().sum::<usize>(), ROWS * FANS[0]);
    }

    #[test]
    fn leaves_grow_with_the_rows_and_when_their_trees_are_short_of_memory() {
        assert_eq!(leaf_rows_for(1_000_000, 90, 50_000_000), LEAF_ROWS);
        assert_eq!(leaf_rows_for(1_000_000, 90, 10_000_000), 360);
        assert_eq!(leaf_rows_for(8_000_000, 90, 400_000_000), 2 * LEAF_ROWS);
    }
}
