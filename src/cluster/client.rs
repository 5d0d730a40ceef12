//! Submits jobs to a scheduler, and reads what their tasks reply.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use ballista_core::execution_plans::DistributedQueryExec;
use ballista_core::extension::SessionConfigExt;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{CancelJobParams, CleanJobDataParams};
use datafusion::common::{config_datafusion_err, exec_datafusion_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::protobuf::LogicalPlanNode;
use futures::{StreamExt, TryStreamExt, stream};
use url::Url;

use super::codec::{LogicalCodec, Request};
use super::message::{LONGEST_MESSAGE, Reply, decode, encode, messages, unescape_error};
use super::work::Work;
use crate::engine::{self, Division, Error};
use crate::sql::error::from_datafusion;
use crate::sql::operator::Execution;
use crate::sql::settings::Settings;

const DEFAULT_PORT: u16 = 50050;
/// How long a scheduler may take to answer a small request.
const PATIENCE: Duration = Duration::from_secs(5);

/// How much a job's tasks send back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Volume {
    /// One executor gathers it. Ballista then notices if any of it was lost with an executor, and makes it again.
    Small,
    /// The client fetches it from where it was made. An executor that dies as the job ends is then an error.
    Large,
}

#[derive(Debug)]
pub struct Cluster {
    pub host: String,
    pub port: u16,
}

impl Cluster {
    /// Reads `host`, `host:port`, or either after `df://` or `http://`.
    pub fn at(address: &str) -> Result<Self> {
        let bare = ["df://", "http://"].iter().find_map(|scheme| address.strip_prefix(scheme)).unwrap_or(address);
        let url = Url::parse(&format!("df://{bare}")).ok().filter(|url| matches!(url.path(), "" | "/"));
        url.and_then(|url| Some(Self { host: url.host_str()?.to_owned(), port: url.port().unwrap_or(DEFAULT_PORT) }))
            .ok_or_else(|| config_datafusion_err!("a scheduler's address is like localhost:50050, got '{address}'"))
    }

    /// Fails unless something answers at `address`.
    pub async fn connect(address: &str) -> Result<Self> {
        let cluster = Self::at(address)?;
        match tokio::time::timeout(PATIENCE, SchedulerGrpcClient::connect(cluster.url())).await {
            Ok(Ok(_)) => Ok(cluster),
            _ => Err(exec_datafusion_err!(
                "no scheduler answers at {}. Start one with `vecjoin scheduler`",
                cluster.url()
            )),
        }
    }

    fn url(&self) -> String {
        format!("http://{}:{}", self.host, self.port)
    }

    /// For `EXPLAIN`.
    pub fn detail(&self) -> String {
        format!("cluster={}:{}", self.host, self.port)
    }

    /// The number of tasks to divide work into.
    pub fn task_count(&self, execution: &Execution, per_executor: usize) -> engine::Result<usize> {
        let mut executors = 0;
        self.submit(execution, Request::Census, Volume::Small, &mut |message| {
            decode(message).map(|count| executors = count).map_err(from_datafusion)
        })?;
        Ok(match Settings::of(execution.context.session_config().options()).cluster_tasks {
            0 if executors <= 1 => 1,
            0 => executors * per_executor,
            count => count.into(),
        })
    }

