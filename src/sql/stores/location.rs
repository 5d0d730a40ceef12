//! What the path or the URL of a store stands for.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use url::{Position, Url};

use crate::engine::{LOCK, Location, is_store};
use crate::sql::objects::Prefix;

fn as_url(location: &str) -> Option<Url> {
    Url::parse(location)
        .ok()
        .filter(|_| location.contains("://"))
}

/// The path that a location names, if it is on the local file system.
pub fn local_path(location: &str) -> Option<PathBuf> {
    match as_url(location) {
        Some(url) => url.to_file_path().ok().filter(|_| url.scheme() == "file"),
        None => std::path::absolute(location).ok(),
    }
}

/// The object store of a URL, its own URL, and the prefix there.
fn resolve(
    runtime: &RuntimeEnv,
    url: &Url,
) -> Result<(Arc<dyn ObjectStore>, ObjectStoreUrl, Path)> {
    if url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
        return plan_err!(
            "the URL of a store has only a bucket and a path, without ? or #. Keys go in environment variables"
        );
    }
    let root = ObjectStoreUrl::parse(&url[..Position::BeforePath])?;
    Ok((
        runtime.object_store(&root)?,
        root,
        Path::from_url_path(url.path())?,
    ))
}

/// Where a store at `location` is, or would be.
pub fn locate(runtime: &RuntimeEnv, location: &str) -> Result<Location> {
    match (
        local_path(location),
        as_url(location).filter(|url| url.scheme() != "file"),
    ) {
        (Some(path), _) => Ok(Location::Folder(path)),
        (None, Some(url)) => {
            let (store, root, prefix) = resolve(runtime, &url)?;
            Ok(Location::remote(Arc::new(Prefix::new(
                store,
                root.as_str(),
                prefix,
            ))))
        }
        (None, None) => plan_err!("'{location}' cannot be the path of a store"),
    }
}

/// `None` unless there is a store at `location`.
pub async fn find_store(runtime: &RuntimeEnv, location: &str) -> Result<Option<Location>> {
    if let Some(path) = local_path(location) {
        return Ok(is_store(&path).then_some(Location::Folder(path)));
    }
    // A web server cannot list a store's files, and may answer to any name.
    let may_be_store = |url: &Url| !["http", "https", "file"].contains(&url.scheme());
    let Some(url) = as_url(location).filter(may_be_store) else {
        return Ok(None);
    };
    if url.password().is_none() && location.contains(['*', '?', '[', '#']) {
        return Ok(None);
    }
    let (store, _, prefix) = resolve(runtime, &url)?;
    match store.head(&prefix.join(LOCK)).await {
        Ok(_) => locate(runtime, location).map(Some),
        // Without the right to list a bucket, a missing object is a forbidden one.
        Err(
            object_store::Error::NotFound { .. } | object_store::Error::PermissionDenied { .. },
        ) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
