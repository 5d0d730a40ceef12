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
        let batches = try_run(&self.0, &sql.replace("{dir}", self.1.path().to_str().unwrap())).await?;
        Ok(DBOutput::Rows {
            types: vec![DefaultColumnType::Any],
            rows: lines(&batches).into_iter().map(|line| vec![line]).collect(),
        })
    }

    async fn shutdown(&mut self) {}
}

#[tokio::test]
async fn sql_logic() {
    let files = files("tests/slt".as_ref());
    assert!(files.len() >= 4, "only {files:?} were found");
    for file in files {
        let mut runner = Runner::new(|| async { Ok(Database(session(), tempfile::tempdir()?)) });
        runner.run_file_async(&file).await.unwrap_or_else(|error| panic!("{}", error.display(false)));
    }
}
