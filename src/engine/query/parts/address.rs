//! Names a store to another process.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::engine::job::{Error, Result};
use crate::engine::store::{Location, Snapshot};

/// A store as the client saw it, whatever is written later.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoreAddress {
    path: PathBuf,
    manifest: Vec<u8>,
}

impl StoreAddress {
    pub fn of(store: &Snapshot) -> Result<Self> {
        let path = store.location.folder().ok_or_else(|| Error::Internal("the store is not in a folder".into()))?;
        Ok(Self { path: path.to_owned(), manifest: store.manifest.encode()? })
    }

    pub fn open(&self) -> Result<Snapshot> {
        if !self.path.is_dir() {
            return Err(Error::Input(format!(
                "there is no folder '{}' here. Stores and sources must have the same path on every node",
                self.path.display()
            )));
        }
        Snapshot::decode(&Location::Folder(self.path.clone()), &self.manifest, 0)
    }
}
