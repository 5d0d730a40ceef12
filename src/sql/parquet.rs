//! Reads local Parquet page by page, in batches sized in bytes.
//!
//! DataFusion's own scan holds whole column chunks, outside the memory pool, and gives a row group
//! to one thread. This one stands in for it below a vector join.

mod hybrid;
mod rows;
mod vectors;

use std::any::Any;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::ScalarValue;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{ListingTable, PartitionedFile};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::object_store::local::LocalFileSystem;
use datafusion::physical_plan::ExecutionPlan;

pub use self::rows::{ParquetFile, Scan};
use super::files::{LocalFile, with_folder_columns};
use super::source::{BlockingScanExec, SeekableFiles, projected, row_partitions, unblock};

#[derive(Clone, Debug)]
pub struct PagedParquet {
    files: Files,
    schema: SchemaRef,
    partitions: usize,
    /// The column whose every row is about to be checked for its length.
    vector: Option<String>,
}

#[derive(Clone, Debug)]
enum Files {
    Listed(Arc<ListingTable>),
    Given(Arc<[LocalFile]>),
}

type Constants = Vec<(String, ScalarValue)>;

impl PagedParquet {
    /// Whether `format` is Parquet, without an option that only DataFusion's reader knows.
    pub fn reads(format: &dyn FileFormat) -> bool {
        format.downcast_ref::<ParquetFormat>().map(ParquetFormat::options).is_some_and(|options| {
            options.crypto.file_decryption.is_none()
                && options.crypto.factory_id.is_none()
                && options.global.coerce_int96.is_none()
        })
    }

    /// For files that DataFusion would not find by their common path. `own` has the columns in the files.
    pub fn of_files(own: &Schema, mut files: Vec<LocalFile>) -> Self {
        files.iter_mut().for_each(|file| file.constants.retain(|(name, _)| own.index_of(name).is_err()));
        let schema = with_folder_columns(own, &files);
        Self { files: Files::Given(files.into()), schema, partitions: 1, vector: None }
    }

    /// `None` unless `table` is local Parquet. `split` is the number of partitions and the vector
    /// column, where the caller reads all rows.
    pub fn over(table: &Arc<dyn TableProvider>, split: Option<(usize, String)>) -> Option<Self> {
        let (partitions, vector) = split.map_or((1, None), |(partitions, vector)| (partitions, Some(vector)));
        if let Some(paged) = table.downcast_ref::<Self>() {
            return Some(Self { partitions, vector, ..paged.clone() });
        }
        let listing = (Arc::clone(table) as Arc<dyn Any + Send + Sync>).downcast::<ListingTable>().ok()?;
        let is_local = listing.table_paths().iter().all(|url| url.scheme() == "file");
        (is_local && Self::reads(listing.options().format.as_ref())).then(|| Self {
            files: Files::Listed(listing),
            schema: table.schema(),
            partitions,
            vector,
        })
    }

    /// In path order.
    async fn list(&self, session: &dyn Session, filters: &[Expr]) -> Result<Vec<(PathBuf, Constants)>> {
        let listing = match &self.files {
            Files::Listed(listing) => listing,
            Files::Given(files) => {
                let constant = |(name, value): &(String, String)| (name.clone(), value.as_str().into());
                return Ok(files
                    .iter()
                    .map(|file| (file.path.clone(), file.constants.iter().map(constant).collect()))
                    .collect());
            }
        };
        // A plan that was optimized for the listing table has other filters too, and checks them above.
        let supports = self.supports_filters_pushdown(&filters.iter().collect::<Vec<_>>())?;
        let exact = filters.iter().zip(supports).filter(|(_, support)| *support == TableProviderFilterPushDown::Exact);
        let on_folders: Vec<Expr> = exact.map(|(filter, _)| filter.clone()).collect();
        let listed = listing.list_files_for_scan(session, &on_folders, None).await?;
        let mut listed: Vec<_> = listed.file_groups.into_iter().flat_map(|group| group.into_inner()).collect();
        listed.sort_by(|a, b| a.path().cmp(b.path()));
        let names = || listing.options().table_partition_cols.iter().map(|(name, _)| name.clone());
        let local = |file: PartitionedFile| {
            Ok((LocalFileSystem::new().path_to_filesystem(file.path())?, names().zip(file.partition_values).collect()))
        };
        listed.into_iter().map(local).collect()
    }
}

#[async_trait]
impl TableProvider for PagedParquet {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// Filters on `year=2024/` folders prune files. Others stay above the scan.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let Files::Listed(listing) = &self.files else {
            return Ok(vec![TableProviderFilterPushDown::Unsupported; filters.len()]);
        };
        let on_folders = |support| {
            if support == TableProviderFilterPushDown::Exact {
                support
            } else {
                TableProviderFilterPushDown::Unsupported
            }
        };
        Ok(listing.supports_filters_pushdown(filters)?.into_iter().map(on_folders).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let listed = self.list(session, filters).await?.into_iter();
        let files: Vec<ParquetFile> =
            unblock(move || listed.map(|(path, constants)| ParquetFile::open(path, constants)).collect()).await?;
        let schema = Arc::new(self.schema.project(&projected(projection, &self.schema))?);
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
