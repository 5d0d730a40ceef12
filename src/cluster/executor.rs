//! Ballista's executor, with our codecs and settings.

use std::net::{IpAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::error::BallistaError;
use ballista_executor::executor_process::{ExecutorProcessConfig, start_executor_process};
use datafusion::common::exec_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use tokio::task::JoinSet;

use super::client::Cluster;
use super::codec::PhysicalCodec;
use super::exec::Resources;
use super::keeper::Keeper;
use super::message::LONGEST_MESSAGE;
use super::node::{external_host, in_url, node_config};
use super::stop::StoppingEngine;

/// How long an executor waits for a scheduler that is started at the same time.
const STARTING: Duration = Duration::from_secs(10);

/// It runs one task at a time, with all its threads and memory, since one large cache reads less than several small ones.
pub struct Executor<'a> {
    /// The scheduler's address.
    pub scheduler: &'a str,
    /// The address to listen on.
    pub bind: IpAddr,
    /// The name by which others reach it, if that is not `bind`.
    pub host: Option<String>,
    /// The first of its two ports, or `None` for any.
    pub port: Option<u16>,
    /// The threads of each task.
    pub threads: usize,
    /// The memory pool and the temporary files of its tasks.
    pub runtime: Arc<RuntimeEnv>,
    /// Where output waits for the client.
    pub temp_dir: PathBuf,
}

impl Executor<'_> {
    /// Serves until the process is told to stop. `say` gets a line when it has found the scheduler.
    pub async fn serve(self, say: impl Fn(String)) -> Result<()> {
        let Self {
            scheduler,
            bind,
            host,
            port,
            threads,
            runtime,
            temp_dir,
        } = self;
        let Cluster {
            host: scheduler_host,
            port: scheduler_port,
        } = Cluster::at(scheduler)?;
        let started = Instant::now();
        while let Err(error) = Cluster::connect(scheduler).await {
            if started.elapsed() > STARTING {
                return Err(error);
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        let work_dir = tempfile::Builder::new()
            .prefix("vecjoin-executor-")
            .tempdir_in(temp_dir)?;
        // Ballista takes only port numbers, and reports one that is taken by a panic.
        let listen = |port: u16| {
            TcpListener::bind((bind, port)).map_err(|error| {
                exec_datafusion_err!("cannot listen on {bind} port {port}: {error}")
            })
        };
        let data = listen(port.unwrap_or(0))?;
        let control = listen(port.map_or(0, |port| port.saturating_add(1)))?;
        let port = data.local_addr()?.port();
        let grpc_port = control.local_addr()?.port();
        drop((data, control));

        let bind_host = in_url(bind);
        say(format!(
            "The executor listens on {bind_host}, ports {port} and {grpc_port}"
        ));
        let keeper = Arc::new(Keeper::default());
        let tidied = Arc::clone(&keeper);
        let mut tidying = JoinSet::new();
        tidying.spawn(async move { tidied.tidy().await });
        let resources = Resources {
            keeper,
            threads,
            runtime,
            tokio: tokio::runtime::Handle::current(),
        };
        let config = ExecutorProcessConfig {
            // Without one, the scheduler takes the address that the executor calls from.
            external_host: external_host(bind, host),
            bind_host,
            port,
            grpc_port,
            scheduler_host,
            scheduler_port,
            vcores: 1,
            work_dir: Some(work_dir.path().to_string_lossy().into_owned()),
            executor_heartbeat_interval_seconds: 1,
            grpc_max_decoding_message_size: LONGEST_MESSAGE,
            grpc_max_encoding_message_size: LONGEST_MESSAGE,
            override_execution_engine: Some(Arc::new(StoppingEngine::default())),
            override_config_producer: Some(Arc::new(node_config)),
            override_physical_codec: Some(Arc::new(PhysicalCodec {
                resources: Some(resources),
                ..Default::default()
            })),
            ..ExecutorProcessConfig::default()
        };
        start_executor_process(Arc::new(config))
            .await
            .map_err(BallistaError::into_datafusion)
    }
}
