//! Where a store's files lie, and the making of new ones.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::file::PagedFile;
use super::names::{FileId, file_name, random_id};
use super::objects::Objects;
use super::writer::FileWriter;
use crate::engine::job::{Error, Job, Mutex, Result};

#[derive(Clone, Debug)]
pub enum Location {
    Folder(PathBuf),
    Remote(Remote),
}

#[derive(Clone, Debug)]
pub struct Remote {
    pub(super) objects: Arc<dyn Objects>,
    /// The files that were written through this value or its clones.
    pub(super) uploaded: Arc<Mutex<Vec<FileId>>>,
}

impl Location {
    pub fn remote(objects: Arc<dyn Objects>) -> Self {
        Self::Remote(Remote {
            objects,
            uploaded: Arc::default(),
        })
    }

    pub fn folder(&self) -> Option<&Path> {
        if let Self::Folder(path) = self {
            Some(path)
        } else {
            None
        }
    }

    /// Takes a file that another process has written here for one of this writer's.
    pub fn adopt(&self, file: FileId) {
        if let Self::Remote(remote) = self {
            remote.uploaded.lock().push(file);
        }
    }

    /// For messages.
    pub(super) fn path_of(&self, name: &str) -> PathBuf {
        match self {
            Self::Folder(path) => path.join(name),
            Self::Remote(remote) => remote.objects.path_of(name),
        }
    }

    pub(super) fn no_store(&self) -> Error {
        Error::Input(format!(
            "there is no store at '{self}'. Make one with COPY ... STORED AS VECTORS"
        ))
    }

    /// Why no new store can be made here.
    pub(super) fn taken(&self, is_store: bool) -> Error {
        let remedy = match is_store {
            true => {
                "is a store. Add to it with INSERT INTO, replace its rows with INSERT OVERWRITE, or choose another path"
            }
            false => "holds something else. Choose another path",
        };
        Error::Input(format!("'{self}' exists already, and {remedy}"))
    }

    /// A file whose payload ends in the page that holds offset `end`.
    pub(super) fn file(&self, id: FileId, end: u64) -> Result<PagedFile> {
        match self {
            Self::Folder(path) => PagedFile::stored(path.join(file_name(id)), id, end),
            Self::Remote(remote) => Ok(PagedFile::remote(&remote.objects, file_name(id), id)),
        }
    }

    /// Makes a durable file of what `write` writes, and then of the bytes that it returns.
    /// Returns where those lie.
    pub(super) fn write_file(
        &self,
        job: &Job,
        write: impl FnOnce(&FileWriter) -> Result<Vec<u8>>,
    ) -> Result<(FileId, std::ops::Range<u64>)> {
        let id = random_id();
        // Many threads fill a file in no order, so an object is made on disk first.
        let writer = FileWriter::new(match self {
            Self::Folder(path) => PagedFile::create(path.join(file_name(id)), id)?,
            Self::Remote(_) => PagedFile::temporary(job)?.salted(id),
        })?;
        let last = write(&writer)?;
        let mut buffer = writer.buffer();
        buffer.extend(&last);
        let start = writer.append(job, buffer)?;
        let file = writer.finish()?;
        let end = start + last.len() as u64;
        match self {
            Self::Folder(_) => file.sync()?,
            Self::Remote(Remote { objects, uploaded }) => {
                uploaded.lock().push(id);
                file.upload(job, objects.as_ref(), &file_name(id), end)?;
            }
        }
        Ok((id, start..end))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Folder(path) => path.display().fmt(f),
            Self::Remote(remote) => f.write_str(remote.objects.url()),
        }
    }
}
