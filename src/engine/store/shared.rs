//! Stores and files that several processes share.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::disk::create_folders;
use super::names::FileId;
use super::{Location, Objects, Snapshot};
use crate::engine::job::{Error, Job, OwnFolder, Result};

/// Gives the objects whose [`Objects::url`] this is.
pub type Resolver<'a> = &'a dyn Fn(&str) -> Result<Arc<dyn Objects>>;

/// Names a [`Location`] to another process, which has keys of its own.
#[derive(Clone, Serialize, Deserialize)]
pub enum Place {
    Folder(PathBuf),
    Url(String),
}

impl Place {
    pub fn of(location: &Location) -> Self {
        location.folder().map_or_else(
            || Self::Url(location.to_string()),
            |path| Self::Folder(path.to_owned()),
        )
    }

    pub fn locate(&self, resolver: Resolver) -> Result<Location> {
        match self {
            Self::Folder(path) if path.is_dir() => Ok(Location::Folder(path.clone())),
            Self::Folder(path) => Err(Error::Input(format!(
                "an executor has no folder '{}'",
                path.display()
            ))),
            Self::Url(url) => resolver(url).map(Location::remote),
        }
    }

    /// Fails unless this process can reach it.
    pub fn check(&self, resolver: Resolver) -> Result<()> {
        if let Location::Remote(remote) = self.locate(resolver)? {
            remote.objects.list().map(drop)
        } else {
            Ok(())
        }
    }
}

/// A store as the client saw it, whatever is written later.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoreAddress {
    place: Place,
    manifest: Vec<u8>,
}

impl StoreAddress {
    pub fn of(store: &Snapshot) -> Result<Self> {
        Ok(Self {
            place: Place::of(&store.location),
            manifest: store.manifest.encode()?,
        })
    }

    pub fn open(&self, resolver: Resolver) -> Result<Snapshot> {
        Snapshot::decode(&self.place.locate(resolver)?, &self.manifest, 0)
    }
}

/// Bytes that one process leaves for another. No manifest names their file.
#[derive(Clone, Serialize, Deserialize)]
pub struct Parcel {
    pub file: FileId,
    bytes: u64,
}

impl Parcel {
    pub fn write(job: &Job, location: &Location, bytes: Vec<u8>) -> Result<Self> {
        location
            .write_file(job, |_| Ok(bytes))
            .map(|(file, range)| Self {
                file,
                bytes: range.end,
            })
    }

    pub fn read(&self, location: &Location) -> Result<Vec<u8>> {
        location
            .file(self.file, self.bytes)?
            .read_range(0..self.bytes)
    }
}

/// A place for temporary stores. Dropping it removes them.
pub struct Scratch {
    pub location: Location,
    _folder: Option<OwnFolder>,
}

impl Scratch {
    /// The start of its name.
    pub const NAME: &str = "vecjoin-cluster-";

    /// A new folder, which is as open to other users as `parent` is.
    pub fn in_folder(parent: &Path) -> Result<Self> {
        let own = create_folders(parent)
            .and_then(|()| OwnFolder::create(parent, Self::NAME, Some(parent)));
        let own = own.map_err(Error::io("make a folder in", parent))?;
        Ok(Self {
            location: Location::Folder(own.path().to_owned()),
            _folder: Some(own),
        })
    }

    /// A prefix that nothing else uses.
    pub fn at(objects: Arc<dyn Objects>) -> Self {
        Self {
            location: Location::remote(objects),
            _folder: None,
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Location::Remote(remote) = &self.location {
            remote.objects.remove(
                remote
                    .objects
                    .list()
                    .into_iter()
                    .flatten()
                    .map(|object| object.name)
                    .collect(),
            );
        }
    }
}
