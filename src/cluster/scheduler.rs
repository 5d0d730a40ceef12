//! Ballista's scheduler, with our codecs and settings.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::error::BallistaError;
use ballista_core::serde::protobuf::executor_status::Status;
use ballista_scheduler::cluster::{BallistaCluster, ClusterState};
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use ballista_scheduler::scheduler_server::SchedulerServer;
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::net::TcpListener;

use super::codec::{LogicalCodec, PhysicalCodec};
use super::message::LONGEST_MESSAGE;
use super::node::{external_host, node_config};

/// It hands the tasks of clients to executors.
pub struct Scheduler {
    /// The address to listen on.
    pub address: SocketAddr,
    /// The name by which executors reach it, if that is not `address`.
    pub host: Option<String>,
    /// An executor that is silent for this many seconds is taken for dead.
    pub timeout: u64,
}

impl Scheduler {
    /// Serves until it fails. `say` gets a line when it listens, and whenever the number of executors changes.
    pub async fn serve(self, say: impl Fn(String)) -> Result<()> {
        let Self {
            address,
            host,
            timeout,
        } = self;
        let Some(external_host) = external_host(address.ip(), host) else {
            return exec_err!(
                "executors cannot call back to {}. Give the name of this machine with --host",
                address.ip()
            );
        };
        let listener = TcpListener::bind(address)
            .await
            .map_err(|error| exec_datafusion_err!("cannot listen on {address}: {error}"))?;
        let address = listener.local_addr()?;
        let mut config = SchedulerConfig {
            external_host,
            bind_port: address.port(),
            executor_timeout_seconds: timeout,
            no_executors_grace_period_seconds: timeout,
            expire_dead_executor_interval_seconds: 1,
            // A client removes its job's output when it has read it, however long that takes. This is for one that has died.
            finished_job_data_clean_up_interval_seconds: 24 * 3600,
            grpc_server_max_decoding_message_size: LONGEST_MESSAGE,
            grpc_server_max_encoding_message_size: LONGEST_MESSAGE,
            grpc_client_max_message_size: LONGEST_MESSAGE,
            override_config_producer: Some(Arc::new(node_config)),
            override_physical_codec: Some(Arc::new(PhysicalCodec::default())),
            ..SchedulerConfig::default()
        };
        let cluster = BallistaCluster::new_from_config(&config)
            .await
            .map_err(BallistaError::into_datafusion)?;
        let state = cluster.cluster_state();
        let counted = cluster.cluster_state();
        let census = move || match executors(counted.as_ref()) {
            0 => exec_err!(
                "the cluster has no executor. Start one with `vecjoin executor --scheduler {address}`"
            ),
            count => Ok(count),
        };
        config.override_logical_codec = Some(Arc::new(LogicalCodec {
            census: Some(Arc::new(census)),
            ..LogicalCodec::default()
        }));
        let scheduler =
            create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, Arc::new(config));
        let scheduler = scheduler.await.map_err(BallistaError::into_datafusion)?;

        say(format!("The scheduler listens on {address}"));
        tokio::select! {
            outcome = start_grpc_service_with_listener(listener, scheduler.clone()) => outcome.map_err(BallistaError::into_datafusion),
            never = watch(&scheduler, state.as_ref(), Duration::from_secs(timeout), say) => never,
        }
    }
}

/// Reports the number of executors, and ends the jobs that have had none for `timeout`. Ballista's own
/// timer overlooks a job that started after an earlier loss of the last executor.
async fn watch(
    scheduler: &SchedulerServer<LogicalPlanNode, PhysicalPlanNode>,
    state: &dyn ClusterState,
    timeout: Duration,
    say: impl Fn(String),
) -> Result<()> {
    let mut known = 0;
    let mut last_seen = Instant::now();
    loop {
        tokio::time::sleep(Duration::from_millis(50)).await;
        let count = executors(state);
        if std::mem::replace(&mut known, count) != count {
            say(format!("Executors: {count}"));
        }
        if count == 0 && last_seen.elapsed() > timeout {
            for job in scheduler.state.task_manager.get_running_job_cache().keys() {
                scheduler.cancel_job(job.clone()).await.ok();
            }
        }
        if count > 0 || last_seen.elapsed() > timeout {
            last_seen = Instant::now();
        }
    }
}

fn executors(state: &dyn ClusterState) -> usize {
    let statuses = state
        .executor_heartbeats()
        .into_values()
        .filter_map(|heartbeat| heartbeat.status?.status);
    statuses
        .filter(|status| matches!(status, Status::Active(_)))
        .count()
}
