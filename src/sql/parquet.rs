//! Reads local Parquet page by page, in batches sized in bytes.
//!
//! DataFusion's own scan holds whole column chunks, outside the memory pool, and gives a row group
//! to one thread. This one stands in for it below a vector join.

mod hybrid;
mod rows;
mod vectors;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};

use datafusion::common::internal_datafusion_err;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::ListingTable;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::object_store::local::LocalFileSystem;
use datafusion::physical_plan::ExecutionPlan;

pub use self::rows::{ParquetFile, Scan};
use super::source::{BlockingScanExec, SeekableFiles, row_partitions, unblock};

#[derive(Debug)]
pub struct PagedParquet {
    /// A [`ListingTable`].
    table: Arc<dyn TableProvider>,
    partitions: usize,
    /// The column whose every row is about to be checked for its length.
    vector: Option<String>,
}

impl PagedParquet {
    /// `None` unless `table` is local Parquet. `split` is the number of partitions and the vector
    /// column, where the caller reads all rows.
    pub fn over(table: &Arc<dyn TableProvider>, split: Option<(usize, String)>) -> Option<Self> {
        let listing = table.downcast_ref::<ListingTable>()?;
        let crypto = &listing.options().format.downcast_ref::<ParquetFormat>()?.options().crypto;
        let plain = crypto.file_decryption.is_none() && crypto.factory_id.is_none();
        let (partitions, vector) = split.map_or((1, None), |(partitions, vector)| (partitions, Some(vector)));
        (plain && listing.table_paths().iter().all(|url| url.scheme() == "file")).then(|| Self {
            table: Arc::clone(table),
            partitions,
            vector,
        })
    }
}

#[async_trait]
impl TableProvider for PagedParquet {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// Filters on `year=2024/` folders prune files. Others stay above the scan.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let on_folders = |support| {
            if support == TableProviderFilterPushDown::Exact {
                support
            } else {
                TableProviderFilterPushDown::Unsupported
            }
        };
        Ok(self.table.supports_filters_pushdown(filters)?.into_iter().map(on_folders).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let listing =
            self.table.downcast_ref::<ListingTable>().ok_or_else(|| internal_datafusion_err!("not a listing table"))?;
        // A plan that was optimized for the listing table has other filters too, and checks them above.
        let supports = self.supports_filters_pushdown(&filters.iter().collect::<Vec<_>>())?;
        let exact = filters.iter().zip(supports).filter(|(_, support)| *support == TableProviderFilterPushDown::Exact);
        let on_folders: Vec<Expr> = exact.map(|(filter, _)| filter.clone()).collect();
        let listed = listing.list_files_for_scan(session, &on_folders, None).await?;
        let mut listed: Vec<_> = listed.file_groups.into_iter().flat_map(|group| group.into_inner()).collect();
        listed.sort_by(|a, b| a.path().cmp(b.path()));
        let folder_columns: Vec<String> =
            listing.options().table_partition_cols.iter().map(|(name, _)| name.clone()).collect();
        let open = move || {
            let open_one = |file: datafusion::datasource::listing::PartitionedFile| {
                let path = LocalFileSystem::new().path_to_filesystem(file.path())?;
                ParquetFile::open(path, folder_columns.iter().cloned().zip(file.partition_values).collect())
            };
            listed.into_iter().map(open_one).collect::<Result<Vec<_>>>()
        };
        let files = unblock(open).await?;

        let schema =
            projection.map_or_else(|| Ok(self.schema()), |columns| self.schema().project(columns).map(Arc::new))?;
        let rows: usize = files.iter().map(|file| file.rows).sum();
        let details = format!("files={}, rows={rows}", files.len());
        let seekable = files.iter().map(ParquetFile::describe).collect::<Option<_>>();
        let seekable =
            seekable.map(|files| SeekableFiles { format: "parquet".into(), files, vector: self.vector.clone() });
        let scan = Arc::new(Scan { files, schema: Arc::clone(&schema), vector: self.vector.clone() });
        let partitions = row_partitions(rows, self.partitions, move |rows| Arc::clone(&scan).read(rows));
        Ok(Arc::new(BlockingScanExec::new("PagedParquetExec", details, schema, partitions, seekable)))
    }
}
