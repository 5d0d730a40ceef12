//! Creates a store's folder, or appends to one: all or nothing, and durable once it returns.
//!
//! New files are written and synced first. One rename then makes them part of the store: of the
//! whole folder for a new store, and of the manifest for an append.

use std::collections::HashSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use arrow::ipc::writer::StreamWriter;

use super::folder::{LOCK, MANIFEST, PAGES_SUFFIX, file_name};
use super::format::{FORMAT_VERSION, FileId, Manifest, SegmentEntry, encode_directory};
use super::merge::merge;
use super::writer::FileWriter;
use super::{Layout, NO_CELL, PagedFile, Segment, Snapshot};
use crate::engine::job::{Error, Job, Phase, Result};
use crate::engine::partition::Prober;
use crate::engine::vector::{Points, Space};

const NEXT_MANIFEST: &str = "MANIFEST.next";

/// What a store's maker chooses.
#[derive(Clone, Copy, Debug)]
pub struct StoreSettings {
    pub vector_column: usize,
    pub sort_by: Option<usize>,
    pub wanted_cells: Option<usize>,
}

/// The right to write to a folder. Dropping it removes whatever was not committed.
pub struct Transaction {
    folder: PathBuf,
    /// Where a new store's folder goes once it is whole.
    destination: Option<PathBuf>,
    /// The files of pages that a manifest has named.
    live: HashSet<FileId>,
    lock: Option<File>,
}

impl Transaction {
    /// Starts a new store at `path`, in a hidden folder beside it.
    pub fn create(path: &Path) -> Result<Self> {
        let taken = match fs::read_dir(path) {
            Ok(mut entries) => entries.next().is_some(),
            Err(_) => path.symlink_metadata().is_ok(),
        };
        if taken {
            let remedy = if Snapshot::exists(path) {
                "is a store. Add to it with INSERT INTO, or choose another path"
            } else {
                "holds something else. Choose another path"
            };
            return Err(Error::Input(format!("'{}' exists already, and {remedy}", path.display())));
        }
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path)).map_err(Error::io("find", path))?;
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
            return Err(Error::Input(format!("'{}' cannot be the path of a store", path.display())));
        };
        if is_mount_point(&path, parent) {
            return Err(Error::Input(format!(
                "'{}' is a mount point, which a store cannot replace. Choose a path inside it",
                path.display()
            )));
        }
        create_durably(parent).map_err(Error::io("create", parent))?;

        let prefix = format!(".{}.building-", name.to_string_lossy());
        for left_over in fs::read_dir(parent)
            .into_iter()
            .flatten()
            .flatten()
            .filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix))
        {
            // Nobody holds the lock of a build that was killed.
            if File::open(left_over.path().join(LOCK)).is_ok_and(|lock| lock.try_lock().is_ok()) {
                fs::remove_dir_all(left_over.path()).ok();
            }
        }
        let folder = parent.join(format!("{prefix}{:08x}", rand::random::<u32>()));
        let start = || {
            fs::create_dir(&folder)?;
            // It takes the place of an empty folder, whose mode may keep the rows private.
            fs::metadata(&path).map_or(Ok(()), |empty| fs::set_permissions(&folder, empty.permissions()))?;
            // The lock is held before it gets its name, so that no other build takes this one for dead.
            let lock = File::create(folder.join(NEXT_MANIFEST))?;
            lock.lock()?;
            fs::rename(folder.join(NEXT_MANIFEST), folder.join(LOCK)).map(|()| lock)
        };
        Ok(Self {
            lock: Some(start().map_err(Error::io("create", &path))?),
            folder,
            destination: Some(path),
            live: HashSet::new(),
        })
    }

    /// Waits until no other writer has the store, and reads its present state.
    pub fn append(job: &Job, path: &Path) -> Result<(Self, Snapshot)> {
        Snapshot::open(path)?;
        let lock_path = path.join(LOCK);
        let lock = File::options()
            .create(true)
            .truncate(false)
            .write(true)
            .open(&lock_path)
            .map_err(Error::io("lock", &lock_path))?;
        while let Err(error) = lock.try_lock() {
            match error {
                TryLockError::WouldBlock => job.check().map(|()| std::thread::sleep(Duration::from_millis(10)))?,
                TryLockError::Error(error) => return Err(Error::io("lock", &lock_path)(error)),
            }
        }
        let snapshot = Snapshot::open(path)?;
        let live = snapshot.manifest.files().collect();
        let transaction = Self { folder: path.to_owned(), destination: None, live, lock: Some(lock) };
        transaction.sweep(&snapshot);
        Ok((transaction, snapshot))
    }

    /// Removes the files of pages that writers have left unfinished or unused.
    fn sweep(&self, present: &Snapshot) {
        let kept: HashSet<FileId> = present.manifest.files().chain(self.live.iter().copied()).collect();
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let id = name.strip_suffix(PAGES_SUFFIX).and_then(|id| FileId::from_str_radix(id, 16).ok());
            if id.is_some_and(|id| file_name(id) == name && !kept.contains(&id)) {
                fs::remove_file(entry.path()).ok();
            }
        }
    }

    /// Writes the centres of a store that has none yet, and returns the store that new segments go into.
    pub fn draft(
        &self,
        job: &Job,
        schema: &SchemaRef,
        settings: StoreSettings,
        before: Option<&Snapshot>,
        (space, centres): (&Space, &Points),
    ) -> Result<Snapshot> {
        let encoded = StreamWriter::try_new(Vec::new(), schema)?.into_inner()?;
        let (layout_file, writer) = new_file(&self.folder)?;
        finish_file(job, writer, &[&encoded, bytemuck::cast_slice(&centres.coordinates)])?;
        let manifest = Manifest {
            version: FORMAT_VERSION,
            metric: space.metric,
            dimensions: space.dimensions,
            unit_exponent: space.unit.log2().round() as i32,
            cells: centres.len() as u32,
            sketches: Prober::suits(space.dimensions),
            wanted_cells: settings.wanted_cells,
            vector_column: settings.vector_column,
            sort_by: settings.sort_by,
            layout_file,
            schema_bytes: encoded.len() as u64,
            segments: before.map_or_else(Vec::new, |before| before.manifest.segments.clone()),
        };
        Ok(Snapshot { path: self.folder.clone(), manifest, schema: SchemaRef::clone(schema) })
    }

    /// Makes `manifest` the store's. The files that it names are synced already.
    pub fn commit(mut self, job: &Job, manifest: &Manifest) -> Result<()> {
        let (next, bytes) = (self.folder.join(NEXT_MANIFEST), manifest.encode()?);
        let written = File::create(&next).and_then(|mut file| file.write_all(&bytes).and_then(|()| file.sync_all()));
        written.and_then(|()| sync_folder(&self.folder)).map_err(Error::io("write", &next))?;
        job.check()?;
        // Over a network a rename can report failure and have happened, so from here on the files stay.
        self.live.extend(manifest.files());
        fs::rename(&next, self.folder.join(MANIFEST)).map_err(Error::io("write", &next))?;
        sync_folder(&self.folder).map_err(Error::io("sync", &self.folder))?;
        if let Some(path) = self.destination.clone() {
            if cfg!(windows) {
                // There a folder cannot be renamed while a file in it is open, nor take an empty one's place.
                self.lock = None;
                fs::remove_dir(&path).ok();
            }
            // This replaces an empty folder, and fails on anything else.
            fs::rename(&self.folder, &path).map_err(Error::io("create", &path))?;
            (self.folder, self.destination) = (path.clone(), None);
            path.parent().map_or(Ok(()), sync_folder).map_err(Error::io("sync", &path))?;
        }
        Ok(())
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.destination.is_some() {
            fs::remove_dir_all(&self.folder).ok();
        } else {
            fs::remove_file(self.folder.join(NEXT_MANIFEST)).ok();
            // The lock does not keep a user from putting another store in this one's place.
            Snapshot::open(&self.folder).inspect(|present| self.sweep(present)).ok();
        }
        // Closing is not enough, since a process that was forked meanwhile has the file open too.
        self.lock.take().map(|lock| lock.unlock());
    }
}

