//! The files of a listing as a table that DataFusion scans, with its threads and its pruning.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{ColumnStatistics, DFSchema, ScalarValue, Statistics, plan_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::helpers::{expr_applicable_for_cols, filter_partitioned_file};
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, PartitionedFile,
};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::TableProviderFilterPushDown::{self, Exact, Inexact};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{Expr, TableType, cast, ident};
use datafusion::object_store::{self, ObjectMeta};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};

use super::table::{ListsFiles, folder_columns};
use crate::formats::FileError;
use crate::sql::async_methods::scan_with;
use crate::sql::blocking::unblock;
use crate::sql::error::unreadable;
use crate::sql::listing::{ListedFile, Listing, Place};
use crate::sql::partitions::folder_value;
use crate::sql::plans::projected;
use crate::sql::state::session_state;
use crate::sql::warnings::Warnings;

#[derive(Debug)]
pub struct BuiltInTable {
    pub listing: Arc<Listing>,
    pub format: Arc<dyn FileFormat>,
    schema: TableSchema,
    /// DataFusion misreads the statistics of a file whose types are not the table's.
    has_sound_statistics: bool,
    /// Once it has been inserted into, its files are listed anew for each scan.
    is_written: AtomicBool,
}

/// As the file is now. It fails on a name that object stores cannot have, such as one with a control character.
pub fn object_of(file: &ListedFile) -> Result<ObjectMeta> {
    let path = match &file.place {
        Place::Remote(object) => return Ok(object.clone()),
        Place::Local(path) => path,
    };
    let location = object_store::path::Path::from_absolute_path(path)?;
    let found = path
        .metadata()
        .and_then(|found| Ok((found.len(), found.modified()?)));
    let (size, modified) = found.map_err(|error| unreadable(FileError::new(path, error)))?;
    Ok(ObjectMeta {
        location,
        last_modified: modified.into(),
        size,
        e_tag: None,
        version: None,
    })
}

impl BuiltInTable {
    /// `own` has the columns in the files.
    pub fn new(
        listing: Arc<Listing>,
        format: Arc<dyn FileFormat>,
        own: SchemaRef,
        files_differ: bool,
    ) -> Self {
        // Where DataFusion itself would find the folders' columns, they have its type.
        let is_plain = listing
            .files
            .iter()
            .flat_map(ListedFile::folders)
            .all(|folder| folder.contains('='))
            && listing
                .url
                .get_glob()
                .as_ref()
                .is_none_or(|glob| !glob.as_str().contains('='));
        let dictionary = DataType::Dictionary(Box::new(DataType::UInt16), Box::new(DataType::Utf8));
        let field = |name| {
            Arc::new(Field::new(
                name,
                if is_plain {
                    dictionary.clone()
                } else {
                    DataType::Utf8
                },
                true,
            ))
        };
        let names = folder_columns(
            listing.files.iter().flat_map(ListedFile::partition_values),
            &own,
        );
        let of_folders: Vec<FieldRef> = names.into_iter().map(field).collect();
        let schema = TableSchema::builder(own)
            .with_table_partition_cols(of_folders)
            .build();
        Self {
            listing,
            format,
            schema,
            has_sound_statistics: !files_differ,
            is_written: AtomicBool::new(false),
        }
    }

    fn is_on_folders(&self, filter: &Expr) -> bool {
        let names: Vec<&str> = self
            .schema
            .table_partition_cols()
            .iter()
            .map(|field| field.name().as_str())
            .collect();
        !names.is_empty() && expr_applicable_for_cols(&names, filter)
    }

    /// Rows that are to be inserted, with the values of the folders' columns as the writers must get them.
    fn with_folder_names(
        &self,
        session: &dyn Session,
        rows: Arc<dyn ExecutionPlan>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = DFSchema::try_from(rows.schema())?;
        let mut columns = Vec::new();
        for (at, field) in schema.fields().iter().enumerate() {
            let mut column = ident(field.name());
            if at >= self.schema.file_schema().fields().len() {
                column = cast(
                    folder_value(column, field.data_type())?,
                    field.data_type().clone(),
                );
            }
            columns.push((
                session.create_physical_expr(column, &schema)?,
                field.name().clone(),
            ));
        }
        Ok(Arc::new(ProjectionExec::try_new(columns, rows)?))
    }

    /// Gives each file its statistics, and returns those of all.
    async fn add_statistics(
        &self,
        session: &dyn Session,
        files: &mut [PartitionedFile],
    ) -> Result<Statistics> {
        let all = self.schema.table_schema();
        let store = session.runtime_env().object_store(&self.listing.url)?;
        if !self.has_sound_statistics || !session.config().collect_statistics() {
            return Ok(Statistics::new_unknown(all));
        }
        let objects: Vec<ObjectMeta> = files.iter().map(|file| file.object_meta.clone()).collect();
        let store = &store;
        let read = |object| async move {
            self.format
                .infer_stats(
                    session,
                    store,
                    Arc::clone(self.schema.file_schema()),
                    &object,
                )
                .await
        };
        let at_once = session
            .config_options()
            .execution
            .meta_fetch_concurrency
            .get();
        let mut each: Vec<Statistics> = stream::iter(objects)
            .map(read)
            .buffered(at_once)
            .try_collect()
            .await?;
        for (file, statistics) in files.iter_mut().zip(&mut each) {
            statistics
                .column_statistics
                .resize(all.fields().len(), ColumnStatistics::new_unknown());
            file.statistics = Some(Arc::new(statistics.clone()));
        }
        Statistics::try_merge_iter(&each, all)
    }

