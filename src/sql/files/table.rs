//! Files of one format as a table, read by `formats`.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::ScalarValue;
use datafusion::datasource::listing::{ListingTable, PartitionedFile};
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::TableProviderFilterPushDown::{self, Exact, Unsupported};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::object_store::local::LocalFileSystem;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

use super::FileScanExec;
use crate::engine::Objects;
use crate::formats::{DataFile, FileSet, Format, RemoteFile};
use crate::sql::async_methods::scan_with;
use crate::sql::blocking::unblock;
use crate::sql::error::unreadable;
use crate::sql::objects::Prefix;
use crate::sql::plans::projected;
use crate::sql::warnings::Warnings;

#[derive(Clone, Debug)]
pub struct FileTable {
    format: &'static dyn Format,
    files: Files,
    /// The files' own columns, and then those of their folders.
    schema: SchemaRef,
    own_columns: usize,
    /// `None` for a plain scan.
    pub(super) reading: Option<Reading>,
}

/// How the scan below an operator reads.
#[derive(Clone, Debug)]
pub struct Reading {
    pub threads: usize,
    /// Whether each thread may have a range of the rows for a partition.
    pub is_split: bool,
    /// The column whose every row is about to be checked for its length.
    pub vector: Option<String>,
}

#[derive(Clone, Debug)]
enum Files {
    Given(Arc<[DataFile]>),
    Listed(Arc<dyn ListsFiles>),
}

/// A table that DataFusion scans. It takes filters on its folders' columns as exact.
pub trait ListsFiles: TableProvider {
    fn object_store(&self) -> ObjectStoreUrl;

    /// The columns that folders give, in the order of each file's values.
    fn folder_columns(&self) -> Vec<String>;

    /// Those that pass the filters on folders, in the order of their rows.
    fn files<'a>(
        &'a self,
        session: &'a dyn Session,
        on_folders: &'a [Expr],
    ) -> BoxFuture<'a, Result<Vec<PartitionedFile>>>;
}

impl ListsFiles for ListingTable {
    fn object_store(&self) -> ObjectStoreUrl {
        self.table_paths()
            .first()
            .map_or_else(ObjectStoreUrl::local_filesystem, |url| url.object_store())
    }

    fn folder_columns(&self) -> Vec<String> {
        self.options()
            .table_partition_cols
            .iter()
            .map(|(name, _)| name.clone())
            .collect()
    }

    fn files<'a>(
        &'a self,
        session: &'a dyn Session,
        on_folders: &'a [Expr],
    ) -> BoxFuture<'a, Result<Vec<PartitionedFile>>> {
        Box::pin(async move {
            let listed = self.list_files_for_scan(session, on_folders, None).await?;
            let mut listed: Vec<_> = listed
                .file_groups
                .into_iter()
                .flat_map(|group| group.into_inner())
                .collect();
            listed.sort_by(|a, b| a.path().cmp(b.path()));
            Ok(listed)
        })
    }
}

/// The names that folders give to some files, but for those of the files' `own` columns.
pub fn folder_columns(
    values: impl Iterator<Item = (String, Option<String>)>,
    own: &Schema,
) -> Vec<String> {
    let mut seen: HashSet<String> = own
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .collect();
    values
        .map(|(name, _)| name)
        .filter(|name| seen.insert(name.clone()))
        .collect()
}

impl FileTable {
    /// Reads enough of the files to know their columns.
    pub async fn open(
        format: &'static dyn Format,
        files: Vec<DataFile>,
        warnings: Arc<Warnings>,
    ) -> Result<Self> {
        unblock(move || {
            for DataFile { path, .. } in &files {
                format
                    .doubt(path)
                    .inspect(|doubt| warnings.add(format!("'{}' {doubt}", path.display())));
            }
            Ok(Self::new(
                format,
                &format.schema(&files).map_err(unreadable)?,
                files,
            ))
        })
        .await
    }

