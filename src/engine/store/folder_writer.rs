//! Commits to a store's folder, and removes the files that nobody needs any more.
//!
//! New files are written and synced first. One rename then makes them part of the store: of the
//! whole folder for a new store, and else of the manifest.

use std::collections::HashSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::disk::{create_folders, is_mount_point, step, sync, sync_folder};
use super::folder::{is_store, manifest_path, names_in, read_file};
use super::format::Manifest;
use super::location::Location;
use super::names::{FileId, file_id, manifest_number, random_id, seconds};
use crate::engine::job::{Error, Job, LOCK, OwnFolder, Result};

const NEXT_MANIFEST: &str = "MANIFEST.next";
/// A replaced manifest keeps a second name, through which its readers' locks can be seen. The time of its end follows.
const LINKED: &str = "MANIFEST.old-";
/// The same where there are no hard links. Nobody can tell whether it is being read.
const COPIED: &str = "MANIFEST.copy-";

/// The right to write to a folder. Dropping it removes whatever was not committed.
pub(super) struct FolderWriter {
    folder: PathBuf,
    /// A new store's hidden folder, and where that goes once it is whole.
    building: Option<(OwnFolder, PathBuf)>,
    /// Of a store that exists.
    lock: Option<File>,
    /// Over a network a rename can report failure and yet happen.
    is_in_doubt: bool,
    grace_period: Duration,
}