    async fn plan_scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let on_folders: Vec<Expr> = filters
            .iter()
            .filter(|filter| self.is_on_folders(filter))
            .cloned()
            .collect();
        let mut files = self.files(session, &on_folders).await?;
        if files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(Arc::new(
                self.schema()
                    .project(&projected(projection, &self.schema()))?,
            ))));
        }
        let statistics = self.add_statistics(session, &mut files).await?;
        let group = |group: FileGroup| {
            let each: Option<Vec<&Statistics>> = group
                .iter()
                .map(|file| file.statistics.as_deref())
                .collect();
            let merged = each
                .map(|each| Statistics::try_merge_iter(each, &self.schema()))
                .transpose()?;
            Ok(merged.into_iter().fold(group, |group, merged| {
                group.with_statistics(Arc::new(merged))
            }))
        };
        let groups = FileGroup::new(files)
            .split_files(session.config().target_partitions())
            .into_iter()
            .map(group);
        let scan = FileScanConfigBuilder::new(
            self.listing.url.object_store(),
            self.format.file_source(self.schema.clone()),
        )
        .with_file_groups(groups.collect::<Result<_>>()?)
        .with_statistics(statistics)
        .with_projection_indices(projection.cloned())?
        .with_limit(limit);
        self.format
            .create_physical_plan(session, scan.build())
            .await
    }
}

impl ListsFiles for BuiltInTable {
    fn object_store(&self) -> ObjectStoreUrl {
        self.listing.url.object_store()
    }

    fn folder_columns(&self) -> Vec<String> {
        self.schema
            .table_partition_cols()
            .iter()
            .map(|field| field.name().clone())
            .collect()
    }

    fn files<'a>(
        &'a self,
        session: &'a dyn Session,
        on_folders: &'a [Expr],
    ) -> BoxFuture<'a, Result<Vec<PartitionedFile>>> {
        Box::pin(async move {
            let listing = match self.is_written.load(Ordering::Relaxed) {
                true => Arc::new(self.listing.again(&session_state(session)?).await?),
                false => Arc::clone(&self.listing),
            };
            let columns =
                DFSchema::try_from(Schema::new(self.schema.table_partition_cols().clone()))?;
            let filters: Vec<Expr> = on_folders.iter().cloned().map(unnormalize_col).collect();
            let passing = move |file: &ListedFile| {
                let own = file.partition_values();
                let value = |field: &FieldRef| {
                    let text = own
                        .iter()
                        .rfind(|(name, _)| name == field.name())
                        .and_then(|(_, value)| value.clone());
                    ScalarValue::Utf8(text).cast_to(field.data_type())
                };
                let values = columns.fields().iter().map(value).collect::<Result<_>>()?;
                filter_partitioned_file(
                    PartitionedFile::new_from_meta(object_of(file)?).with_partition_values(values),
                    &filters,
                    &columns,
                )
            };
            unblock(move || {
                listing
                    .files
                    .iter()
                    .map(passing)
                    .filter_map(Result::transpose)
                    .collect()
            })
            .await
        })
    }
}

#[async_trait]
impl TableProvider for BuiltInTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema.table_schema())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(filters
            .iter()
            .map(|filter| {
                if self.is_on_folders(filter) {
                    Exact
                } else {
                    Inexact
                }
            })
            .collect())
    }

    scan_with!(BuiltInTable::plan_scan);

    async fn insert_into(
        &self,
        session: &dyn Session,
        rows: Arc<dyn ExecutionPlan>,
        how: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let path = &self.listing.path;
        if how != InsertOp::Append || !self.listing.url.is_collection() {
            return plan_err!(
                "INSERT: '{path}' is not a store. Name one, or make one with COPY ... STORED AS VECTORS"
            );
        }
        Warnings::of(session.config()).add(format!(
            "INSERT: '{path}' is not a store, so the rows become a new file there"
        ));
        let of_folders = self
            .schema
            .table_partition_cols()
            .iter()
            .map(|field| (field.name().clone(), field.data_type().clone()));
        let options = ListingOptions::new(Arc::clone(&self.format))
            .with_table_partition_cols(of_folders.collect());
        let config =
            ListingTableConfig::new(self.listing.url.clone()).with_listing_options(options);
        self.is_written.store(true, Ordering::Relaxed);
        let rows = self.with_folder_names(session, rows)?;
        ListingTable::try_new(config.with_schema(Arc::clone(self.schema.file_schema())))?
            .insert_into(session, rows, how)
            .await
    }
}
