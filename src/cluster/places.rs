//! The files that nodes share: how each finds them, and whether it can.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use crate::engine::parts::{Place, Resolver, Scratch, StoreAddress};
use crate::engine::{self, Error, Objects, Part};
use crate::sql::error::from_datafusion;
use crate::sql::objects::Prefix;
use crate::sql::stores::local_path;

/// The objects whose [`Objects::url`] this is, reached with this node's own keys.
pub fn objects_at(runtime: &RuntimeEnv, url: &str) -> engine::Result<Arc<dyn Objects>> {
    let find = || -> Result<Arc<dyn Objects>> {
        let (root, prefix) = url.split_at(
            url.match_indices('/')
                .nth(2)
                .map_or(url.len(), |(at, _)| at),
        );
        let root = ObjectStoreUrl::parse(root)?;
        Ok(Arc::new(Prefix::new(
            runtime.object_store(&root)?,
            root.as_str(),
            Path::parse(prefix)?,
        )))
    };
    find().map_err(from_datafusion)
}

/// A place of its own under the path or the URL `parent`.
pub fn scratch_in(runtime: &RuntimeEnv, parent: &str) -> engine::Result<Scratch> {
    let Some(folder) = local_path(parent) else {
        let url = format!(
            "{}/{}{:016x}",
            parent.trim_end_matches('/'),
            Scratch::NAME,
            rand::random::<u64>()
        );
        return objects_at(runtime, &url).map(Scratch::at);
    };
    Scratch::in_folder(&folder)
}

/// Something that every executor must reach.
#[derive(Clone, Serialize, Deserialize)]
pub enum Need {
    Place(Place),
    Store(StoreAddress),
    File(PathBuf),
    /// The URL of a prefix, and a name under it.
    Object(String, String),
}

impl Need {
    pub fn check(&self, resolver: Resolver) -> engine::Result<()> {
        match self {
            Self::Place(place) => place.check(resolver),
            Self::Store(store) => store.open(resolver).map(drop),
            Self::File(path) => std::fs::File::open(path)
                .map(drop)
                .map_err(Error::io("read", path)),
            Self::Object(url, name) => resolver(url)?.read(
                &mut [Part {
                    name,
                    offset: 0,
                    into: &mut [0],
                }],
                &|| Ok(()),
            ),
        }
    }
}
