//! `CREATE EXTERNAL TABLE` for raw vector files.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::CreateExternalTable;

use super::listing::{Listing, name_of};
use crate::formats::{Extension, format_named};
use crate::sql::files::FileTable;

/// Serves `CREATE EXTERNAL TABLE ... STORED AS NPY`, and the other raw formats.
#[derive(Debug)]
pub struct RawFileFactory;

#[async_trait]
impl TableProviderFactory for RawFileFactory {
    async fn create(&self, session: &dyn Session, statement: &CreateExternalTable) -> Result<Arc<dyn TableProvider>> {
        let extension = statement.file_type.to_lowercase();
        let is_plain = statement.schema.fields().is_empty()
            && statement.options.is_empty()
            && statement.table_partition_cols.is_empty();
        let ([path], Some(format), true) = (&statement.locations[..], format_named(&extension), is_plain) else {
            return plan_err!(
                "a table of .{extension} files has one LOCATION, and no column list, PARTITIONED BY or OPTIONS"
            );
        };
        let found = Listing::of(session, path).await?.filter(Listing::is_local);
        let mut listing = found.ok_or_else(|| plan_datafusion_err!("there is no local file at '{path}'"))?;
        if listing.url.is_collection() {
            listing.files.retain(|file| Extension::of(name_of(file)).format == extension);
        }
        if listing.files.is_empty() {
            return plan_err!("there is no .{extension} file in '{path}'");
        }
        Ok(Arc::new(FileTable::open(format, listing.local_files()?).await?))
    }
}
