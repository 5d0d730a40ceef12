//! Paths as table names: a file, a glob, a folder of files, or a store.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{DynamicFileCatalog, Session, TableProvider, TableProviderFactory, UrlTableFactory};
use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::execution::cache::TableScopedPath;
use datafusion::logical_expr::CreateExternalTable;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::path::Path;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use parking_lot::RwLock;
use url::Url;

use super::files::{FileTable, Format, LocalFile};
use super::session::rebuild;
use super::source::unblock;
use super::stores::{StoreTable, local_path};
use crate::store::Snapshot;

/// Lets SQL name files, globs, folders and stores wherever it names a table, as in
/// `vector_self_join('docs/*.parquet', 0.1)` or `SELECT * FROM 'docs.vectors'`.
///
/// Like [`SessionContext::enable_url_table`], which it replaces, this lets whoever writes the SQL
/// read any file that the process can read.
#[must_use]
pub fn enable_paths(session: SessionContext) -> SessionContext {
    let factory = Arc::new(PathTables { state: session.state_weak_ref() });
    let catalogs = Arc::new(DynamicFileCatalog::new(Arc::clone(session.state().catalog_list()), factory));
    rebuild(session, |mut builder| {
        builder.config().get_or_insert_default().set_extension(Arc::new(PathsEnabled));
        builder.with_catalog_list(catalogs)
    })
}

/// Marks a session in which paths are on, for the wording of errors.
pub(super) struct PathsEnabled;

#[derive(Debug)]
struct PathTables {
    state: Weak<RwLock<SessionState>>,
}

#[async_trait]
impl UrlTableFactory for PathTables {
    async fn try_new(&self, path: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let state = self.state.upgrade().ok_or_else(|| plan_datafusion_err!("the session has ended"))?.read().clone();
        open(&state, path).await
    }
}

/// `None` if there is nothing at `path`.
async fn open(state: &SessionState, path: &str) -> Result<Option<Arc<dyn TableProvider>>> {
    if let Some(folder) = local_path(path).ok().filter(|folder| Snapshot::exists(folder)) {
        return Ok(Some(Arc::new(StoreTable::open(folder).await?)));
    }
    let Some((url, files)) = list(state, path).await? else { return Ok(None) };
    // A folder may hold a README or a licence beside its data.
    let mut known = files.iter().filter_map(|file| Some((kind(state, file.filename()?)?, file)));
    let Some((first, example)) = known.next() else {
        return plan_err!(
            "cannot tell the format of '{path}' from the ending of '{}'. The endings are .parquet, .arrow, .csv, .tsv, .jsonl, .npy, \
             .fvecs, .bvecs, .fbin, .u8bin and .i8bin",
            files[0].filename().unwrap_or_default()
        );
    };
    let name = example.filename().unwrap_or_default();
    if let Some((_, other)) = known.find(|(other, _)| *other != first) {
        let (other, ending) = (other.filename().unwrap_or_default(), name.split_once('.').unwrap_or_default().1);
        return plan_err!(
            "'{path}' has files of several kinds, such as '{name}' and '{other}'. Choose one with a glob, such as *.{ending}"
        );
    }
    let files: Vec<&Path> = files
        .iter()
        .filter(|file| file.filename().and_then(|name| kind(state, name)).as_ref() == Some(&first))
        .collect();
    let (ending, format) = match first {
        Kind::Own(Format::Raw(_)) if Ending::of(name).compression.is_some() => {
            return plan_err!(
                "'{name}' is compressed, and a raw vector file is read where it lies. Decompress it first"
            );
        }
        Kind::Own(format) if url.scheme() == "file" => return Ok(Some(local_table(format, &url, &files).await?)),
        Kind::Own(Format::Raw(_)) => {
            return plan_err!("a raw vector file must be on a local file system, got '{path}'");
        }
        Kind::Own(format) => (Ending::of(name), format.name().to_owned()),
        Kind::Listed(_) => (Ending::of(name), Ending::of(name).format),
    };
    let factory = state
        .get_file_format_factory(&format)
        .ok_or_else(|| plan_datafusion_err!("the session cannot read {format} files"))?;
    let compression = ending
        .compression
        .filter(|_| format != "parquet")
        .map(|name| ("format.compression".to_owned(), name.to_owned()));
    let options = ListingOptions::new(factory.create(state, &compression.into_iter().collect())?)
        .with_file_extension(ending.written);
    let config = ListingTableConfig::new(url).with_listing_options(options).infer_partitions_from_path(state).await?;
    let config = config.infer_schema(state).await;
    let config = config.map_err(|error| plan_datafusion_err!("cannot read '{path}': {}", error.strip_backtrace()))?;
    Ok(Some(Arc::new(ListingTable::try_new(config)?)))
}