    /// Runs each work, which comes with its predicted cost, as a task. `each` gets their output.
    pub fn run(
        &self,
        execution: &Execution,
        work: Vec<(f64, Work)>,
        volume: Volume,
        each: &mut dyn FnMut(RecordBatch) -> engine::Result<()>,
    ) -> engine::Result<()> {
        if work.is_empty() {
            return Ok(());
        }
        let (costs, work): (Vec<f64>, Vec<Work>) = work.into_iter().unzip();
        let tasks =
            work.into_iter().enumerate().map(|task| encode(&task)).collect::<Result<_>>().map_err(from_datafusion)?;
        let (mut reports, mut rows) = (Vec::new(), 0);
        self.submit(execution, Request::Tasks(tasks), volume, &mut |message| match Reply::read(message)
            .map_err(from_datafusion)?
        {
            Reply::Rows(batch) => {
                rows += batch.num_rows();
                each(batch)
            }
            Reply::Done(report) => {
                report.add_to(&execution.job.stats);
                reports.push(report);
                Ok(())
            }
        })?;

        reports.sort_by_key(|report| report.task);
        let reported: usize = reports.iter().map(|report| report.rows).sum();
        if !reports.iter().map(|report| report.task).eq(0..costs.len()) || reported != rows {
            return Err(Error::Input(
                "the cluster has lost or repeated the output of a task. Run the query again".into(),
            ));
        }
        let seconds: Vec<f64> = reports.iter().map(|report| report.seconds).collect();
        let balance =
            |all: &[f64]| all.iter().sum::<f64>() / all.len() as f64 / all.iter().copied().fold(0.0, f64::max);
        *execution.job.stats.division.lock() = Some(Division {
            tasks: costs.len(),
            predicted_balance: balance(&costs),
            measured_balance: balance(&seconds),
        });
        Ok(())
    }

    /// Ballista hands out a job's messages only once all its tasks have succeeded.
    fn submit(
        &self,
        execution: &Execution,
        request: Request,
        volume: Volume,
        each: &mut dyn FnMut(&[u8]) -> engine::Result<()>,
    ) -> engine::Result<()> {
        let config = (execution.context.session_config().clone())
            .with_round_robin_repartition(false)
            // A message is a whole batch already.
            .with_batch_size(1)
            .with_ballista_adaptive_query_planner(false)
            .with_ballista_grpc_client_max_message_size(LONGEST_MESSAGE as usize)
            // A client that polls knows its job's id at once, and so can cancel it.
            .set_bool(ballista_core::config::BALLISTA_CLIENT_PULL, true);
        let table = LogicalPlanBuilder::scan("job", provider_as_source(Arc::new(request)), None);
        // A limit is what makes Ballista add a stage with one task.
        let table = if volume == Volume::Small {
            table.and_then(|table| table.limit(0, Some(i32::MAX as usize)))
        } else {
            table
        };
        let job = DistributedQueryExec::<LogicalPlanNode>::with_extension(
            self.url(),
            config.ballista_config(),
            table.and_then(LogicalPlanBuilder::build).map_err(from_datafusion)?,
            Arc::new(LogicalCodec::default()),
            execution.context.session_id(),
        );
        let context = Arc::new(TaskContext::default().with_session_config(config));
        let replies = stream::once(async { job.execute(0, context) }).try_flatten();
        let replies = replies.map(|reply| Ok(reply.map_err(|error| self.explain(&error))));
        let outcome =
            execution.pull(replies.boxed()).try_for_each(|envelopes| messages(&envelopes??).try_for_each(&mut *each));
        if let Some(id) = job.job_id() {
            let ending = self.end(id.to_string(), matches!(outcome, Err(Error::Cancelled)));
            execution.runtime.block_on(async { tokio::time::timeout(PATIENCE, ending).await.ok() });
        }
        outcome
    }

    /// Stops a job's tasks and removes their output. If this fails, the scheduler does the latter in time.
    async fn end(&self, job_id: String, cancel: bool) -> Option<()> {
        let mut scheduler = SchedulerGrpcClient::connect(self.url()).await.ok()?;
        if cancel {
            scheduler.cancel_job(CancelJobParams { job_id: job_id.clone() }).await.ok();
        }
        scheduler.clean_job_data(CleanJobDataParams { job_id, remove_stage_ids: Vec::new() }).await.ok().map(drop)
    }

    fn explain(&self, error: &DataFusionError) -> Error {
        Error::Input(unescape_error(error).unwrap_or_else(|| {
            format!(
                "the cluster at {} has failed. See that its scheduler and executors are up, and run the query again. Ballista says: {}",
                self.url(),
                error.message()
            )
        }))
    }
}
