//! The operator that Ballista runs: it reads work from its child, does it, and sends the replies.
//!
//! Ballista gives each task only its own partitions of an in-memory child. A leaf of ours would be
//! given to every task whole.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{exec_datafusion_err, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
    execute_stream,
};
use datafusion::prelude::SessionConfig;
use futures::TryStreamExt;
use tokio::runtime::Handle;
use tokio::sync::mpsc::Sender;
use tokio_util::sync::CancellationToken;

use super::fragment::standard_context;
use super::keeper::Keeper;
use super::message::{Reply, Report, decode, escape_error};
use super::work::Attempt;
use crate::engine::parts::{message_schema, messages};
use crate::sql::objects::without_secrets;
use crate::sql::operator::{OperatorExec, Rule};
use crate::sql::plans::bounded;

/// What an executor gives each task.
#[derive(Clone, Debug)]
pub struct Resources {
    pub threads: usize,
    pub keeper: Arc<Keeper>,
    pub runtime: Arc<RuntimeEnv>,
    /// Ballista's own has one thread for each task.
    pub tokio: Handle,
}

#[derive(Debug)]
pub struct WorkExec {
    work: Arc<dyn ExecutionPlan>,
    /// Only an executor has any.
    resources: Option<Resources>,
    properties: Arc<PlanProperties>,
    pub stop: CancellationToken,
}

impl WorkExec {
    pub fn new(work: Arc<dyn ExecutionPlan>, resources: Option<Resources>) -> Self {
        let partitions = work.output_partitioning().partition_count();
        let properties = bounded(message_schema(), partitions, EmissionType::Incremental);
        Self {
            work,
            resources,
            properties: Arc::new(properties),
            stop: CancellationToken::new(),
        }
    }
}

impl DisplayAs for WorkExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for WorkExec {
    fn name(&self) -> &str {
        "VectorWorkExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.work]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let work = children
            .pop()
            .ok_or_else(|| internal_datafusion_err!("{} needs a child", self.name()))?;
        Ok(Arc::new(Self::new(work, self.resources.clone())))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let Resources {
            threads,
            keeper,
            runtime,
            tokio,
        } = self
            .resources
            .clone()
            .ok_or_else(|| internal_datafusion_err!("only an executor can do work"))?;
        let config = context
            .session_config()
            .clone()
            .with_target_partitions(threads);
        let config = config.with_batch_size(SessionConfig::new().batch_size());
        let mut work = self.work.execute(partition, context)?;
        let mut replies = RecordBatchReceiverStreamBuilder::new(self.schema(), 2);
        let sender = replies.tx();
        let context = Arc::new(standard_context(config).with_runtime(runtime));
        let do_all = async move {
            while let Some(envelopes) = work.try_next().await? {
                for (task, work) in messages(&envelopes)
                    .map(decode)
                    .collect::<Result<Vec<_>>>()?
                {
                    perform(task, Attempt::at(work, &keeper), &context, &sender).await?;
                }
            }
            Ok(())
        };
        let stop = self.stop.clone();
        let until_stopped = async move {
            stop.run_until_cancelled(do_all)
                .await
                .unwrap_or_else(|| Err(cancelled()))
        };
        replies.spawn_on(
            async { until_stopped.await.map_err(|error| escape_error(&error)) },
            &tokio,
        );
        Ok(replies.build())
    }
}

fn cancelled() -> DataFusionError {
    exec_datafusion_err!("the task was cancelled")
}

async fn perform(
    task: usize,
    attempt: Attempt,
    context: &Arc<TaskContext>,
    replies: &Sender<Result<RecordBatch>>,
) -> Result<()> {
    let started = Instant::now();
    let attempt = Arc::new(attempt);
    let plan = Rule::finish_operators().1(
        Arc::clone(&attempt).plan(context)?,
        context.session_config().options(),
    )?;
    let mut leaf = Arc::clone(&plan);
    while let Some(child) = leaf.children().first() {
        leaf = Arc::clone(child);
    }

    let send =
        async |envelope: Result<RecordBatch>| replies.send(envelope).await.map_err(|_| cancelled());
    let mut rows = execute_stream(plan, Arc::clone(context))?;
    let mut batches = 0;
    let last = loop {
        match rows.try_next().await {
            Ok(Some(batch)) if batch.num_rows() == 0 => {}
            Ok(Some(batch)) => send(Reply::Rows.to_envelope(task, Some(&batch)))
                .await
                .map(|()| batches += 1)?,
            Ok(None) => {
                let summary = leaf
                    .downcast_ref()
                    .and_then(OperatorExec::stats)
                    .unwrap_or_default()
                    .summary();
                break Reply::Done(Box::new(Report {
                    batches,
                    seconds: started.elapsed().as_secs_f64(),
                    summary,
                }));
            }
            // To fail here would end the whole job.
            Err(error) if attempt.is_worth_another() => {
                break Reply::Failed(without_secrets(&error.find_root().message()));
            }
            Err(error) => return Err(error),
        }
    };
    send(last.to_envelope(task, None)).await
}