/// The files at `path` in path order, if there are any. In a folder, names that start with `_` or `.` are not data.
async fn list(session: &dyn Session, path: &str) -> Result<Option<(ListingTableUrl, Vec<Path>)>> {
    let Ok(url) = ListingTableUrl::parse(literal_url(path).as_deref().unwrap_or(path)) else { return Ok(None) };
    // DataFusion remembers a folder's files for ever, and would miss those added since.
    if let Some(cache) = session.runtime_env().cache_manager.get_list_files_cache() {
        cache.remove(&TableScopedPath { table: None, path: url.prefix().clone() });
    }
    let store = session.runtime_env().object_store(&url)?;
    let Ok(files) = url.list_all_files(session, store.as_ref(), "").await else { return Ok(None) };
    let mut files: Vec<Path> = files.map_ok(|file| file.location).try_collect().await?;
    let is_hidden = |part: &str| part.starts_with(['_', '.']) && !part.contains('=');
    files.retain(|file| !url.strip_prefix(file).is_some_and(|mut parts| parts.any(is_hidden)));
    files.sort();
    Ok((!files.is_empty()).then_some((url, files)))
}

/// A path that exists is not a glob, whatever brackets or stars its name has.
fn literal_url(path: &str) -> Option<String> {
    let path = std::path::absolute(path).ok().filter(|_| path.contains(['*', '?', '[']))?;
    let url = if path.metadata().ok()?.is_dir() { Url::from_directory_path(path) } else { Url::from_file_path(path) };
    Some(url.ok()?.into())
}

/// The end of a file's name, such as `CSV.gz`.
struct Ending<'a> {
    written: &'a str,
    /// In lower case.
    format: String,
    /// As DataFusion's options name it.
    compression: Option<&'static str>,
}

impl<'a> Ending<'a> {
    fn of(name: &'a str) -> Self {
        let split = |name: &'a str| name.rsplit_once('.').unwrap_or(("", name));
        let compression = match split(name).1.to_lowercase().as_str() {
            "gz" | "gzip" => Some("gzip"),
            "zst" | "zstd" => Some("zstd"),
            "bz2" => Some("bzip2"),
            "xz" => Some("xz"),
            _ => None,
        };
        let (stem, format) = split(if compression.is_some() { split(name).0 } else { name });
        let format = if format.eq_ignore_ascii_case("pq") { "parquet".to_owned() } else { format.to_lowercase() };
        Self { written: &name[stem.len()..], format, compression }
    }
}

#[derive(PartialEq)]
enum Kind<'a> {
    Own(Format),
    /// DataFusion reads it, and takes only the files whose ending is written exactly like this.
    Listed(&'a str),
}

fn kind<'a>(state: &SessionState, name: &'a str) -> Option<Kind<'a>> {
    let Ending { written, format, .. } = Ending::of(name);
    Format::of(&format).map(Kind::Own).or_else(|| state.get_file_format_factory(&format).map(|_| Kind::Listed(written)))
}

async fn local_table(format: Format, url: &ListingTableUrl, files: &[&Path]) -> Result<Arc<dyn TableProvider>> {
    let local = |&file: &&Path| {
        let parts: Vec<&str> = url.strip_prefix(file).into_iter().flatten().collect();
        let folders = parts.iter().take(parts.len().saturating_sub(1)).filter_map(|folder| folder.split_once('='));
        let constants = folders.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        Ok(LocalFile { path: LocalFileSystem::new().path_to_filesystem(file)?, constants })
    };
    let files = files.iter().map(local).collect::<Result<_>>()?;
    Ok(Arc::new(unblock(move || FileTable::open(format, files)).await?))
}

/// Serves `CREATE EXTERNAL TABLE ... STORED AS NPY`, and the other raw formats.
#[derive(Debug)]
pub(super) struct RawFileFactory;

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
        let found = list(session, path).await?.filter(|(url, _)| url.scheme() == "file");
        let (url, files) = found.ok_or_else(|| plan_datafusion_err!("there is no local file at '{path}'"))?;
        let is_data = |file: &&Path| {
            !url.is_collection() || file.filename().is_some_and(|name| Ending::of(name).format == ending)
        };
        match files.iter().filter(is_data).collect::<Vec<_>>() {
            files if files.is_empty() => plan_err!("there is no .{ending} file in '{path}'"),
            files => local_table(format, &url, &files).await,
        }
    }
}
