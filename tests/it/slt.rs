//! Runs the files in `tests/slt`. In them, `{dir}` stands for an empty folder.

use datafusion::error::DataFusionError;
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::*;

struct Database(SessionContext, tempfile::TempDir);

#[async_trait::async_trait]
impl AsyncDB for Database {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, DataFusionError> {
        let batches = try_run(
            &self.0,
            &sql.replace("{dir}", self.1.path().to_str().unwrap()),
        )
        .await?;
        Ok(DBOutput::Rows {
            types: vec![DefaultColumnType::Any],
            rows: lines(&batches).into_iter().map(|line| vec![line]).collect(),
        })
    }

    async fn shutdown(&mut self) {}
}

async fn run_all(open: impl AsyncFn() -> SessionContext) {
    let files = files("tests/slt".as_ref());
    assert!(files.len() >= 4, "only {files:?} were found");
    for file in files {
        let session = open().await;
        let mut runner =
            Runner::new(|| async { Ok(Database(session.clone(), tempfile::tempdir()?)) });
        runner
            .run_file_async(&file)
            .await
            .unwrap_or_else(|error| panic!("{}", error.display(false)));
    }
}

#[tokio::test]
async fn sql_logic() {
    run_all(async || session()).await;
}

#[cfg(feature = "distributed")]
#[tokio::test]
async fn sql_logic_on_a_cluster() {
    let cluster = crate::cluster::Cluster::start(2);
    run_all(async || {
        let session = session();
        datafusion_vector_join::cluster::connect(&session, &cluster.address)
            .await
            .unwrap();
        run(
            &session,
            &format!(
                "SET vector_join.cluster_temp = '{}'",
                cluster.folder.path().display()
            ),
        )
        .await;
        session
    })
    .await;
}
