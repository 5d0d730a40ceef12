//! What one task does on an executor.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use serde::{Deserialize, Serialize};

use super::answer::Answer;
use super::keeper::Keeper;
use super::part::SourcePart;
use super::places::{Need, objects_at};
use crate::engine::parts::{Kept, WriteStep, encode, message, message_schema};
use crate::engine::{self, Error};
use crate::sql::objects::without_secrets;
use crate::sql::operator::{Execution, OperatorExec, PlannedSource, Task};

#[derive(Serialize, Deserialize)]
pub enum Work {
    /// Its one message, if any, says what it cannot reach.
    Reach(Vec<Need>),
    /// Its message is the part's number and its rows.
    Count(usize, SourcePart),
    Join(Vec<u8>, Answer),
    Write(WriteStep, Option<SourcePart>),
}

pub struct Attempt {
    work: Work,
    keeper: Arc<Keeper>,
    has_io_failed: AtomicBool,
}

impl Attempt {
    pub fn at(work: Work, keeper: &Arc<Keeper>) -> Self {
        Self {
            work,
            keeper: Arc::clone(keeper),
            has_io_failed: AtomicBool::new(false),
        }
    }

    /// Whether it has failed for a reason that may pass.
    pub fn is_worth_another(&self) -> bool {
        self.has_io_failed.load(Relaxed)
    }

    pub fn plan(self: Arc<Self>, context: &TaskContext) -> Result<Arc<dyn ExecutionPlan>> {
        let partitions = context.session_config().target_partitions();
        let leaf = |schema| {
            Ok(Arc::new(OperatorExec::new(
                schema,
                partitions,
                Vec::new(),
                Arc::clone(&self) as _,
            )) as _)
        };
        match &self.work {
            Work::Join(_, answer) => answer.above.over(context, leaf),
            _ => leaf(message_schema()),
        }
    }

    fn perform(&self, execution: &Execution) -> engine::Result<()> {
        let job = &execution.job;
        let runtime = execution.context.runtime_env();
        let resolver = &|url: &str| objects_at(&runtime, url);
        let reply = |bytes| execution.emit(message(bytes)?);
        let mut kept = self.keeper.take();
        if !matches!(self.work, Work::Join(..)) {
            // Other work needs the memory.
            kept = Kept::default();
        }
        match &self.work {
            Work::Reach(needs) => match needs.iter().try_for_each(|need| need.check(resolver)) {
                Ok(()) => Ok(()),
                Err(error) => reply(encode(&without_secrets(&error.to_string()))?),
            },
            Work::Count(number, part) => {
                let plan = part.plan(&execution.context)?;
                let batches = execution
                    .partitions(&plan, 0)
                    .into_iter()
                    .flat_map(|(_, batches)| batches);
                reply(encode(&(
                    number,
                    batches
                        .map(|batch| Ok(batch?.num_rows()))
                        .sum::<engine::Result<usize>>()?,
                ))?)
            }
            Work::Join(step, answer) => {
                answer.perform(execution, step, resolver, &mut kept)?;
                self.keeper.put(kept);
                Ok(())
            }
            Work::Write(step, None) => {
                execution.with_sink(|sink| step.perform(job, resolver, Vec::new(), sink))
            }
            Work::Write(step, Some(part)) => {
                let plan = part.plan(&execution.context)?;
                execution.with_sink(|sink| {
                    step.perform(job, resolver, execution.partitions(&plan, part.first), sink)
                })
            }
        }
    }
}

impl Task for Attempt {
    fn name(&self) -> &'static str {
        "VectorShareExec"
    }

    fn subject(&self) -> &'static str {
        "on an executor"
    }

    fn details(&self, _: &[PlannedSource]) -> Vec<String> {
        Vec::new()
    }

    fn run(&self, execution: &Execution, _: &[PlannedSource]) -> engine::Result<()> {
        // The errors of a source's files come through DataFusion, as text.
        let reads_files = matches!(self.work, Work::Count(..) | Work::Write(_, Some(_)));
        self.perform(execution).inspect_err(|error| {
            let is_io = matches!(error, Error::Io { .. })
                || (reads_files && matches!(error, Error::External(_)));
            self.has_io_failed.store(is_io, Relaxed);
        })
    }
}
