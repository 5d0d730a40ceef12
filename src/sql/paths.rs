//! Paths as table names: a file, a glob, a folder of files, or a store.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{DynamicFileCatalog, TableProvider, UrlTableFactory};
use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use parking_lot::RwLock;

use super::session::rebuild;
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
    let Ok(url) = ListingTableUrl::parse(path) else { return Ok(None) };
    let store = state.runtime_env().object_store(&url)?;
    let Ok(files) = url.list_all_files(state, store.as_ref(), "").await else { return Ok(None) };
    let files: Vec<_> = files.try_collect().await?;
    let mut names = files
        .iter()
        .filter_map(|file| file.location.filename())
        .filter(|name| !url.is_collection() || !name.starts_with(['_', '.']));
    let Some(name) = names.next() else { return Ok(None) };
    let extension = name.rsplit('.').next().unwrap_or_default();
    let Some(format) = state.get_file_format_factory(extension) else {
        return plan_err!("cannot tell the format of '{path}' from the ending of '{name}'");
    };
    let options = ListingOptions::new(format.create(state, &Default::default())?).with_file_extension(extension);
    let config = ListingTableConfig::new(url).with_listing_options(options).infer_partitions_from_path(state).await?;
    Ok(Some(Arc::new(ListingTable::try_new(
        config
            .infer_schema(state)
            .await
            .map_err(|error| plan_datafusion_err!("cannot read '{path}': {}", error.strip_backtrace()))?,
    )?)))
}
