//! Creates a store's folder, or appends to one: all or nothing, and durable once it returns.
//!
//! New files are written and synced first. One rename then makes them part of the store: of the
//! whole folder for a new store, and of the manifest for an append.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use arrow::datatypes::Schema;
use arrow::ipc::writer::StreamWriter;

use super::folder::{LOCK, MANIFEST, PAGES_SUFFIX, attribute_columns, file_name};
use super::format::{FileId, Manifest, SegmentEntry, encode_directory};
use super::merge::merge;
use super::writer::FileWriter;
use super::{PagedFile, Snapshot, Store};
use crate::job::{Error, Job, Phase, Result};

const NEXT_MANIFEST: &str = "MANIFEST.next";

/// What a store's maker chooses.
#[derive(Clone, Copy, Debug)]
pub struct Design {
    pub vector_column: usize,
    pub sort_by: Option<usize>,
    pub wanted_cells: Option<usize>,
}

/// The right to write to a folder. Dropping it removes whatever was not committed.
pub struct Transaction {
    folder: PathBuf,
    /// Where a new store's folder goes once it is whole.
    destination: Option<PathBuf>,
    uncommitted: Vec<PathBuf>,
    _lock: File,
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
            // The lock is held before it gets its name, so that no other build takes this one for dead.
            let lock = File::create(folder.join(NEXT_MANIFEST))?;
            lock.lock()?;
            fs::rename(folder.join(NEXT_MANIFEST), folder.join(LOCK)).map(|()| lock)
        };
        Ok(Self {
            _lock: start().map_err(Error::io("create", &path))?,
            folder,
            destination: Some(path),
            uncommitted: Vec::new(),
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
        let Manifest { layout_file, segments, .. } = &snapshot.manifest;
        let live: std::collections::HashSet<String> =
            segments.iter().map(|segment| segment.file).chain([*layout_file]).map(file_name).collect();
        for entry in fs::read_dir(path).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let ours = name
                .strip_suffix(PAGES_SUFFIX)
                .is_some_and(|id| FileId::from_str_radix(id, 16).is_ok_and(|id| file_name(id) == name));
            if ours && !live.contains(&name) {
                fs::remove_file(entry.path()).ok();
            }
        }
        Ok((Self { folder: path.to_owned(), destination: None, uncommitted: Vec::new(), _lock: lock }, snapshot))
    }

    /// Adds the rows of `rows`, which were bucketed with the cells of `before` if it has any.
    pub fn commit(
        mut self,
        job: &Job,
        schema: &Schema,
        design: Design,
        before: Option<&Manifest>,
        rows: &Store,
    ) -> Result<()> {
        let mut manifest = match before {
            Some(before) if before.dimensions > 0 => before.clone(),
            _ => Manifest {
                segments: before.map_or_else(Vec::new, |before| before.segments.clone()),
                ..self.write_layout(job, schema, design, rows)?
            },
        };
        let count = rows.rows();
        if count > 0 {
            job.stats.begin(Phase::Output, count);
            let (file, writer) = self.new_file()?;
            let sort_by = attribute_columns(schema, design.vector_column)
                .iter()
                .position(|&column| Some(column) == design.sort_by);
            let directory = encode_directory(&merge(job, &rows.layout, &rows.segments, sort_by, &writer)?);
            let start = finish_file(job, writer, &[&directory])?;
            manifest.segments.push(SegmentEntry {
                file,
                rows: count,
                skipped: rows.skipped,
                directory: start..start + directory.len() as u64,
            });
        }

        let (next, bytes) = (self.folder.join(NEXT_MANIFEST), manifest.encode()?);
        self.uncommitted.push(next.clone());
        let written = File::create(&next).and_then(|mut file| file.write_all(&bytes).and_then(|()| file.sync_all()));
        written.and_then(|()| sync_folder(&self.folder)).map_err(Error::io("write", &next))?;
        job.check()?;
        fs::rename(&next, self.folder.join(MANIFEST)).map_err(Error::io("write", &next))?;
        self.uncommitted.clear();
        sync_folder(&self.folder).map_err(Error::io("sync", &self.folder))?;
        if let Some(path) = self.destination.clone() {
            // This replaces an empty folder, and fails on anything else.
            fs::rename(&self.folder, &path).map_err(Error::io("create", &path))?;
            self.destination = None;
            path.parent().map_or(Ok(()), sync_folder).map_err(Error::io("sync", &path))?;
        }
        Ok(())
    }

    fn new_file(&mut self) -> Result<(FileId, FileWriter)> {
        // Small enough for any JSON reader to hold exactly.
        let id = rand::random::<FileId>() >> 11;
        let path = self.folder.join(file_name(id));
        let file = PagedFile::create(path.clone(), id)?;
        self.uncommitted.push(path);
        Ok((id, FileWriter::new(file)?))
    }

    fn write_layout(&mut self, job: &Job, schema: &Schema, design: Design, rows: &Store) -> Result<Manifest> {
        let (space, centres) = (rows.layout.space, &rows.layout.centres);
        let encoded = StreamWriter::try_new(Vec::new(), schema)?.into_inner()?;
        let (layout_file, writer) = self.new_file()?;
        finish_file(job, writer, &[&encoded, bytemuck::cast_slice(&centres.coordinates)])?;
        let Design { vector_column, sort_by, wanted_cells } = design;
        let (unit_exponent, cells, schema_bytes) =
            (space.unit.log2().round() as i32, centres.len() as u32, encoded.len() as u64);
        Ok(Manifest {
            metric: space.metric,
            dimensions: space.dimensions,
            unit_exponent,
            cells,
            wanted_cells,
            vector_column,
            sort_by,
            layout_file,
            schema_bytes,
            segments: Vec::new(),
        })
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        for path in &self.uncommitted {
            fs::remove_file(path).ok();
        }
        if self.destination.is_some() {
            fs::remove_dir_all(&self.folder).ok();
        }
    }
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

fn create_durably(folder: &Path) -> io::Result<()> {
    let missing = folder.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    fs::create_dir_all(folder)?;
    folder.ancestors().skip(1).take(missing).try_for_each(sync_folder)
}
