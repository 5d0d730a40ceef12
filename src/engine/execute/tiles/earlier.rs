//! The buckets that this process has loaded in earlier steps of a join. They stay for as long as all of them fit.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use crate::engine::execute::kept::{Kept, RowsKey};
use crate::engine::execute::{Bucket, Join};
use crate::engine::job::{Held, Job};
use crate::engine::orchestrate::BucketId;

/// A bucket that is, or will be, decoded. `None` if that failed.
pub(super) type Slot = Arc<OnceLock<Option<Bucket>>>;

/// Each with its size. The key says whether it is of the right side, which may load other columns.
type Slots = HashMap<(bool, RowsKey), (Slot, usize)>;

pub(super) struct Earlier<'a> {
    kept: &'a Kept,
    all: Slots,
    /// For each bucket of this step. Those that are empty have yet to be read.
    pub own: Vec<Slot>,
    _held: Option<Held>,
}

impl<'a> Earlier<'a> {
    /// For a step whose buckets have these `sizes`, in a `cache` of so many bytes. `None` if it is to keep nothing.
    pub fn of(job: &Job, join: &Join<'a>, sizes: &[usize], cache: usize) -> Option<Self> {
        let kept = join.left.kept?;
        let (mut all, mut held) = match kept.take::<Slots>(job) {
            Some((all, held)) => (all, Some(held)),
            None => (Slots::new(), None),
        };
        let own_bytes: usize = sizes.iter().sum();
        if own_bytes > cache {
            return None;
        }
        let key = |bucket: usize| {
            let (side, number) = join.locate(bucket as BucketId);
            let is_right = !std::ptr::eq(side, join.left);
            (is_right, RowsKey::of(side.pieces(number)))
        };
        let keys = Vec::from_iter((0..sizes.len()).map(key));
        let new = keys
            .iter()
            .zip(sizes)
            .filter(|(key, _)| !all.contains_key(key));
        if bytes(&all) + new.map(|(_, size)| size).sum::<usize>() > cache {
            all.clear();
            held = None;
        }
        let slot = |(key, &size)| {
            let (slot, _) = all.entry(key).or_insert((Slot::default(), size));
            Arc::clone(slot)
        };
        let own = keys.into_iter().zip(sizes).map(slot).collect();
        Some(Self {
            kept,
            all,
            own,
            _held: held,
        })
    }

    /// Call it only once the step has succeeded.
    pub fn keep(mut self) {
        self.all.retain(|_, (slot, _)| slot.get().is_some());
        let bytes = bytes(&self.all);
        self.kept.put(self.all, bytes);
    }
}

fn bytes(slots: &Slots) -> usize {
    slots.values().map(|(_, size)| size).sum()
}
