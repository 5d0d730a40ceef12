//! A join on a cluster: the client plans and divides it, and each task joins one share.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use serde::{Deserialize, Serialize};

use super::client::{Cluster, Volume};
use super::fragment::Fragment;
use super::message::{StoreAddress, Work};
use crate::execute::{Orientation, Output, OutputColumn, Share};
use crate::job::{self, Phase};
use crate::sql::operator::{Input, PairTask, Run, Task};

/// Costs are only predicted, so an executor that is done early should find more to do.
const TASKS_PER_EXECUTOR: usize = 4;

pub struct ClusterJoin {
    pub cluster: Arc<Cluster>,
    pub pairs: Arc<PairTask>,
    /// What the executors do with the pairs before they send them.
    pub above: Fragment,
    pub above_names: Vec<String>,
    pub volume: Volume,
}

impl Task for ClusterJoin {
    fn name(&self) -> &'static str {
        self.pairs.name()
    }

    fn subject(&self) -> &'static str {
        self.pairs.subject()
    }

    fn details(&self, inputs: &[Input]) -> Vec<String> {
        let then = (!self.above_names.is_empty()).then(|| format!("then=[{}]", self.above_names.join(", ")));
        self.pairs.details(inputs).into_iter().chain([self.cluster.detail()]).chain(then).collect()
    }

    fn run(&self, run: &Run, inputs: &[Input]) -> job::Result<()> {
        let PairTask { sides, orientation, columns, .. } = self.pairs.as_ref();
        let count = self.cluster.task_count(run, TASKS_PER_EXECUTOR)?;
        let mut shares = self.pairs.with_join(run, inputs, |join| join.divide(&run.job, count))?;
        // The small ones fill the gaps at the end.
        shares.sort_by(|a, b| b.cost.total_cmp(&a.cost));
        let stores = inputs.iter().filter_map(Input::store).map(StoreAddress::of).collect::<job::Result<Vec<_>>>()?;
        let sides = [0, sides.len() - 1].map(|at| (sides[at].input, sides[at].stored.clone()));
        let work = |share: Share| {
            let (stores, sides, columns, above) = (stores.clone(), sides.clone(), columns.clone(), self.above.clone());
            (share.cost, Work::Join(JoinWork { stores, sides, share, orientation: *orientation, columns, above }))
        };

        run.job.stats.begin(Phase::Join, 0);
        self.cluster.run(run, shares.into_iter().map(work).collect(), self.volume, &mut |batch| {
            let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            run.emit(RecordBatch::try_new_with_options(Arc::clone(&run.schema), batch.columns().to_vec(), &rows)?)
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct JoinWork {
    stores: Vec<StoreAddress>,
    /// For the left and the right side: the number of its store, and the attributes to load.
    sides: [(usize, Vec<usize>); 2],
    share: Share,
    orientation: Orientation,
    columns: Vec<OutputColumn>,
    pub above: Fragment,
}

impl JoinWork {
    pub fn run(&self, run: &Run) -> job::Result<()> {
        let (job, emit) = (&run.job, |batch| run.emit(batch));
        let stores = self.stores.iter().map(|store| store.open()?.load(job)).collect::<job::Result<Vec<_>>>()?;
        let sources = self.sides.each_ref().map(|(store, columns)| (&stores[*store], columns.as_slice()));
        self.share.run(job, sources, || Output::new(job, &run.schema, &self.columns, self.orientation, &emit))
    }
}
