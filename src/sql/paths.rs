//! Paths as table names: a file, a glob, a folder of files, or a store.

mod listing;
mod raw;

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{DynamicFileCatalog, TableProvider, UrlTableFactory};
use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::object_store::ObjectMeta;
use datafusion::prelude::SessionContext;
use parking_lot::RwLock;

use self::listing::{Listing, name_of};
pub use self::raw::RawFileFactory;
use super::files::FileTable;
use super::state::{PathsEnabled, rebuild};
use super::stores::{StoreTable, local_path};
use crate::engine::Snapshot;
use crate::formats::{Extension, FORMATS, format_with_extension};

/// Lets SQL name files, globs, folders and stores wherever it names a table, as in
/// `vector_self_join('docs/*.parquet', 0.1)` or `SELECT * FROM 'docs.vectors'`.
///
/// Like [`SessionContext::enable_url_table`], which it replaces, this lets whoever writes the SQL
/// read any file that the process can read. Run statements with [`run_sql`](crate::run_sql), so that a
/// folder does not keep `CREATE TABLE` from taking its name.
#[must_use]
pub fn enable_paths(session: SessionContext) -> SessionContext {
    let factory = Arc::new(PathTables { state: session.state_weak_ref() });
    let registered = Arc::clone(session.state().catalog_list());
    let catalogs = Arc::new(DynamicFileCatalog::new(Arc::clone(&registered), factory));
    rebuild(session, |mut builder| {
        builder.config().get_or_insert_default().set_extension(Arc::new(PathsEnabled { registered }));
        builder.with_catalog_list(catalogs)
    })
}

tokio::task_local! {
    /// The table that the statement being planned makes or drops. DataFusion looks that name up like any other.
    pub static TABLE_AT_ISSUE: Option<String>;
}

#[derive(Debug)]
struct PathTables {
    state: Weak<RwLock<SessionState>>,
}

#[async_trait]
impl UrlTableFactory for PathTables {
    async fn try_new(&self, path: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let state = self.state.upgrade().ok_or_else(|| plan_datafusion_err!("the session has ended"))?.read().clone();
        let is_at_issue = |name: &Option<String>| name.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(path));
        open(&state, path)
            .await
            .or_else(|error| if TABLE_AT_ISSUE.try_with(is_at_issue).unwrap_or(false) { Ok(None) } else { Err(error) })
    }
}

/// `None` if there is nothing at `path`.
async fn open(state: &SessionState, path: &str) -> Result<Option<Arc<dyn TableProvider>>> {
    if let Some(folder) = local_path(path).ok().filter(|folder| Snapshot::exists(folder)) {
        return Ok(Some(Arc::new(StoreTable::open(folder).await?)));
    }
    let Some(mut listing) = Listing::of(state, path).await? else { return Ok(None) };
    let (format, name) = keep_one_format(state, path, &mut listing)?;
    let extension = Extension::of(&name);
    match format_with_extension(&extension.format).filter(|own| own.name() != "parquet") {
        Some(own) if extension.compression.is_some() && !own.may_be_compressed() => {
            return plan_err!(
                "'{name}' is compressed, and a raw vector file is read where it lies. Decompress it first"
            );
        }
        Some(own) if listing.is_local() => {
            return Ok(Some(Arc::new(FileTable::open(own, listing.local_files()?).await?)));
        }
        _ => {}
    }
    let table = listed_table(state, &listing, &format, &extension).await;
    table.map(Some).map_err(|error| plan_datafusion_err!("cannot read '{path}': {}", error.strip_backtrace()))
}

/// The name of a file's format, and its extension as written if DataFusion reads it, since that takes only one spelling.
fn format_of(state: &SessionState, name: &str) -> Option<(String, Option<String>)> {
    let Extension { written, format, .. } = Extension::of(name);
    match format_with_extension(&format).map(|own| own.name()) {
        Some(own) => Some((own.to_owned(), (own == "parquet").then(|| written.to_owned()))),
        None => state.get_file_format_factory(&format).map(|_| (format, Some(written.to_owned()))),
    }
}

/// Drops the files of no known format, such as a README. Returns the format of the rest, and the name of one.
fn keep_one_format(state: &SessionState, path: &str, listing: &mut Listing) -> Result<(String, String)> {
    let (any, mut found) = (name_of(&listing.files[0]).to_owned(), Vec::new());
    listing.files.retain(|file| {
        let Some(format) = format_of(state, name_of(file)) else { return false };
        if !found.iter().any(|(known, _)| *known == format) {
            found.push((format, name_of(file).to_owned()));
        }
        true
    });
    match &found[..] {
        [((format, _), name)] => Ok((format.clone(), name.clone())),
        [(_, name), (_, other), ..] => plan_err!(
            "'{path}' has files of several kinds, such as '{name}' and '{other}'. Choose one with a glob, such as *.{}",
            name.split_once('.').unwrap_or_default().1
        ),
        [] => plan_err!(
            "cannot tell the format of '{path}' from the extension of '{any}'. The extensions are .{}",
            FORMATS.iter().flat_map(|format| format.extensions()).copied().collect::<Vec<_>>().join(", .")
        ),
    }
}

/// A table of files in a format that DataFusion reads.
async fn listed_table(
    state: &SessionState,
    listing: &Listing,
    format: &str,
    extension: &Extension<'_>,
) -> Result<Arc<dyn TableProvider>> {
    let factory = state
        .get_file_format_factory(format)
        .ok_or_else(|| plan_datafusion_err!("{format} files must be on a local file system"))?;
    let compression = extension.compression.filter(|_| format != "parquet");
    let compression = compression.map(|name| ("format.compression".to_owned(), name.to_owned()));
    let format = factory.create(state, &compression.into_iter().collect())?;
    let mut files = listing.files.clone();
    files.retain(|file| file.size > 0);
    let schema = format
        .infer_schema(
            state,
            &state.runtime_env().object_store(&listing.url)?,
            if files.is_empty() { &listing.files } else { &files },
        )
        .await?;
    let options = ListingOptions::new(Arc::clone(&format)).with_file_extension(extension.written);

    let repeats_a_folder =
        files.iter().flat_map(|file| listing.partition_values(file)).any(|(name, _)| schema.index_of(&name).is_ok());
    let config = if !repeats_a_folder && listing.agrees_with_datafusion(state, extension.written).await? {
        ListingTableConfig::new(listing.url.clone())
            .with_listing_options(options)
            .infer_partitions_from_path(state)
            .await?
    } else if let Some(paged) = FileTable::paged_parquet(format.as_ref()).filter(|_| listing.is_local()) {
        let files = Listing { url: listing.url.clone(), files }.local_files()?;
        return Ok(Arc::new(FileTable::new(paged, &schema, files)));
    } else {
        let url = |file: &ObjectMeta| {
            let mut url = listing.url.get_url().clone();
            url.set_path(&file.location.as_ref().replace('%', "%25"));
            ListingTableUrl::try_new(url, None)
        };
        ListingTableConfig::new_with_multi_paths(files.iter().map(url).collect::<Result<_>>()?)
            .with_listing_options(options)
    };
    Ok(Arc::new(ListingTable::try_new(config.with_schema(schema))?))
}
