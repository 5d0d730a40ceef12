//! Belady's eviction, by bytes: make room by dropping the bucket whose next use is farthest off.

use std::collections::BTreeSet;

use super::BucketId;
use crate::engine::job::Eviction;

/// A step of a schedule: `anchors` stay in the cache while `partners` stream past them.
#[derive(Clone, Debug)]
pub struct Block {
    pub anchors: Vec<BucketId>,
    /// In rising order, which is their order on disk.
    pub partners: Vec<BucketId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Evict(BucketId),
    Load(BucketId),
    Hit(BucketId),
}

const NEVER: u64 = u64::MAX;

/// A simulated cache. It tells the real one what to do.
pub struct Cache<'a> {
    sizes: &'a [usize],
    capacity: usize,
    policy: Eviction,
    used: usize,
    clock: u64,
    /// For each cached bucket, its key in `evictable`. A pinned bucket is not in that set.
    keys: Vec<Option<u64>>,
    /// The last goes first.
    evictable: BTreeSet<(u64, BucketId)>,
}

impl<'a> Cache<'a> {
    pub fn new(sizes: &'a [usize], capacity: usize, policy: Eviction) -> Self {
        Self {
            sizes,
            capacity,
            policy,
            used: 0,
            clock: 0,
            keys: vec![None; sizes.len()],
            evictable: BTreeSet::new(),
        }
    }

    /// The moves for each block: one load or hit for each anchor and then each partner, with the
    /// evictions before it. Anchors stay until their block ends. The future is known only as far
    /// as `blocks` goes; if they are the `last`, a bucket is dropped as soon as it is done with.
    pub fn plan(&mut self, blocks: &[Block], last: bool) -> Vec<Vec<Move>> {
        let accesses = || {
            blocks
                .iter()
                .flat_map(|block| block.anchors.iter().chain(&block.partners))
        };
        let mut upcoming = vec![NEVER; self.sizes.len()];
        let mut next_uses: Vec<u64> = Vec::with_capacity(accesses().count());
        for (&bucket, time) in accesses().rev().zip((0..accesses().count() as u64).rev()) {
            next_uses.push(std::mem::replace(&mut upcoming[bucket as usize], time));
        }
        if self.policy == Eviction::Belady {
            for (_, bucket) in std::mem::take(&mut self.evictable) {
                self.release(bucket, upcoming[bucket as usize]);
            }
        }

        let plan_block = |block: &Block| {
            let mut moves = Vec::with_capacity(block.anchors.len() + block.partners.len());
            block
                .anchors
                .iter()
                .for_each(|&anchor| self.pin(anchor, last, &mut moves));
            let after_anchors = next_uses.split_off(next_uses.len() - block.anchors.len());
            for &partner in &block.partners {
                self.pin(partner, last, &mut moves);
                self.release(partner, next_uses.pop().unwrap_or(NEVER));
            }
            block
                .anchors
                .iter()
                .zip(after_anchors.into_iter().rev())
                .for_each(|(&anchor, next_use)| self.release(anchor, next_use));
            moves
        };
        blocks.iter().map(plan_block).collect()
    }

    fn pin(&mut self, bucket: BucketId, last: bool, moves: &mut Vec<Move>) {
        if let Some(key) = self.keys[bucket as usize] {
            self.evictable.remove(&(key, bucket));
            return moves.push(Move::Hit(bucket));
        }
        self.used += self.sizes[bucket as usize];
        while let Some(&(key, victim)) = self.evictable.last()
            && (self.used > self.capacity || (last && key == NEVER))
        {
            self.evictable.pop_last();
            self.keys[victim as usize] = None;
            self.used -= self.sizes[victim as usize];
            moves.push(Move::Evict(victim));
        }
        moves.push(Move::Load(bucket));
    }

    fn release(&mut self, bucket: BucketId, next_use: u64) {
        self.clock += 1;
        let key = if self.policy == Eviction::Belady {
            next_use
        } else {
            NEVER - self.clock
        };
        self.keys[bucket as usize] = Some(key);
        self.evictable.insert((key, bucket));
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn belady_never_loads_more_than_lru() {
        let mut random = StdRng::seed_from_u64(5);
        let mut saved = 0;
        for _ in 0..100 {
            let blocks: Vec<Block> = (0..200)
                .map(|_| Block {
                    anchors: Vec::new(),
                    partners: vec![random.random_range(0..20)],
                })
                .collect();
            let capacity = random.random_range(1..15);
            let loads = |policy| {
                Cache::new(&[1; 20], capacity, policy)
                    .plan(&blocks, true)
                    .concat()
                    .iter()
                    .filter(|step| matches!(step, Move::Load(_)))
                    .count()
            };
            saved += loads(Eviction::Lru)
                .checked_sub(loads(Eviction::Belady))
                .unwrap();
        }
        assert!(saved > 0);
    }
}
