//! Files of one format as a table.

use std::any::Any;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::ScalarValue;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{ListingTable, PartitionedFile};
use datafusion::error::Result;
use datafusion::logical_expr::TableProviderFilterPushDown::{self, Exact, Unsupported};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::object_store::local::LocalFileSystem;
use datafusion::physical_plan::ExecutionPlan;

use super::FileScanExec;
use crate::formats::{DataFile, FileSet, Format, format_named};
use crate::sql::blocking::unblock;
use crate::sql::error::unreadable;
use crate::sql::state::projected;

#[derive(Clone, Debug)]
pub struct FileTable {
    format: &'static dyn Format,
    files: Files,
    /// The files' own columns, and then those of their folders.
    schema: SchemaRef,
    own_columns: usize,
    threads: usize,
    /// The column whose every row is about to be checked for its length.
    vector: Option<String>,
}

#[derive(Clone, Debug)]
enum Files {
    Given(Arc<[DataFile]>),
    /// Those of one of DataFusion's tables.
    Listed(Arc<ListingTable>),
}

impl FileTable {
    /// Reads enough of the files to know their columns.
    pub async fn open(format: &'static dyn Format, files: Vec<DataFile>) -> Result<Self> {
        unblock(move || {
            let own = format.schema(&files.iter().map(|file| file.path.as_path()).collect::<Vec<_>>());
            Ok(Self::new(format, &own.map_err(unreadable)?, files))
        })
        .await
    }

    /// `own` has the columns in the files, which go before those of folders.
    pub fn new(format: &'static dyn Format, own: &Schema, mut files: Vec<DataFile>) -> Self {
        let mut fields = own.fields().to_vec();
        for file in &mut files {
            file.partition_values.retain(|(name, _)| own.index_of(name).is_err());
            for (name, _) in &file.partition_values {
                if !fields.iter().any(|field| field.name() == name) {
                    fields.push(Arc::new(Field::new(name, DataType::Utf8, true)));
                }
            }
        }
        let (files, schema) = (Files::Given(files.into()), Arc::new(Schema::new(fields)));
        Self { format, files, schema, own_columns: own.fields().len(), threads: 1, vector: None }
    }

    /// Our reader for `format`, if that is Parquet without an option that only DataFusion's reader knows.
    pub fn paged_parquet(format: &dyn FileFormat) -> Option<&'static dyn Format> {
        let options = format.downcast_ref::<ParquetFormat>()?.options();
        let is_encrypted = options.crypto.file_decryption.is_some() || options.crypto.factory_id.is_some();
        format_named("parquet").filter(|_| !is_encrypted && options.global.coerce_int96.is_none())
    }

    /// `table` as our readers read it, if it is local files that they can. A caller that reads all rows
    /// and checks their length gives `split`: its threads, and the vector column.
    pub fn over(table: Arc<dyn TableProvider>, split: Option<(usize, String)>) -> Option<Self> {
        let (threads, vector) = split.map_or((1, None), |(threads, vector)| (threads, Some(vector)));
        if let Some(files) = table.downcast_ref::<Self>() {
            return Some(Self { threads, vector, ..files.clone() });
        }
        let listing = (table as Arc<dyn Any + Send + Sync>).downcast::<ListingTable>().ok()?;
        let is_local = listing.table_paths().iter().all(|url| url.scheme() == "file");
        let format = Self::paged_parquet(listing.options().format.as_ref()).filter(|_| is_local)?;
        Some(Self { format, schema: listing.schema(), files: Files::Listed(listing), own_columns: 0, threads, vector })
    }

    /// In path order.
    async fn list(&self, session: &dyn Session, filters: &[Expr]) -> Result<Vec<DataFile>> {
        let listing = match &self.files {
            Files::Listed(listing) => listing,
            Files::Given(files) => return Ok(files.to_vec()),
        };
        // A plan that was optimized for the listing table has other filters too, and checks them above.
        let supports = self.supports_filters_pushdown(&filters.iter().collect::<Vec<_>>())?;
        let exact = filters.iter().zip(supports).filter(|(_, support)| *support == Exact);
        let on_folders: Vec<Expr> = exact.map(|(filter, _)| filter.clone()).collect();
        let listed = listing.list_files_for_scan(session, &on_folders, None).await?;
        let mut listed: Vec<_> = listed.file_groups.into_iter().flat_map(|group| group.into_inner()).collect();
        listed.sort_by(|a, b| a.path().cmp(b.path()));
        let as_text = |((name, _), value): (&(String, _), &ScalarValue)| {
            Ok((name.clone(), value.cast_to(&DataType::Utf8)?.try_as_str().flatten().map(str::to_owned)))
        };
        let local = |file: &PartitionedFile| {
            let values = listing.options().table_partition_cols.iter().zip(&file.partition_values).map(as_text);
            let path = LocalFileSystem::new().path_to_filesystem(file.path())?;
            Ok(DataFile { path, partition_values: values.collect::<Result<_>>()? })
        };
        listed.iter().map(local).collect()
    }
}

#[async_trait]
impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// Filters on `year=2024/` folders prune files. Others stay above the scan.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let Files::Listed(listing) = &self.files else { return Ok(vec![Unsupported; filters.len()]) };
        let on_folders = |support| if support == Exact { Exact } else { Unsupported };
        Ok(listing.supports_filters_pushdown(filters)?.into_iter().map(on_folders).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (format, files) = (self.format, self.list(session, filters).await?);
        let mut files = unblock(move || FileSet::open(format, files).map_err(unreadable)).await?;
        let projection = projected(projection, &self.schema);
        files.is_every_column = (0..self.own_columns).all(|column| projection.contains(&column));
        files.vector = self.vector.clone();
        let (schema, rows) = (Arc::new(self.schema.project(&projection)?), files.rows().map(|rows| 0..rows));
        Ok(Arc::new(FileScanExec::new(files, schema, rows, self.threads)))
    }
}
