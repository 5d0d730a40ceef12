//! Object storage in memory, and a store in either kind of place.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::support::files;
use crate::engine::*;

#[derive(Default)]
pub struct Bucket {
    objects: Mutex<BTreeMap<String, (Vec<u8>, SystemTime)>>,
    fault: Mutex<Option<Fault>>,
    ignores_conditions: bool,
}

impl std::fmt::Debug for Bucket {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(self.url())
    }
}

impl Bucket {
    pub fn without_conditional_puts() -> Self {
        Self {
            ignores_conditions: true,
            ..Self::default()
        }
    }

    pub fn age_by(&self, time: Duration) {
        self.objects
            .lock()
            .values_mut()
            .for_each(|(_, written)| *written -= time);
    }

    fn change(&self, name: &str, mut change: impl FnMut() -> io::Result<()>) -> Result<()> {
        let fault = self.fault.lock().clone();
        let outcome = if let Some(fault) = fault {
            fault(&mut change)
        } else {
            change()
        };
        outcome.map_err(Error::io("write", &self.path_of(name)))
    }

    fn put(&self, name: &str, bytes: &[u8], only_if_new: bool) -> Result<()> {
        self.change(name, || {
            let objects = &mut *self.objects.lock();
            if only_if_new && objects.contains_key(name) {
                return Err(ErrorKind::AlreadyExists.into());
            }
            objects.insert(name.to_owned(), (bytes.to_vec(), SystemTime::now()));
            Ok(())
        })
    }
}

impl Objects for Bucket {
    fn url(&self) -> &str {
        "memory://bucket"
    }

    fn list(&self) -> Result<Vec<Listed>> {
        let listed = |(name, (bytes, written)): (&String, &(Vec<u8>, _))| Listed {
            name: name.clone(),
            size: bytes.len() as u64,
            written: *written,
        };
        Ok(self.objects.lock().iter().map(listed).collect())
    }

    fn read(&self, parts: &mut [Part], _: &dyn Fn() -> Result<()>) -> Result<()> {
        let objects = self.objects.lock();
        parts
            .iter_mut()
            .try_for_each(|Part { name, offset, into }| {
                let bytes = objects
                    .get(*name)
                    .ok_or(ErrorKind::NotFound)
                    .and_then(|(bytes, _)| {
                        bytes
                            .get(*offset as usize..*offset as usize + into.len())
                            .ok_or(ErrorKind::UnexpectedEof)
                    });
                bytes
                    .map(|bytes| into.copy_from_slice(bytes))
                    .map_err(|kind| Error::io("read", &self.path_of(name))(kind.into()))
            })
    }

    fn create(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.put(name, bytes, !self.ignores_conditions)
    }

    fn upload(
        &self,
        name: &str,
        size: u64,
        chunks: &mut dyn Iterator<Item = Result<Vec<u8>>>,
    ) -> Result<()> {
        let bytes = chunks.collect::<Result<Vec<_>>>()?.concat();
        assert_eq!(bytes.len() as u64, size);
        self.put(name, &bytes, false)
    }

    fn remove(&self, names: Vec<String>) {
        for name in names {
            let remove = || {
                self.objects.lock().remove(&name);
                Ok(())
            };
            self.change(&name, remove).ok();
        }
    }
}

/// Each with its path from the place.
pub type Files = Vec<(String, Vec<u8>)>;

/// Where a test's store is, or will be.
#[derive(Clone)]
pub enum Place {
    /// The store is its subfolder `s`.
    Disk(Arc<tempfile::TempDir>),
    Remote(Arc<Bucket>),
}

impl Place {
    pub fn both() -> [Self; 2] {
        [
            Self::Disk(Arc::new(tempfile::tempdir().unwrap())),
            Self::Remote(Arc::default()),
        ]
    }

    pub fn location(&self) -> Location {
        match self {
            Self::Disk(folder) => Location::Folder(folder.path().join("s")),
            Self::Remote(bucket) => Location::remote(Arc::clone(bucket) as _),
        }
    }

    pub fn open(&self) -> Result<Arc<Snapshot>> {
        Snapshot::open(&self.location()).map(Arc::new)
    }

    pub fn files(&self) -> Files {
        let read = |root: &Path, file: &Path| {
            Some((
                file.strip_prefix(root)
                    .unwrap()
                    .to_str()
                    .unwrap()
                    .to_owned(),
                std::fs::read(file).ok()?,
            ))
        };
        match self {
            Self::Disk(folder) => files(folder.path())
                .iter()
                .filter_map(|file| read(folder.path(), file))
                .collect(),
            Self::Remote(bucket) => bucket
                .objects
                .lock()
                .iter()
                .map(|(name, it)| (name.clone(), it.0.clone()))
                .collect(),
        }
    }

    /// Another place of the same kind.
    pub fn like_with(&self, files: &Files) -> Self {
        let [disk, remote] = Self::both();
        let place = if let Self::Disk(_) = self {
            disk
        } else {
            remote
        };
        for (name, bytes) in files {
            match &place {
                Self::Disk(folder) => {
                    let path = folder.path().join(name);
                    std::fs::create_dir_all(path.parent().unwrap())
                        .and_then(|()| std::fs::write(path, bytes))
                        .unwrap();
                }
                Self::Remote(bucket) => bucket.put(name, bytes, true).unwrap(),
            }
        }
        place
    }

    pub fn set_fault(&self, fault: Option<Fault>) {
        match self {
            Self::Disk(folder) => {
                let (folder, faults) = (folder.path().canonicalize().unwrap(), &mut *FAULTS.lock());
                faults.retain(|(other, _)| *other != folder);
                faults.extend(fault.map(|fault| (folder, fault)));
            }
            Self::Remote(bucket) => *bucket.fault.lock() = fault,
        }
    }
}
