//! Reads the manifest of a store's folder.
//!
//! A reader keeps a shared lock on the manifest that it has read. Writers remove no file that such a manifest names.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use super::format::LONGEST_MANIFEST;
use super::names::{MANIFEST, file_id, manifest_name, manifest_number};
use crate::engine::job::{Error, LOCK, Result};

/// Whether `path` is a store, sound or not.
pub fn is_store(path: &Path) -> bool {
    // Any two of the three kinds of file will do, so that a missing one is reported as missing.
    match (path.join(MANIFEST).is_file(), path.join(LOCK).is_file()) {
        (false, false) => false,
        (true, true) => true,
        _ => names_in(path).any(|name| file_id(&name).is_some()),
    }
}

pub(super) fn names_in(folder: &Path) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok())
}

/// A folder that was copied from object storage has numbered manifests, and the last of them counts.
pub(super) fn manifest_path(folder: &Path) -> PathBuf {
    folder.join(manifest_name(
        names_in(folder)
            .filter_map(|name| manifest_number(&name))
            .max()
            .unwrap_or(0),
    ))
}

/// Keeps the files of a manifest from being removed, where the file system has locks.
#[derive(Debug, Default)]
pub(super) struct Pin(Option<File>);

impl Drop for Pin {
    /// Closing is not enough, since a process that was forked meanwhile has the file open too.
    fn drop(&mut self) {
        self.0.take().map(|file| file.unlock());
    }
}

pub(super) fn read_file(path: &Path) -> Result<(Vec<u8>, File)> {
    let mut bytes = Vec::new();
    let file = File::open(path).map_err(Error::io("read", path))?;
    (&file)
        .take(LONGEST_MANIFEST)
        .read_to_end(&mut bytes)
        .map_err(Error::io("read", path))?;
    Ok((bytes, file))
}

/// `None` if there is no store.
pub(super) fn read_manifest(folder: &Path) -> Result<Option<(Vec<u8>, Pin)>> {
    if !is_store(folder) {
        return Ok(None);
    }
    let mut earlier = read_file(&manifest_path(folder))?;
    loop {
        let (bytes, file) = earlier;
        let pin = Pin(file.lock_shared().is_ok().then_some(file));
        // A writer may have replaced it, and found it unlocked, before the lock was taken.
        earlier = read_file(&manifest_path(folder))?;
        if earlier.0 == bytes {
            return Ok(Some((bytes, pin)));
        }
    }
}
