//! A store as one manifest has it.
//!
//! Files of pages never change once a manifest names them. So later writes do not disturb a snapshot for as long as
//! its files are kept.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;

use super::filter::map_runs;
use super::folder::{self, Pin};
use super::format::{Manifest, SegmentEntry, decode_directory};
use super::marks::{Marks, Numbering};
use super::names::{file_name, manifest_name};
use super::page::{PAGE, PAYLOAD};
use super::{
    Chunk, Layout, Location, PagedFile, Piece, Segment, Selection, Store, remote, stored_type,
};
use crate::engine::job::{Error, Job, Mutex, Result};
use crate::engine::kernel::Kernel;
use crate::engine::vector::{Metric, Points, Space, can_measure, is_restorable};

/// The columns of a table that a store keeps as attributes. The vector column is among them if
/// its exact values cannot be had back from the stored vectors.
pub fn attribute_columns(schema: &Schema, vector: usize, metric: Metric) -> Vec<usize> {
    (0..schema.fields().len())
        .filter(|&at| at != vector || !is_restorable(metric, schema.field(at).data_type()))
        .collect()
}

/// [`Layout::types`] for these attributes of a table.
pub fn column_types(schema: &Schema, attributes: &[usize], vector: usize) -> Vec<DataType> {
    attributes
        .iter()
        .chain([&vector])
        .map(|&at| stored_type(schema.field(at).data_type()))
        .collect()
}

#[derive(Debug)]
pub struct Snapshot {
    pub location: Location,
    pub manifest: Manifest,
    pub schema: SchemaRef,
    /// Of its manifest on object storage.
    pub(super) number: u64,
    pin: Mutex<Option<Pin>>,
}

impl Snapshot {
    /// The store as it is now. In a folder, its files stay until it is dropped or released.
    pub fn open(location: &Location) -> Result<Self> {
        let found = match location {
            Location::Folder(path) => {
                folder::read_manifest(path)?.map(|(bytes, pin)| (bytes, 0, pin))
            }
            Location::Remote(it) => remote::read_manifest(it.objects.as_ref())?
                .map(|(bytes, number)| (bytes, number, Pin::default())),
        };
        let (manifest, number, pin) = found.ok_or_else(|| location.no_store())?;
        Ok(Self {
            pin: Mutex::new(Some(pin)),
            ..Self::decode(location, &manifest, number)?
        })
    }

    /// The store as this encoded manifest has it, whatever has been committed.
    pub fn decode(location: &Location, manifest: &[u8], number: u64) -> Result<Self> {
        let manifest_path = location.path_of(&manifest_name(number));
        let manifest = Manifest::decode(&manifest_path, manifest)?;

        let layout = location.file(manifest.layout_file, manifest.centres_range().end)?;
        let bytes = layout.read_range(0..manifest.schema_bytes)?;
        let schema = StreamReader::try_new(bytes.as_slice(), None)
            .map_err(|error| Error::damaged(layout.path(), error))?
            .schema();
        let holds_vectors = schema
            .fields()
            .get(manifest.vector_column)
            .is_some_and(|field| can_measure(manifest.metric, field.data_type()));
        if !holds_vectors
            || manifest.sort_by.is_some_and(|column| {
                column >= schema.fields().len() || column == manifest.vector_column
            })
        {
            return Err(Error::damaged(
                &manifest_path,
                "it names a column that the schema lacks",
            ));
        }
        Ok(Self {
            number,
            ..Self::draft(location.clone(), manifest, schema)
        })
    }

    /// A store that is not committed.
    pub fn draft(location: Location, manifest: Manifest, schema: SchemaRef) -> Self {
        Self {
            location,
            manifest,
            schema,
            number: 0,
            pin: Mutex::default(),
        }
    }

    /// Lets writers remove its files.
    pub fn release(&self) {
        self.pin.lock().take();
    }

    pub fn is_released(&self) -> bool {
        self.pin.lock().is_none()
    }

    /// The error of a write that was planned on this snapshot, and cannot be done on what the store has become.
    pub fn changed(&self) -> Error {
        Error::Input(format!(
            "another writer has changed the store at '{}' since this statement was planned. \
             The statement has changed nothing: run it again",
            self.location
        ))
    }

    /// Whether the store has centres. It gets them with its first row that has a vector.
    pub fn is_trained(&self) -> bool {
        self.manifest.dimensions > 0
    }

    pub fn attributes(&self) -> Vec<usize> {
        attribute_columns(
            &self.schema,
            self.manifest.vector_column,
            self.manifest.metric,
        )
    }

    /// The size of the store's files of pages.
    pub fn bytes(&self) -> u64 {
        let Manifest {
            segments, deleted, ..
        } = &self.manifest;
        let others = deleted
            .map(|deleted| deleted.bytes)
            .into_iter()
            .chain([self.manifest.centres_range().end]);
        let ends = segments
            .iter()
            .map(|segment| segment.directory.end)
            .chain(others);
        ends.map(|end| end.div_ceil(PAYLOAD as u64) * PAGE as u64)
            .fold(0, u64::saturating_add)
    }

    /// Enough memory for all that is known of the store but its rows.
    pub fn overhead(&self) -> usize {
        let read = self
            .manifest
            .directory_bytes()
            .saturating_add(self.manifest.centres_range().end) as usize;
        read.saturating_mul(8)
            .saturating_add(4 * Marks::bytes_for(self.manifest.stored_rows()))
    }

