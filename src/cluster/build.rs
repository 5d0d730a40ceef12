//! A write to a store on a cluster: tasks do all steps but the commit.

use std::sync::Arc;

use super::client::Cluster;
use super::part::SharedSource;
use super::places::Need;
use super::rounds::Rounds;
use super::stay::warn_of_staying;
use crate::engine::parts::Place;
use crate::engine::{self, StoreTarget};
use crate::sql::operator::{Execution, PlannedSource, Task};
use crate::sql::stores::run_write;

pub struct ClusterWrite {
    pub cluster: Arc<Cluster>,
    pub target: Arc<StoreTarget>,
    /// Or why the executors cannot read it.
    pub source: Result<SharedSource, String>,
}

impl Task for ClusterWrite {
    fn name(&self) -> &'static str {
        self.target.name()
    }

    fn subject(&self) -> &'static str {
        self.target.subject()
    }

    fn details(&self, inputs: &[PlannedSource]) -> Vec<String> {
        self.target
            .details(inputs)
            .into_iter()
            .chain(self.source.is_ok().then(|| self.cluster.detail()))
            .collect()
    }

    fn run(&self, execution: &Execution, inputs: &[PlannedSource]) -> engine::Result<()> {
        let job = &execution.job;
        let input = inputs[0].input(execution)?;
        run_write(&self.target, execution, |write| {
            let reason = match &self.source {
                Ok(files) => {
                    let rounds = Rounds::begin(&self.cluster, execution)?;
                    match rounds.unreachable(
                        &[
                            files.leaf.needs(),
                            vec![Need::Place(Place::of(&write.location()))],
                        ]
                        .concat(),
                    )? {
                        None => {
                            return rounds.with_input(input.source, files, |shared| {
                                shared.write(job, write, input)
                            });
                        }
                        Some(reason) => reason,
                    }
                }
                Err(reason) => reason.clone(),
            };
            write
                .write(job, input)
                .inspect(|&rows| warn_of_staying(execution, self.subject(), rows, &reason))
        })
    }
}
