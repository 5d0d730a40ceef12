//! Has the shares of one round of a join performed.

use arrow::array::RecordBatch;
use serde::de::DeserializeOwned;

use super::step::{Call, Share, Step};
use crate::engine::execute::Workers;
use crate::engine::job::{Emits, Error, Result, encode, gather};

pub(super) type Each<'a> = &'a mut dyn FnMut(RecordBatch) -> Result<()>;

pub(super) struct Rounds<'a> {
    pub workers: &'a dyn Workers,
    pub call: Call,
}

impl Rounds<'_> {
    pub fn run(&self, mut shares: Vec<Share>, emits: Emits, each: Each) -> Result<()> {
        // The small ones fill the gaps at the end.
        shares.sort_by(|a, b| b.0.total_cmp(&a.0));
        let step = |(cost, task)| {
            let call = self.call.clone();
            Ok((cost, encode(&Step { call, task })?))
        };
        let steps = shares.into_iter().map(step).collect::<Result<_>>()?;
        self.workers.run(steps, emits, each)
    }

    /// The replies of all `shares`, in any order.
    pub fn ask<T: DeserializeOwned>(&self, shares: Vec<Share>) -> Result<Vec<T>> {
        gather(|each| self.run(shares, Emits::Messages, each))
    }

    /// The reply of a share that has rows on each side.
    pub fn ask_one<T: DeserializeOwned>(&self, share: Share) -> Result<T> {
        let reply = self.ask(vec![share])?.pop();
        reply.ok_or_else(|| Error::Internal("a step has no reply".into()))
    }

    /// The replies of `shares` that each give their number first, in the order of those.
    pub fn ask_in_order<T: DeserializeOwned>(&self, shares: Vec<Share>) -> Result<Vec<T>> {
        let mut replies: Vec<(usize, T)> = self.ask(shares)?;
        replies.sort_by_key(|&(number, _)| number);
        Ok(replies.into_iter().map(|(_, reply)| reply).collect())
    }
}