    pub fn space(&self, job: &Job) -> Space {
        let Manifest {
            metric,
            dimensions,
            unit_exponent,
            ..
        } = self.manifest;
        let unit = 2_f64.powi(unit_exponent);
        Space::new(metric, dimensions, unit, Kernel::for_job(job))
    }

    pub fn layout(&self, job: &Job) -> Result<Layout> {
        let Manifest {
            layout_file,
            vector_column,
            ..
        } = self.manifest;
        let range = self.manifest.centres_range();
        let file = self.location.file(layout_file, range.end)?;
        let _held = job.memory.try_hold(
            2 * (range.end - range.start) as usize,
            "the centres of this store",
        )?;
        let coordinates: Vec<f32> = file
            .read_range(range)?
            .as_chunks()
            .0
            .iter()
            .map(|bytes| f32::from_le_bytes(*bytes))
            .collect();
        if !coordinates
            .iter()
            .all(|coordinate| coordinate.abs() <= 1e15)
        {
            return Err(Error::damaged(file.path(), "a centre is out of range"));
        }
        let space = self.space(job);
        Ok(Layout {
            space,
            centres: Points {
                dimensions: space.dimensions,
                coordinates,
            },
            types: column_types(&self.schema, &self.attributes(), vector_column),
        })
    }

    /// The rows that remain. It reads the centres and the lists of extents, and all rowids if any row is deleted.
    pub fn load(&self, job: &Job) -> Result<Store> {
        let mut store = self.load_with_deleted(job)?;
        let Some(deleted) = self.manifest.deleted else {
            return Ok(store);
        };
        let bytes = store.footprint() + 2 * Marks::bytes_for(self.manifest.stored_rows());
        let _held = job
            .memory
            .try_hold(bytes, "the marks of this store's deleted rows")?;
        let marks = Arc::new(self.marks()?.unwrap_or_default());
        let masks = remaining_rows(job, &store, &marks)?;
        let extents = store
            .segments
            .iter_mut()
            .flat_map(|segment| &mut segment.extents);
        extents
            .zip(masks)
            .for_each(|(extent, mask)| extent.remaining = mask);
        store
            .segments
            .iter_mut()
            .for_each(|segment| segment.numbering.marks = Some(Arc::clone(&marks)));
        if store.rows() != self.manifest.rows() {
            return Err(Error::damaged(
                &self.location.path_of(&file_name(deleted.file)),
                "it marks rows that are not there",
            ));
        }
        Ok(store)
    }

    /// All stored rows, with their serial numbers for rowids.
    pub(super) fn load_with_deleted(&self, job: &Job) -> Result<Store> {
        let layout = self.layout(job)?;
        let entries = &self.manifest.segments;
        let file = |entry: &SegmentEntry| self.location.file(entry.file, entry.directory.end);
        // The files' lengths are checked first, so that a damaged manifest is not taken for a large one.
        entries.iter().try_for_each(|entry| file(entry).map(drop))?;
        let listed = self.manifest.directory_bytes().saturating_mul(3) as usize;
        let _held = job
            .memory
            .try_hold(listed, "the extent lists of this store")?;
        let segments = job.map(entries.len(), |at| {
            self.segment(&entries[at], file(&entries[at])?)
        })?;
        Ok(Store {
            layout: Arc::new(layout),
            segments,
            skipped: self.manifest.skipped(),
            is_sorted: true,
            notes: None,
        })
    }

    pub(super) fn segment(&self, entry: &SegmentEntry, file: PagedFile) -> Result<Segment> {
        let directory = file.read_range(entry.directory.clone())?;
        let numbering = Numbering {
            shift: entry.shift,
            marks: None,
        };
        match decode_directory(&directory, &self.manifest, entry, self.attributes().len()) {
            Some(extents) => Ok(Segment {
                numbering,
                ..Segment::new(file, extents)
            }),
            None => Err(Error::damaged(
                file.path(),
                "its list of extents does not fit the manifest",
            )),
        }
    }

    /// `None` if no row is deleted.
    pub(super) fn marks(&self) -> Result<Option<Marks>> {
        let Some(deleted) = self.manifest.deleted else {
            return Ok(None);
        };
        let file = self.location.file(deleted.file, deleted.bytes)?;
        match Marks::decode(
            &file.read_range(0..deleted.bytes)?,
            self.manifest.stored_rows(),
        ) {
            Some(marks) if marks.count() == deleted.rows => Ok(Some(marks)),
            _ => Err(Error::damaged(
                file.path(),
                "its marks do not fit the manifest",
            )),
        }
    }
}

/// For each extent of each segment, which rows have no mark, unless all.
fn remaining_rows(
    job: &Job,
    store: &Store,
    marks: &Marks,
) -> Result<Vec<Option<Box<BooleanBuffer>>>> {
    let pieces: Vec<Piece> = store.segments.iter().flat_map(Segment::pieces).collect();
    map_runs(
        job,
        store,
        &pieces,
        &Selection::of_rows(false, Vec::new()),
        &|pieces, chunk: &Chunk| {
            let mut serials = chunk.rowids.iter();
            let mask = |piece: &Piece| {
                let mask: BooleanBuffer = serials
                    .by_ref()
                    .take(piece.len())
                    .map(|&it| !marks.contains(it as u64))
                    .collect();
                (mask.count_set_bits() < mask.len()).then(|| Box::new(mask))
            };
            Ok(pieces.iter().map(mask).collect())
        },
    )
}
