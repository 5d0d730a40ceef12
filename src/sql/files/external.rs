//! `CREATE EXTERNAL TABLE`: for raw vector files, and the checks and advice around DataFusion's own formats.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::CreateExternalTable;

use super::open::open_files;
use crate::sql::async_methods::create_with;
use crate::sql::compat::USE_THE_PATH;
use crate::sql::listing::{Listing, check_plain_files};
use crate::sql::quoting::text_literal;
use crate::sql::state::session_state;

/// Serves `CREATE EXTERNAL TABLE ... STORED AS NPY`, and the other raw formats.
#[derive(Debug)]
pub struct RawFileFactory;

impl RawFileFactory {
    async fn create_table(
        &self,
        session: &dyn Session,
        statement: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let extension = statement.file_type.to_lowercase();
        let is_plain = statement.schema.fields().is_empty()
            && statement.options.is_empty()
            && statement.table_partition_cols.is_empty();
        let ([path], true) = (&statement.locations[..], is_plain) else {
            return plan_err!(
                "a table of .{extension} files has one LOCATION, and no column list, PARTITIONED BY or OPTIONS"
            );
        };
        let state = session_state(session)?;
        open_files(
            &state,
            Listing::expecting(&state, path, Some(&extension)).await?,
        )
        .await
    }
}

impl TableProviderFactory for RawFileFactory {
    create_with!(RawFileFactory::create_table);
}

/// One of DataFusion's factories. If it fails on files that our own readers take, its error says so.
#[derive(Debug)]
pub struct SuggestPath(pub Arc<dyn TableProviderFactory>);

impl SuggestPath {
    async fn create_table(
        &self,
        session: &dyn Session,
        statement: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let error = match self.0.create(session, statement).await {
            Err(error) if !matches!(error.find_root(), DataFusionError::Configuration(_)) => error,
            outcome => return outcome,
        };
        let (state, [path]) = (session_state(session)?, &statement.locations[..]) else {
            return Err(error);
        };
        match async { open_files(&state, Listing::expecting(&state, path, None).await?).await }
            .await
        {
            Ok(_) => Err(plan_datafusion_err!(
                "{}\n{USE_THE_PATH} {}",
                error.message(),
                text_literal(path)
            )),
            Err(_) => Err(error),
        }
    }
}

impl TableProviderFactory for SuggestPath {
    create_with!(SuggestPath::create_table);
}

/// DataFusion's factory of Parquet tables. It refuses the folders of Delta tables and the like, as a path does.
#[derive(Debug)]
pub struct PlainFilesOnly(pub Arc<dyn TableProviderFactory>);

impl PlainFilesOnly {
    async fn create_table(
        &self,
        session: &dyn Session,
        statement: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let state = session_state(session)?;
        for path in &statement.locations {
            check_plain_files(&state, path).await?;
        }
        self.0.create(session, statement).await
    }
}

impl TableProviderFactory for PlainFilesOnly {
    create_with!(PlainFilesOnly::create_table);
}