/// Writes rows that were bucketed with the cells of `draft` as one new file in its folder, if there
/// are any. They are no part of the store until a committed manifest names the file.
pub fn write_segment(job: &Job, draft: &Snapshot, layout: &Layout, rows: &[Segment]) -> Result<Option<SegmentEntry>> {
    let extents = || rows.iter().flat_map(|segment| &segment.extents);
    let count: u64 = extents().map(|extent| u64::from(extent.rows)).sum();
    if count == 0 {
        return Ok(None);
    }
    job.begin(Phase::Output, count);
    let skipped = extents().filter(|extent| extent.cell == NO_CELL).map(|extent| u64::from(extent.rows)).sum();
    let sort_by = draft.attributes().iter().position(|&column| Some(column) == draft.manifest.sort_by);
    let (file, writer) = new_file(&draft.path)?;
    let prober = draft.manifest.sketches.then(|| Prober::new(&layout.space, &layout.centres));
    let _held = job.memory.hold(prober.as_ref().map_or(0, Prober::bytes));
    let directory = encode_directory(&merge(job, layout, prober.as_ref(), rows, sort_by, &writer, &job.stats.done)?);
    let start = finish_file(job, writer, &[&directory])?;
    Ok(Some(SegmentEntry { file, rows: count, skipped, directory: start..start + directory.len() as u64 }))
}

fn new_file(folder: &Path) -> Result<(FileId, FileWriter)> {
    // Small enough for any JSON reader to hold exactly.
    let id = rand::random::<FileId>() >> 11;
    Ok((id, FileWriter::new(PagedFile::create(folder.join(file_name(id)), id)?)?))
}

/// Ends a file with `parts`, syncs it, and returns where they start.
fn finish_file(job: &Job, writer: FileWriter, parts: &[&[u8]]) -> Result<u64> {
    let mut buffer = writer.buffer();
    parts.iter().for_each(|part| buffer.extend(part));
    let start = writer.append(job, buffer)?;
    writer.finish()?.sync().map(|()| start)
}

/// A new or renamed file survives a crash only once its folder is synced too.
fn sync_folder(path: &Path) -> io::Result<()> {
    match File::open(path).and_then(|folder| folder.sync_all()) {
        // Some systems cannot sync a folder.
        Err(error)
            if !cfg!(unix) || matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported) =>
        {
            Ok(())
        }
        other => other,
    }
}

#[cfg(unix)]
fn is_mount_point(path: &Path, parent: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    matches!((path.metadata(), parent.metadata()), (Ok(own), Ok(above)) if own.dev() != above.dev())
}

#[cfg(not(unix))]
fn is_mount_point(_: &Path, _: &Path) -> bool {
    false
}

fn create_durably(folder: &Path) -> io::Result<()> {
    let missing = folder.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    fs::create_dir_all(folder)?;
    folder.ancestors().skip(1).take(missing).try_for_each(sync_folder)
}
