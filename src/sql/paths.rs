//! Paths as table names: a file, a glob, a folder of files, or a store.

mod ending;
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

use self::ending::{Ending, Kind};
use self::listing::{Listing, name_of};
pub use self::raw::RawFileFactory;
use super::files::{FileTable, Format};
use super::parquet::PagedParquet;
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
    let Some(mut listing) = Listing::of(state, path).await? else { return Ok(None) };
    let (kind, name) = keep_one_kind(state, path, &mut listing)?;
    let ending = Ending::of(&name);
    let format = match kind {
        Kind::Own(Format::Raw(_)) if ending.compression.is_some() => {
            return plan_err!(
                "'{name}' is compressed, and a raw vector file is read where it lies. Decompress it first"
            );
        }
        Kind::Own(format) if listing.is_local() => return Ok(Some(local_table(format, &listing).await?)),
        Kind::Own(Format::Raw(_)) => {
            return plan_err!("a raw vector file must be on a local file system, got '{path}'");
        }
        Kind::Own(format) => format.name(),
        Kind::Listed(_) => &ending.format,
    };
    let table = listed_table(state, &listing, format, &ending).await;
    table.map(Some).map_err(|error| plan_datafusion_err!("cannot read '{path}': {}", error.strip_backtrace()))
}

/// Drops the files of no known kind, such as a README. Returns the kind of the rest, and the name of one.
fn keep_one_kind(state: &SessionState, path: &str, listing: &mut Listing) -> Result<(Kind, String)> {
    let (any, mut kinds) = (name_of(&listing.files[0]).to_owned(), Vec::<(Kind, String)>::new());
    listing.files.retain(|file| {
        let Some(kind) = Kind::of(state, name_of(file)) else { return false };
        if !kinds.iter().any(|(known, _)| *known == kind) {
            kinds.push((kind, name_of(file).to_owned()));
        }
        true
    });
    let mut kinds = kinds.into_iter();
    match (kinds.next(), kinds.next()) {
        (Some(only), None) => Ok(only),
        (Some((_, name)), Some((_, other))) => plan_err!(
            "'{path}' has files of several kinds, such as '{name}' and '{other}'. Choose one with a glob, such as *.{}",
            name.split_once('.').unwrap_or_default().1
        ),
        (None, _) => plan_err!(
            "cannot tell the format of '{path}' from the ending of '{any}'. The endings are .parquet, .arrow, .csv, .tsv, .jsonl, .npy, \
             .fvecs, .bvecs, .fbin, .u8bin and .i8bin"
        ),
    }
}

async fn local_table(format: Format, listing: &Listing) -> Result<Arc<dyn TableProvider>> {
    let files = listing.local_files()?;
    Ok(Arc::new(unblock(move || FileTable::open(format, files)).await?))
}

/// A table of files in a format that DataFusion reads.
async fn listed_table(
    state: &SessionState,
    listing: &Listing,
    format: &str,
    ending: &Ending<'_>,
) -> Result<Arc<dyn TableProvider>> {
    let factory = state
        .get_file_format_factory(format)
        .ok_or_else(|| plan_datafusion_err!("the session cannot read {format} files"))?;
    let compression = ending.compression.filter(|_| format != "parquet");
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
    let options = ListingOptions::new(Arc::clone(&format)).with_file_extension(ending.written);

    let repeats_a_folder =
        files.iter().flat_map(|file| listing.constants(file)).any(|(name, _)| schema.index_of(&name).is_ok());
    let config = if !repeats_a_folder && listing.agrees_with_datafusion(state, ending.written).await? {
        ListingTableConfig::new(listing.url.clone())
            .with_listing_options(options)
            .infer_partitions_from_path(state)
            .await?
    } else if listing.is_local() && PagedParquet::reads(format.as_ref()) {
        let files = Listing { url: listing.url.clone(), files }.local_files()?;
        return Ok(Arc::new(PagedParquet::of_files(&schema, files)));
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
