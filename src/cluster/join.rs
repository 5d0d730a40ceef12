//! A join on a cluster: the client plans and divides it, and each task joins one share.

use std::sync::Arc;

use super::client::{Cluster, Volume};
use super::fragment::Fragment;
use super::work::Work;
use crate::engine::columns::batch_of;
use crate::engine::{self, Phase};
use crate::sql::join::PairTask;
use crate::sql::operator::{Execution, PlannedSource, Task};

/// Costs are only predicted, so an executor that is done early should find more to do.
const TASKS_PER_EXECUTOR: usize = 4;

pub struct ClusterJoin {
    pub cluster: Arc<Cluster>,
    pub task: Arc<PairTask>,
    /// What the executors do with the pairs before they send them.
    pub above: Fragment,
    pub above_names: Vec<String>,
    pub volume: Volume,
}

impl Task for ClusterJoin {
    fn subject(&self) -> &'static str {
        self.task.subject()
    }

    fn details(&self, inputs: &[PlannedSource]) -> Vec<String> {
        let then = (!self.above_names.is_empty()).then(|| format!("then=[{}]", self.above_names.join(", ")));
        self.task.details(inputs).into_iter().chain([self.cluster.detail()]).chain(then).collect()
    }

    fn run(&self, execution: &Execution, inputs: &[PlannedSource]) -> engine::Result<()> {
        let (job, count) = (&execution.job, self.cluster.task_count(execution, TASKS_PER_EXECUTOR)?);
        let mut shares = self.task.pairs.divide(job, &self.task.call.open(execution, inputs, false)?, count)?;
        // The small ones fill the gaps at the end.
        shares.sort_by(|a, b| b.cost().total_cmp(&a.cost()));
        let work = shares.into_iter().map(|share| (share.cost(), Work::Join(share, self.above.clone())));

        job.begin(Phase::Join, 0);
        self.cluster.run(execution, work.collect(), self.volume, &mut |batch| {
            execution.emit(batch_of(&execution.schema, batch.columns().to_vec(), batch.num_rows())?)
        })
    }
}