    /// `own` has the columns in the files, which go before those of folders.
    pub fn new(format: &'static dyn Format, own: &Schema, mut files: Vec<DataFile>) -> Self {
        let names = folder_columns(
            files.iter().flat_map(|file| file.partition_values.clone()),
            own,
        );
        files.iter_mut().for_each(|file| {
            file.partition_values
                .retain(|(name, _)| names.contains(name))
        });
        let of_folders = names
            .iter()
            .map(|name| Arc::new(Field::new(name, DataType::Utf8, true)));
        let schema = Arc::new(Schema::new(
            own.fields()
                .iter()
                .cloned()
                .chain(of_folders)
                .collect::<Vec<_>>(),
        ));
        Self {
            format,
            files: Files::Given(files.into()),
            schema,
            own_columns: own.fields().len(),
            reading: None,
        }
    }

    /// The files of another table.
    pub fn over(format: &'static dyn Format, table: Arc<dyn ListsFiles>) -> Self {
        Self {
            format,
            schema: table.schema(),
            files: Files::Listed(table),
            own_columns: 0,
            reading: None,
        }
    }

    async fn list(&self, session: &dyn Session, filters: &[Expr]) -> Result<Vec<DataFile>> {
        let table = match &self.files {
            Files::Listed(table) => table,
            Files::Given(files) => return Ok(files.to_vec()),
        };
        // A plan that was optimized for the other table has other filters too, and checks them above.
        let supports = self.supports_filters_pushdown(&filters.iter().collect::<Vec<_>>())?;
        let exact = filters
            .iter()
            .zip(supports)
            .filter(|(_, support)| *support == Exact);
        let on_folders: Vec<Expr> = exact.map(|(filter, _)| filter.clone()).collect();
        let as_text = |(name, value): (String, &ScalarValue)| {
            Ok((
                name,
                value
                    .cast_to(&DataType::Utf8)?
                    .try_as_str()
                    .flatten()
                    .map(str::to_owned),
            ))
        };
        let root = table.object_store();
        let objects = Prefix::new(
            session.runtime_env().object_store(&root)?,
            root.as_str(),
            Default::default(),
        );
        let objects: Option<Arc<dyn Objects>> =
            (!root.as_str().starts_with("file:")).then(|| Arc::new(objects) as _);
        let data_file = |file: &PartitionedFile| {
            let values = table
                .folder_columns()
                .into_iter()
                .zip(&file.partition_values)
                .map(as_text);
            let name = file.path().to_string();
            let size = file.object_meta.size;
            let (path, remote) = match objects.clone() {
                Some(objects) => (
                    objects.path_of(&name),
                    Some(RemoteFile {
                        objects,
                        name,
                        size,
                    }),
                ),
                None => (
                    LocalFileSystem::new().path_to_filesystem(file.path())?,
                    None,
                ),
            };
            Ok(DataFile {
                partition_values: values.collect::<Result<_>>()?,
                remote,
                ..DataFile::at(path)
            })
        };
        table
            .files(session, &on_folders)
            .await?
            .iter()
            .map(data_file)
            .collect()
    }

    async fn plan_scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let format = self.format;
        let files = self.list(session, filters).await?;
        let mut files = unblock(move || FileSet::open(format, files).map_err(unreadable)).await?;
        let projection = projected(projection, &self.schema);
        files.is_every_column = (0..self.own_columns).all(|column| projection.contains(&column));
        let plain = Reading {
            threads: session.config().target_partitions(),
            is_split: false,
            vector: None,
        };
        let Reading {
            threads,
            is_split,
            vector,
        } = self.reading.clone().unwrap_or(plain);
        (files.vector, files.threads) = (vector, threads);
        let schema = Arc::new(self.schema.project(&projection)?);
        let rows = files.rows().map(|rows| 0..rows);
        Ok(Arc::new(FileScanExec::new(
            files,
            schema,
            rows,
            if is_split { threads } else { 1 },
        )))
    }
}

impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// Filters on `year=2024/` folders prune files. Others stay above the scan.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let Files::Listed(listing) = &self.files else {
            return Ok(vec![Unsupported; filters.len()]);
        };
        let on_folders = |support| if support == Exact { Exact } else { Unsupported };
        Ok(listing
            .supports_filters_pushdown(filters)?
            .into_iter()
            .map(on_folders)
            .collect())
    }

    scan_with!(FileTable::plan_scan);
}
