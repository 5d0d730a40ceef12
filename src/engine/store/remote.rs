//! Reads and commits the manifests of a store on object storage.
//!
//! There are no locks. A commit creates the next numbered manifest on the condition that nobody else has. Readers
//! cannot be seen, so replaced files stay for the grace period.

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::format::{LONGEST_MANIFEST, Manifest, Replaced};
use super::location::{Location, Remote};
use super::names::{
    FileId, file_id, file_name, manifest_name, manifest_number, random_id, seconds,
};
use super::objects::{Listed, Objects, Part};
use crate::engine::job::{Error, Job, LOCK, Result};

/// An old manifest stays this long at least, so that a writer who has just seen its number free cannot take it again.
const MANIFEST_LIFE: Duration = Duration::from_secs(60 * 60);
/// A file that no manifest names may be a running writer's. At this age it is taken for a dead one's.
const UNNAMED_LIFE: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// Tries of one conditional put whose outcome stays unknown.
const PUTS: u32 = 4;

fn newest(listing: &[Listed]) -> Option<(u64, &Listed)> {
    listing
        .iter()
        .filter_map(|object| Some((manifest_number(&object.name)?, object)))
        .max_by_key(|(number, _)| *number)
}

fn age(object: &Listed) -> Duration {
    object.written.elapsed().unwrap_or_default()
}

fn read_whole(objects: &dyn Objects, object: &Listed) -> Result<Vec<u8>> {
    let mut bytes = vec![0; object.size.min(LONGEST_MANIFEST) as usize];
    objects
        .read(
            &mut [Part {
                name: &object.name,
                offset: 0,
                into: &mut bytes,
            }],
            &|| Ok(()),
        )
        .map(|()| bytes)
}

/// The newest one and its number. `None` if there is no store.
pub(super) fn read_manifest(objects: &dyn Objects) -> Result<Option<(Vec<u8>, u64)>> {
    newest(&objects.list()?)
        .map(|(number, object)| Ok((read_whole(objects, object)?, number)))
        .transpose()
}

/// Fails unless the server refuses to create an object twice. Afterwards there is one called `name`.
fn require_conditional_puts(objects: &dyn Objects, name: &str) -> Result<()> {
    let mut created = 0;
    let mut failures = 0;
    while created < 2 {
        match objects.create(name, &[]) {
            Ok(()) => created += 1,
            Err(error) if error.is_io(ErrorKind::AlreadyExists) => return Ok(()),
            Err(error) if error.is_io(ErrorKind::Unsupported) => break,
            Err(error) if failures > 0 => return Err(error),
            Err(_) => failures += 1,
        }
    }
    Err(Error::Input(format!(
        "the object store of '{}' has no conditional puts (If-None-Match), so one writer could undo another's work. \
         Write the store to a local folder, and copy its files there",
        objects.url()
    )))
}

/// Dropping it removes the files that it has uploaded and not committed.
pub(super) struct RemoteWriter(Remote);

impl RemoteWriter {
    /// For a new store. What a killed writer has left does not stand in its way.
    pub fn create(objects: &Arc<dyn Objects>) -> Result<Self> {
        let writer = Self::new(objects);
        let listing = objects.list()?;
        if listing
            .iter()
            .any(|object| object.name != LOCK && file_id(&object.name).is_none())
        {
            return Err(writer.location().taken(newest(&listing).is_some()));
        }
        let probe = random_id();
        writer.0.uploaded.lock().push(probe);
        require_conditional_puts(objects.as_ref(), &file_name(probe)).map(|()| writer)
    }

    pub fn open(objects: &Arc<dyn Objects>) -> Result<Self> {
        require_conditional_puts(objects.as_ref(), LOCK).map(|()| Self::new(objects))
    }

    fn new(objects: &Arc<dyn Objects>) -> Self {
        Self(Remote {
            objects: Arc::clone(objects),
            uploaded: Arc::default(),
        })
    }

    /// Where new files go.
    pub fn location(&self) -> Location {
        Location::Remote(self.0.clone())
    }

