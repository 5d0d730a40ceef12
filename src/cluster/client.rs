//! Submits jobs to a scheduler, and reads what their tasks reply.

use std::sync::Arc;
use std::time::Duration;

use ballista_core::execution_plans::DistributedQueryExec;
use ballista_core::extension::SessionConfigExt;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{CancelJobParams, CleanJobDataParams};
use datafusion::common::{config_datafusion_err, exec_datafusion_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::protobuf::LogicalPlanNode;
use futures::{StreamExt, TryStreamExt, stream};
use url::Url;

use super::codec::{LogicalCodec, Request};
use super::message::{LONGEST_MESSAGE, unescape_error};
use crate::engine::parts::messages;
use crate::engine::{self, Error};
use crate::sql::error::from_datafusion;
use crate::sql::operator::Execution;

const DEFAULT_PORT: u16 = 50050;
/// How long a scheduler may take to answer a small request.
const PATIENCE: Duration = Duration::from_secs(5);

/// How a job has ended, if no task has failed for good.
pub enum Outcome {
    Finished,
    /// The cluster has failed, as when an executor has died with output. It holds what to tell the user.
    Broken(String),
}

#[derive(Debug)]
pub struct Cluster {
    pub host: String,
    pub port: u16,
}

impl Cluster {
    /// Reads `host`, `host:port`, or either after `df://` or `http://`.
    pub fn at(address: &str) -> Result<Self> {
        let bare = ["df://", "http://"]
            .iter()
            .find_map(|scheme| address.strip_prefix(scheme))
            .unwrap_or(address);
        let url = Url::parse(&format!("df://{bare}"))
            .ok()
            .filter(|url| matches!(url.path(), "" | "/"));
        url.and_then(|url| {
            Some(Self {
                host: url.host_str()?.to_owned(),
                port: url.port().unwrap_or(DEFAULT_PORT),
            })
        })
        .ok_or_else(|| {
            config_datafusion_err!("a scheduler's address is like localhost:50050, got '{address}'")
        })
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

    /// Ballista hands out a job's messages only once all its tasks have succeeded.
    pub fn submit(
        &self,
        execution: &Execution,
        request: Request,
        each: &mut dyn FnMut(&[u8]) -> engine::Result<()>,
    ) -> engine::Result<Outcome> {
        let config = (execution.context.session_config().clone())
            .with_round_robin_repartition(false)
            // A message is a whole batch already.
            .with_batch_size(1)
            .with_ballista_adaptive_query_planner(false)
            .with_ballista_grpc_client_max_message_size(LONGEST_MESSAGE as usize)
            // A client that polls knows its job's id at once, and so can cancel it.
            .set_bool(ballista_core::config::BALLISTA_CLIENT_PULL, true);
        let table = LogicalPlanBuilder::scan("job", provider_as_source(Arc::new(request)), None);
        let job = DistributedQueryExec::<LogicalPlanNode>::with_extension(
            self.url(),
            config.ballista_config(),
            table
                .and_then(LogicalPlanBuilder::build)
                .map_err(from_datafusion)?,
            Arc::new(LogicalCodec::default()),
            execution.context.session_id(),
        );
        let context = Arc::new(TaskContext::default().with_session_config(config));
        let replies = stream::once(async { job.execute(0, context) }).try_flatten();
        let read = || {
            for reply in execution.pull(replies.map(Ok).boxed()) {
                match reply? {
                    Ok(envelopes) => messages(&envelopes).try_for_each(&mut *each)?,
                    Err(error) => {
                        return unescape_error(&error).map_or_else(
                            || Ok(self.broken(&error.message())),
                            |cause| Err(Error::Input(cause)),
                        );
                    }
                }
            }
            Ok(Outcome::Finished)
        };
        let outcome = read();
        if let Some(id) = job.job_id() {
            let ending = self.end(id.to_string(), matches!(outcome, Err(Error::Cancelled)));
            execution
                .runtime
                .block_on(async { tokio::time::timeout(PATIENCE, ending).await.ok() });
        }
        outcome
    }

    /// Stops a job's tasks and removes their output. If this fails, the scheduler does the latter in time.
    async fn end(&self, job_id: String, cancel: bool) -> Option<()> {
        let mut scheduler = SchedulerGrpcClient::connect(self.url()).await.ok()?;
        if cancel {
            scheduler
                .cancel_job(CancelJobParams {
                    job_id: job_id.clone(),
                })
                .await
                .ok();
        }
        scheduler
            .clean_job_data(CleanJobDataParams {
                job_id,
                remove_stage_ids: Vec::new(),
            })
            .await
            .ok()
            .map(drop)
    }

    fn broken(&self, cause: &str) -> Outcome {
        Outcome::Broken(format!(
            "the cluster at {} has failed. See that its scheduler and executors are up, and run the query again. Ballista says: {cause}",
            self.url()
        ))
    }
}
