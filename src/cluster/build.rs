//! A write to a store on a cluster: the client trains and commits, and tasks do the steps between.

use std::sync::Arc;

use super::client::{Cluster, Volume};
use super::part::SharedSource;
use super::work::Work;
use crate::engine::parts::WriteStep;
use crate::engine::{self, StoreTarget};
use crate::sql::operator::{Execution, PlannedSource, Task};
use crate::sql::stores::run_write;

pub struct ClusterWrite {
    pub cluster: Arc<Cluster>,
    pub target: Arc<StoreTarget>,
    pub source: SharedSource,
}

impl Task for ClusterWrite {
    fn name(&self) -> &'static str {
        self.target.name()
    }

    fn subject(&self) -> &'static str {
        self.target.subject()
    }

    fn details(&self, inputs: &[PlannedSource]) -> Vec<String> {
        self.target.details(inputs).into_iter().chain([self.cluster.detail()]).collect()
    }

    fn run(&self, execution: &Execution, inputs: &[PlannedSource]) -> engine::Result<()> {
        let count = self.cluster.task_count(execution, 1)?;
        let tasks = |step: WriteStep| match step.reads_source() {
            true => self
                .source
                .parts(count, step.reads_only_vectors())
                .map(|part| Work::Write(step.clone(), Some(part)))
                .collect(),
            false => vec![Work::Write(step, None)],
        };
        run_write(&self.target, execution, |write| {
            write.write_in_parts(&execution.job, inputs[0].input(execution), &|steps, each| {
                let work = steps.into_iter().flat_map(tasks).map(|work| (1.0, work));
                self.cluster.run(execution, work.collect(), Volume::Small, each)
            })
        })
    }
}
