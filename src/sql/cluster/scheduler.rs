//! Ballista's scheduler, with our codecs and settings.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ballista_core::error::BallistaError;
use ballista_core::serde::protobuf::executor_status::Status;
use ballista_scheduler::cluster::{BallistaCluster, ClusterState};
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::{create_scheduler, start_grpc_service_with_listener};
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::net::TcpListener;

use super::codec::{LogicalCodec, PhysicalCodec, node_config};
use super::message::LONGEST_MESSAGE;

/// Serves until it fails. An executor that is silent for `timeout` seconds is taken for dead. `say`
/// gets a line when the scheduler listens, and whenever the number of executors changes.
pub async fn serve_scheduler(address: SocketAddr, timeout: u64, say: impl Fn(String)) -> Result<()> {
    let listener = TcpListener::bind(address)
        .await
        .map_err(|error| exec_datafusion_err!("cannot listen on {address}: {error}"))?;
    let address = listener.local_addr()?;
    let mut config = SchedulerConfig {
        external_host: address.ip().to_string(),
        bind_host: address.ip().to_string(),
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
    let cluster = BallistaCluster::new_from_config(&config).await.map_err(BallistaError::into_datafusion)?;
    let (state, counted) = (cluster.cluster_state(), cluster.cluster_state());
    let census = move || match executors(counted.as_ref()) {
        0 => exec_err!("the cluster has no executor. Start one with `vecjoin executor --scheduler {address}`"),
        count => Ok(count),
    };
    config.override_logical_codec =
        Some(Arc::new(LogicalCodec { census: Some(Arc::new(census)), ..LogicalCodec::default() }));
    let scheduler = create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, Arc::new(config));
    let scheduler = scheduler.await.map_err(BallistaError::into_datafusion)?;

    say(format!("The scheduler listens on {address}"));
    let watch = async {
        let mut known = 0;
        loop {
            tokio::time::sleep(Duration::from_millis(50)).await;
            let count = executors(state.as_ref());
            if std::mem::replace(&mut known, count) != count {
                say(format!("Executors: {count}"));
            }
        }
    };
    tokio::select! {
        outcome = start_grpc_service_with_listener(listener, scheduler) => outcome.map_err(BallistaError::into_datafusion),
        never = watch => never,
    }
}

fn executors(state: &dyn ClusterState) -> usize {
    let statuses = state.executor_heartbeats().into_values().filter_map(|heartbeat| heartbeat.status?.status);
    statuses.filter(|status| matches!(status, Status::Active(_))).count()
}
