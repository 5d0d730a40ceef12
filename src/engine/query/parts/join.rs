//! A share of a join of stores.

use serde::{Deserialize, Serialize};

use super::address::StoreAddress;
use crate::engine::execute::{JoinSide, Share};
use crate::engine::job::{Job, Result};
use crate::engine::query::pairs::Projection;
use crate::engine::query::{PairQuery, Sink, Table};

#[derive(Serialize, Deserialize)]
pub struct PairShare {
    stores: Vec<StoreAddress>,
    projection: Projection,
    share: Share,
}

impl PairQuery {
    /// Plans a join of stores, and divides the rest of the work into at most `count` shares.
    pub fn divide(&self, job: &Job, tables: &[Table], count: usize) -> Result<Vec<PairShare>> {
        let stores = tables.iter().filter_map(|table| table.source.store()).map(StoreAddress::of);
        let stores = stores.collect::<Result<Vec<_>>>()?;
        self.with_join(job, tables, |join, projection| {
            let whole = |share| PairShare { stores: stores.clone(), projection: projection.clone(), share };
            Ok(join.divide(job, count)?.into_iter().map(whole).collect())
        })
    }
}

impl PairShare {
    /// As predicted, in no particular unit.
    pub fn cost(&self) -> f64 {
        self.share.cost
    }

    pub fn run(&self, job: &Job, sink: Sink) -> Result<()> {
        let stores = self.stores.iter().map(|store| store.open()?.load(job)).collect::<Result<Vec<_>>>()?;
        let sources = JoinSide::BOTH.map(|side| (side.of(&stores), side.of(&self.projection.attributes).as_slice()));
        self.share.run(job, sources, || self.projection.collector(job, sink))
    }
}