impl FolderWriter {
    /// Starts a new store at `path`, in a hidden folder beside it.
    pub fn create(job: &Job, path: &Path) -> Result<Self> {
        let taken = match fs::read_dir(path) {
            Ok(mut entries) => entries.next().is_some(),
            Err(_) => path.symlink_metadata().is_ok(),
        };
        if taken {
            return Err(Location::Folder(path.to_owned()).taken(is_store(path)));
        }
        let path = fs::canonicalize(path)
            .or_else(|_| std::path::absolute(path))
            .map_err(Error::io("find", path))?;
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(Error::Input(format!(
                "'{}' cannot be the path of a store",
                path.display()
            )));
        };
        if is_mount_point(&path, parent) {
            return Err(Error::Input(format!(
                "'{}' is a mount point, which a store cannot replace. Choose a path inside it",
                path.display()
            )));
        }
        create_folders(parent).map_err(Error::io("create", parent))?;
        // It takes the place of an empty folder, whose mode may keep the rows private.
        let own = OwnFolder::create(
            parent,
            &format!(".{}.building-", name.to_string_lossy()),
            Some(&path),
        );
        let own = own.map_err(Error::io("create", &path))?;
        let folder = own.path().to_owned();
        let grace_period = job.grace_period;
        Ok(Self {
            folder,
            building: Some((own, path)),
            lock: None,
            is_in_doubt: false,
            grace_period,
        })
    }

    /// Waits until no other writer has the store.
    pub fn open(job: &Job, folder: &Path) -> Result<Self> {
        if !is_store(folder) {
            return Err(Location::Folder(folder.to_owned()).no_store());
        }
        let path = folder.join(LOCK);
        let lock = File::options()
            .create(true)
            .truncate(false)
            .write(true)
            .open(&path);
        let lock = lock.map_err(Error::io("lock", &path))?;
        while let Err(error) = lock.try_lock() {
            match error {
                TryLockError::WouldBlock => job
                    .check()
                    .map(|()| std::thread::sleep(Duration::from_millis(10)))?,
                TryLockError::Error(error) => return Err(Error::io("lock", &path)(error)),
            }
        }
        let folder = folder.to_owned();
        let grace_period = job.grace_period;
        let writer = Self {
            folder,
            building: None,
            lock: Some(lock),
            is_in_doubt: false,
            grace_period,
        };
        writer.sweep().ok();
        Ok(writer)
    }

    /// Where new files go.
    pub fn location(&self) -> Location {
        Location::Folder(self.folder.clone())
    }

    /// Makes `manifest` the store's. The files that it names are synced already.
    pub fn publish(&mut self, job: &Job, manifest: &Manifest) -> Result<()> {
        let next = self.folder.join(NEXT_MANIFEST);
        let bytes = manifest.encode()?;
        let write = || {
            File::create(&next)
                .and_then(|mut file| file.write_all(&bytes).and_then(|()| sync(&file)))
        };
        let written = step(&next, write).and_then(|()| self.keep_for_readers());
        written
            .and_then(|()| sync_folder(&self.folder))
            .map_err(Error::io("write", &next))?;
        job.check()?;
        self.is_in_doubt = true;
        step(&next, || fs::rename(&next, manifest_path(&self.folder)))
            .map_err(Error::io("write", &next))?;
        sync_folder(&self.folder).map_err(Error::io("sync", &self.folder))?;
        self.is_in_doubt = false;
        let Some((mut own, path)) = self.building.take() else {
            return Ok(());
        };
        self.sweep().ok();
        step(&path, || own.rename(&path)).map_err(Error::io("create", &path))?;
        path.parent()
            .map_or(Ok(()), sync_folder)
            .map_err(Error::io("sync", &path))
    }

    fn keep_for_readers(&self) -> io::Result<()> {
        if self.building.is_some() {
            return Ok(());
        }
        let present = manifest_path(&self.folder);
        let named = |kind: &str| {
            self.folder.join(format!(
                "{kind}{}-{:x}",
                seconds(SystemTime::now()),
                random_id()
            ))
        };
        step(&present, || fs::hard_link(&present, named(LINKED)))
            .or_else(|_| step(&present, || fs::write(named(COPIED), fs::read(&present)?)))
    }

    /// Whether a reader may still have the replaced manifest `name`. `None` if it is no such manifest.
    fn may_be_read(&self, name: &str) -> Option<bool> {
        let ended: u64 = name
            .strip_prefix(LINKED)
            .or(name.strip_prefix(COPIED))?
            .split_once('-')?
            .0
            .parse()
            .ok()?;
        // NFS locks only a file that is open for writing.
        let file = File::options()
            .write(true)
            .open(self.folder.join(name))
            .ok()
            .filter(|_| name.starts_with(LINKED));
        Some(
            match file.map(|file| file.try_lock().map(|()| file.unlock())) {
                Some(Ok(_)) => false,
                Some(Err(TryLockError::WouldBlock)) => true,
                _ => seconds(SystemTime::now()).saturating_sub(ended) < self.grace_period.as_secs(),
            },
        )
    }

    /// Removes what writers have left unfinished, and what they have replaced and no reader needs.
    fn sweep(&self) -> Result<()> {
        let files_of = |path: &Path| {
            Manifest::decode(path, &read_file(path)?.0).map(|it| Vec::from_iter(it.files()))
        };
        let present = manifest_path(&self.folder);
        let names = Vec::from_iter(names_in(&self.folder));
        let mut kept = HashSet::<FileId>::from_iter(files_of(&present)?);
        let mut unused = Vec::new();
        for name in &names {
            let is_outdated = manifest_number(name).is_some() && !present.ends_with(name);
            match self.may_be_read(name) {
                Some(true) => kept.extend(files_of(&self.folder.join(name))?),
                Some(false) => unused.push(name),
                None => unused.extend((is_outdated || name == NEXT_MANIFEST).then_some(name)),
            }
        }
        let pages = Vec::from_iter(
            names
                .iter()
                .filter(|name| file_id(name).is_some_and(|id| !kept.contains(&id))),
        );
        if !pages.is_empty() {
            // A writer may have been killed before its rename was durable.
            sync_folder(&self.folder).map_err(Error::io("sync", &self.folder))?;
        }
        for path in unused
            .into_iter()
            .chain(pages)
            .map(|name| self.folder.join(name))
        {
            step(&path, || fs::remove_file(&path)).ok();
        }
        Ok(())
    }
}

impl Drop for FolderWriter {
    fn drop(&mut self) {
        let Some(lock) = self.lock.take() else { return };
        if !self.is_in_doubt {
            self.sweep().ok();
        }
        // Closing is not enough, since a process that was forked meanwhile has the file open too.
        lock.unlock().ok();
    }
}
