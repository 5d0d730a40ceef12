//! `CREATE EXTERNAL TABLE` for raw vector files.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::CreateExternalTable;

use super::{Ending, Listing, local_table, name_of};
use crate::sql::files::Format;

/// Serves `CREATE EXTERNAL TABLE ... STORED AS NPY`, and the other raw formats.
#[derive(Debug)]
pub struct RawFileFactory;

#[async_trait]
impl TableProviderFactory for RawFileFactory {
    async fn create(&self, session: &dyn Session, statement: &CreateExternalTable) -> Result<Arc<dyn TableProvider>> {
        let ending = statement.file_type.to_lowercase();
        let is_plain = statement.schema.fields().is_empty()
            && statement.options.is_empty()
            && statement.table_partition_cols.is_empty();
        let ([path], Some(format), true) = (&statement.locations[..], Format::of(&ending), is_plain) else {
            return plan_err!(
                "a table of .{ending} files has one LOCATION, and no column list, PARTITIONED BY or OPTIONS"
            );
        };
        let found = Listing::of(session, path).await?.filter(Listing::is_local);
        let mut listing = found.ok_or_else(|| plan_datafusion_err!("there is no local file at '{path}'"))?;
        if listing.url.is_collection() {
            listing.files.retain(|file| Ending::of(name_of(file)).format == ending);
        }
        if listing.files.is_empty() {
            return plan_err!("there is no .{ending} file in '{path}'");
        }
        local_table(format, &listing).await
    }
}