    /// Makes `manifest` the next after `before`, which has the given number. False if another writer came first.
    pub fn publish(
        &self,
        job: &Job,
        before: Option<(&Manifest, u64)>,
        mut manifest: Manifest,
    ) -> Result<bool> {
        let objects = self.0.objects.as_ref();
        if before.is_none() {
            // It is how a path is known for a store's.
            require_conditional_puts(objects, LOCK)?;
        }
        let listing = objects.list()?;
        if newest(&listing).map(|(number, _)| number) != before.map(|(_, number)| number) {
            return Ok(false);
        }
        let files: HashMap<FileId, &Listed> = listing
            .iter()
            .filter_map(|it| Some((file_id(&it.name)?, it)))
            .collect();
        let old: HashSet<FileId> = before
            .iter()
            .flat_map(|(before, _)| before.files())
            .collect();
        let named: HashSet<FileId> = manifest.files().collect();
        let is_safe = |id: &FileId| {
            files
                .get(id)
                .is_some_and(|file| age(file) < UNNAMED_LIFE / 7 * 6)
        };
        if !named.difference(&old).all(is_safe) {
            return Err(Error::Input(format!(
                "a file that was written to '{}' is not there, or the write has taken six days. Nothing has changed",
                objects.url()
            )));
        }
        let waiting = before
            .iter()
            .flat_map(|(before, _)| &before.replaced)
            .filter(|it| files.contains_key(&it.file));
        let newly = old.difference(&named).map(|&file| Replaced {
            file,
            at: seconds(SystemTime::now()),
        });
        manifest.replaced = waiting.copied().chain(newly).collect();

        job.check()?;
        // While the outcome is unknown, the files must stay.
        let uploaded = self.0.uploaded.lock().clone();
        self.0.uploaded.lock().retain(|id| !named.contains(id));
        let is_ours = self.put(
            &manifest_name(before.map_or(1, |(_, number)| number + 1)),
            &manifest.encode()?,
        )?;
        match is_ours {
            true => objects.remove(expired(job, &listing, &manifest)),
            false => *self.0.uploaded.lock() = uploaded,
        }
        Ok(is_ours)
    }

    /// Whether the object `name` is now `bytes`, which no other writer has, and not another writer's.
    fn put(&self, name: &str, bytes: &[u8]) -> Result<bool> {
        let objects = self.0.objects.as_ref();
        let mut tries = 0;
        loop {
            let Err(error) = objects.create(name, bytes) else {
                return Ok(true);
            };
            // The reply to a put that has worked can be lost, and a refusal can come when nothing was written.
            let found = objects
                .list()
                .ok()
                .and_then(|listing| listing.into_iter().find(|it| it.name == name));
            if let Some(Ok(written)) = found.map(|object| read_whole(objects, &object)) {
                return Ok(written == bytes);
            }
            tries += 1;
            if tries == PUTS {
                return Err(Error::Input(format!(
                    "{error}. The statement has changed the store either in full or not at all: look before you run it again"
                )));
            }
            std::thread::sleep(Duration::from_millis(10 << tries));
        }
    }
}

/// Those of the objects that were there before `manifest` that have had their time.
fn expired(job: &Job, listing: &[Listed], manifest: &Manifest) -> Vec<String> {
    let named = HashSet::<FileId>::from_iter(manifest.files());
    let now = seconds(SystemTime::now());
    let replaced: HashMap<FileId, u64> = manifest
        .replaced
        .iter()
        .map(|it| (it.file, it.at))
        .collect();
    // A reader may have just listed the newest of these manifests. The others were replaced before that was written.
    let settled = listing
        .iter()
        .filter(|it| age(it) > MANIFEST_LIFE)
        .filter_map(|it| manifest_number(&it.name))
        .max();
    let is_expired = |object: &&Listed| match file_id(&object.name) {
        Some(id) if named.contains(&id) => false,
        Some(id) => match replaced.get(&id) {
            Some(&at) => now.saturating_sub(at) >= job.grace_period.as_secs(),
            None => age(object) > UNNAMED_LIFE,
        },
        None => manifest_number(&object.name).is_some_and(|number| Some(number) < settled),
    };
    listing
        .iter()
        .filter(is_expired)
        .map(|object| object.name.clone())
        .collect()
}

impl Drop for RemoteWriter {
    fn drop(&mut self) {
        self.0
            .objects
            .remove(self.0.uploaded.lock().drain(..).map(file_name).collect());
    }
}
