//! Opens a store's folder.
//!
//! A folder's files of pages never change once the manifest names them. So the manifest, read
//! once, is a snapshot that later appends do not disturb.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;

use super::file::{PAGE, PAYLOAD};
use super::format::{FileId, Manifest, SegmentEntry, decode_directory};
use super::{Layout, PagedFile, Segment, Store, stored_type};
use crate::engine::job::{Error, Job, Result};
use crate::engine::kernel::Kernel;
use crate::engine::vector::{Points, Space, is_restorable, likelihood};

pub(super) const MANIFEST: &str = "MANIFEST";
pub(super) const LOCK: &str = "LOCK";
pub(super) const PAGES_SUFFIX: &str = ".pages";
/// Room for the entries of a million appends.
const LONGEST_MANIFEST: u64 = 1 << 27;

pub(super) fn file_name(id: FileId) -> String {
    format!("{id:016x}{PAGES_SUFFIX}")
}

/// The columns of a table that a store keeps as attributes. The vector column is among them if
/// its exact values cannot be had back from the stored vectors.
pub fn attribute_columns(schema: &Schema, vector: usize) -> Vec<usize> {
    (0..schema.fields().len()).filter(|&at| at != vector || !is_restorable(schema.field(at).data_type())).collect()
}

/// [`Layout::types`] for these attributes of a table.
pub fn column_types(schema: &Schema, attributes: &[usize], vector: usize) -> Vec<DataType> {
    attributes.iter().chain([&vector]).map(|&at| stored_type(schema.field(at).data_type())).collect()
}

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub path: PathBuf,
    pub manifest: Manifest,
    pub schema: SchemaRef,
}

impl Snapshot {
    /// Whether `path` is a store, sound or not.
    pub fn exists(path: &Path) -> bool {
        // Any two of the three kinds of file will do, so that a missing one is reported as missing.
        let mut names = std::fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.file_name());
        match (path.join(MANIFEST).is_file(), path.join(LOCK).is_file()) {
            (false, false) => false,
            (true, true) => true,
            _ => names.any(|name| name.to_string_lossy().ends_with(PAGES_SUFFIX)),
        }
    }

    pub fn open(path: &Path) -> Result<Self> {
        if !Self::exists(path) {
            return Err(Error::Input(format!(
                "there is no store at '{}'. Make one with COPY ... STORED AS VECTORS",
                path.display()
            )));
        }
        let (manifest_path, mut bytes) = (path.join(MANIFEST), Vec::new());
        let read =
            std::fs::File::open(&manifest_path).and_then(|file| file.take(LONGEST_MANIFEST).read_to_end(&mut bytes));
        read.map_err(Error::io("read", &manifest_path))?;
        Self::with_manifest(path, &bytes)
    }

    /// The store in the folder `path` as this encoded manifest has it, whichever the folder holds now.
    pub fn with_manifest(path: &Path, manifest: &[u8]) -> Result<Self> {
        let manifest_path = path.join(MANIFEST);
        let manifest = Manifest::decode(&manifest_path, manifest)?;

        let layout = PagedFile::stored(
            path.join(file_name(manifest.layout_file)),
            manifest.layout_file,
            manifest.centres_range().end,
        )?;
        let bytes = layout.read_range(0..manifest.schema_bytes)?;
        let schema = StreamReader::try_new(bytes.as_slice(), None)
            .map_err(|error| Error::damaged(layout.path(), error))?
            .schema();
        let holds_vectors =
            schema.fields().get(manifest.vector_column).is_some_and(|field| likelihood(field.data_type()).is_some());
        if !holds_vectors
            || manifest
                .sort_by
                .is_some_and(|column| column >= schema.fields().len() || column == manifest.vector_column)
        {
            return Err(Error::damaged(&manifest_path, "it names a column that the schema lacks"));
        }
        Ok(Self { path: path.to_owned(), manifest, schema })
    }

    /// Whether the store has centres. It gets them with its first row that has a vector.
    pub fn is_trained(&self) -> bool {
        self.manifest.dimensions > 0
    }

    pub fn attributes(&self) -> Vec<usize> {
        attribute_columns(&self.schema, self.manifest.vector_column)
    }

    /// The size of the store's files of pages.
    pub fn bytes(&self) -> u64 {
        let ends = self
            .manifest
            .segments
            .iter()
            .map(|segment| segment.directory.end)
            .chain([self.manifest.centres_range().end]);
        ends.map(|end| end.div_ceil(PAYLOAD as u64) * PAGE as u64).fold(0, u64::saturating_add)
    }

    pub(super) fn file(&self, id: FileId, end: u64) -> Result<PagedFile> {
        PagedFile::stored(self.path.join(file_name(id)), id, end)
    }

    pub fn layout(&self, job: &Job) -> Result<Layout> {
        let Manifest { metric, dimensions, unit_exponent, layout_file, vector_column, .. } = self.manifest;
        let range = self.manifest.centres_range();
        let file = self.file(layout_file, range.end)?;
        let _held = job.memory.try_hold(2 * (range.end - range.start) as usize, "the centres of this store")?;
        let coordinates: Vec<f32> =
            file.read_range(range)?.as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect();
        if !coordinates.iter().all(|coordinate| coordinate.abs() <= 1e15) {
            return Err(Error::damaged(file.path(), "a centre is out of range"));
        }
        let space = Space { metric, dimensions, unit: 2_f64.powi(unit_exponent), kernel: Kernel::for_job(job) };
        Ok(Layout {
            space,
            centres: Points { dimensions, coordinates },
            types: column_types(&self.schema, &self.attributes(), vector_column),
        })
    }

    /// Reads the centres and the lists of extents.
    pub fn load(&self, job: &Job) -> Result<Store> {
        let layout = self.layout(job)?;
        // The files' lengths are checked first, so that a damaged manifest is not taken for a large one.
        let files = self.manifest.segments.iter().map(|entry| self.file(entry.file, entry.directory.end));
        let files = files.collect::<Result<Vec<_>>>()?;
        let listed: u64 = self.manifest.segments.iter().map(|entry| entry.directory.end - entry.directory.start).sum();
        let _held = job.memory.try_hold(3 * listed as usize, "the extent lists of this store")?;
        let segments =
            self.manifest.segments.iter().zip(files).map(|(entry, file)| self.segment(job, &layout, entry, file));
        let segments = segments.collect::<Result<_>>()?;
        Ok(Store { layout: Arc::new(layout), segments, skipped: self.manifest.skipped(), is_sorted: true })
    }

    pub(super) fn segment(&self, job: &Job, layout: &Layout, entry: &SegmentEntry, file: PagedFile) -> Result<Segment> {
        job.check()?;
        let directory = file.read_range(entry.directory.clone())?;
        match decode_directory(&directory, &self.manifest, entry, layout.attribute_count()) {
            Some(extents) => Ok(Segment::new(file, extents)),
            None => Err(Error::damaged(file.path(), "its list of extents does not fit the manifest")),
        }
    }
}
