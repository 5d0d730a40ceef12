//! Changes a store: all or nothing, and durable once it returns.

use std::time::Duration;

use super::folder_writer::FolderWriter;
use super::format::Manifest;
use super::location::Location;
use super::names::random_id;
use super::remote::RemoteWriter;
use super::snapshot::Snapshot;
use crate::engine::job::{Error, Job, Result};

/// The times that a commit gives way to other writers.
const MOST_TRIES: u32 = 100;

/// A write to a store. Dropping it removes whatever was not committed.
pub struct Transaction {
    writer: Writer,
    is_new: bool,
}

enum Writer {
    Folder(FolderWriter),
    Remote(RemoteWriter),
}

impl Transaction {
    pub fn create(job: &Job, location: &Location) -> Result<Self> {
        let writer = match location {
            Location::Folder(path) => Writer::Folder(FolderWriter::create(job, path)?),
            Location::Remote(remote) => Writer::Remote(RemoteWriter::create(&remote.objects)?),
        };
        Ok(Self {
            writer,
            is_new: true,
        })
    }

    /// For a store that exists. In a folder, it waits until no other writer has it.
    pub fn open(job: &Job, location: &Location) -> Result<Self> {
        let writer = match location {
            Location::Folder(path) => Writer::Folder(FolderWriter::open(job, path)?),
            Location::Remote(remote) => Writer::Remote(RemoteWriter::open(&remote.objects)?),
        };
        Ok(Self {
            writer,
            is_new: false,
        })
    }

    /// Where new files go.
    pub fn location(&self) -> Location {
        match &self.writer {
            Writer::Folder(writer) => writer.location(),
            Writer::Remote(writer) => writer.location(),
        }
    }

    /// The store as it is now, unless it is yet to be made.
    pub fn present(&self) -> Result<Option<Snapshot>> {
        (!self.is_new)
            .then(|| Snapshot::open(&self.location()).inspect(Snapshot::release))
            .transpose()
    }

    /// Commits the manifest that `change` makes of the present store. It is called again if another writer comes first.
    pub fn commit(
        mut self,
        job: &Job,
        mut change: impl FnMut(Option<&Snapshot>) -> Result<Manifest>,
    ) -> Result<()> {
        for tries in 0..MOST_TRIES {
            let present = self.present()?;
            let manifest = Manifest {
                commit: random_id(),
                replaced: Vec::new(),
                ..change(present.as_ref())?
            };
            let writer = match &mut self.writer {
                Writer::Folder(writer) => return writer.publish(job, &manifest),
                Writer::Remote(writer) => writer,
            };
            if writer.publish(
                job,
                present.as_ref().map(|it| (&it.manifest, it.number)),
                manifest,
            )? {
                return Ok(());
            }
            if self.is_new {
                return Err(self.location().taken(true));
            }
            std::thread::sleep(Duration::from_millis(rand::random_range(
                0..10 << tries.min(6),
            )));
        }
        let location = self.location();
        Err(Error::Input(format!(
            "other writers keep changing the store at '{location}'. Run the statement again"
        )))
    }
}
