//! The metadata of a store on disk: its manifest, and each segment's list of extents.
//!
//! docs/store-format.md describes the bytes. Nothing read here is trusted, even under a checksum.

use std::ops::Range;
use std::path::Path;

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use super::names::FileId;
use super::{Extent, NO_CELL};
use crate::engine::job::{Error, Result};
use crate::engine::partition::Prober;
use crate::engine::vector::{Element, MAX_DIMENSIONS, Metric, sketch_bytes};

pub const FORMAT_VERSION: u32 = 2;
/// Room for the entries of a million segments.
pub(super) const LONGEST_MANIFEST: u64 = 1 << 27;
const MAGIC: &str = "vector-store";
const ELEMENTS: [Element; 5] = [
    Element::U8,
    Element::I8,
    Element::F16,
    Element::F32,
    Element::F64,
];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// Of the format. It is raised only by a change that the older format cannot hold.
    #[serde(skip)]
    pub version: u32,
    pub metric: Metric,
    /// The length of a vector, in the metric's units. It is 0 while no row has one.
    pub dimensions: usize,
    /// The space's unit is two to this power.
    pub unit_exponent: i32,
    pub cells: u32,
    /// Whether every row that has a distance has a sketch.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sketches: bool,
    /// The cell count that was asked for, if any.
    pub wanted_cells: Option<usize>,
    pub vector_column: usize,
    pub sort_by: Option<usize>,
    /// The file that holds the schema, and then the centres.
    pub layout_file: FileId,
    pub schema_bytes: u64,
    pub segments: Vec<SegmentEntry>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deleted: Option<Deleted>,
    /// Random, so that no two manifests are alike.
    #[serde(default)]
    pub commit: u64,
    /// On object storage, the files of earlier manifests that are still there.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaced: Vec<Replaced>,
}

/// The file of marks, and the rows that it marks.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deleted {
    pub file: FileId,
    pub bytes: u64,
    pub rows: u64,
    /// Those of them that have no distance.
    pub skipped: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Replaced {
    pub file: FileId,
    /// In seconds since 1970.
    pub at: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SegmentEntry {
    pub file: FileId,
    /// Those with no distance and deleted ones included.
    pub rows: u64,
    pub skipped: u64,
    /// Where the list of extents lies. It ends the file.
    pub directory: Range<u64>,
    /// The rows that other writers have appended while it was being written.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub shift: u64,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

impl SegmentEntry {
    /// About how many it has, in a store with so many attributes.
    pub fn extents(&self, attributes: usize) -> u64 {
        (self.directory.end - self.directory.start) / (37 + 4 * attributes as u64)
    }
}

impl Manifest {
    /// Deleted ones included.
    pub fn stored_rows(&self) -> u64 {
        self.segments.iter().map(|segment| segment.rows).sum()
    }

    pub fn deleted_rows(&self) -> u64 {
        self.deleted.map_or(0, |deleted| deleted.rows)
    }

    pub fn rows(&self) -> u64 {
        self.stored_rows() - self.deleted_rows()
    }

    /// Those of the remaining rows that have no distance.
    pub fn skipped(&self) -> u64 {
        self.stored_skipped() - self.deleted.map_or(0, |deleted| deleted.skipped)
    }

    fn stored_skipped(&self) -> u64 {
        self.segments.iter().map(|segment| segment.skipped).sum()
    }

    /// Whether this store has the cells of `earlier`, and its rows under the same serial numbers.
    pub fn continues(&self, earlier: &Self) -> bool {
        self.layout_file == earlier.layout_file && self.stored_rows() >= earlier.stored_rows()
    }

    pub fn files(&self) -> impl Iterator<Item = FileId> {
        let others = self
            .deleted
            .map(|deleted| deleted.file)
            .into_iter()
            .chain([self.layout_file]);
        self.segments
            .iter()
            .map(|segment| segment.file)
            .chain(others)
    }

    pub fn directory_bytes(&self) -> u64 {
        self.segments
            .iter()
            .map(|entry| entry.directory.end - entry.directory.start)
            .fold(0, u64::saturating_add)
    }

    pub fn centres_range(&self) -> Range<u64> {
        self.schema_bytes
            ..self.schema_bytes
                + 4 * u64::from(self.cells) * self.metric.dimensions(self.dimensions) as u64
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        let body = serde_json::to_vec(self).map_err(|error| Error::Internal(error.to_string()))?;
        Ok([first_line(self.version, &body).as_bytes(), &body].concat())
    }

    pub fn decode(path: &Path, bytes: &[u8]) -> Result<Self> {
        let (line, body) = bytes.split_at(
            bytes
                .iter()
                .position(|&byte| byte == b'\n')
                .map_or(0, |end| end + 1),
        );
        let version = str::from_utf8(line).ok().and_then(|line| {
            line.strip_prefix(MAGIC)?
                .split_whitespace()
                .next()?
                .parse::<u32>()
                .ok()
        });
        if let Some(version) = version.filter(|&version| version > FORMAT_VERSION) {
            return Err(Error::Input(format!(
                "'{}' has store format version {version}, and this release reads up to version {FORMAT_VERSION}. Upgrade to open it",
                path.display()
            )));
        }
        let Some(version @ 1..) =
            version.filter(|&version| line == first_line(version, body).as_bytes())
        else {
            return Err(Error::damaged(path, "its checksum does not match"));
        };
        let manifest = Self {
            version,
            ..serde_json::from_slice(body).map_err(|error| Error::damaged(path, error))?
        };
        const HUGE: u64 = 1 << 60;
        let rows = manifest
            .segments
            .iter()
            .try_fold(0_u64, |rows, segment| rows.checked_add(segment.rows));
        let sound = manifest.dimensions <= MAX_DIMENSIONS
            && manifest.unit_exponent.abs_diff(0) <= 1000
            && (!manifest.sketches
                || (version > 1
                    && !manifest.metric.counts_bits()
                    && Prober::suits(manifest.dimensions)))
            && manifest.schema_bytes < HUGE
            && (manifest.dimensions > 0 || manifest.cells == 0)
            && rows.is_some_and(|rows| rows < HUGE)
            && manifest.segments.iter().all(|it| {
                it.skipped <= it.rows
                    && it.directory.start <= it.directory.end
                    && it.directory.end < HUGE
            })
            && manifest
                .segments
                .iter()
                .all(|it| it.shift <= manifest.stored_rows() && (version > 1 || it.shift == 0))
            && manifest.deleted.is_none_or(|it| {
                version > 1
                    && it.bytes < HUGE
                    && it.skipped <= it.rows.min(manifest.stored_skipped())
                    && it.rows - it.skipped <= manifest.stored_rows() - manifest.stored_skipped()
            });
        if sound {
            Ok(manifest)
        } else {
            Err(Error::damaged(path, "a number in it is out of range"))
        }
    }
}

fn first_line(version: u32, body: &[u8]) -> String {
    format!("{MAGIC} {version} {:08x}\n", crc32fast::hash(body))
}

pub fn encode_directory(extents: &[Extent]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for extent in extents {
        bytes.put_u32_le(extent.cell);
        bytes.put_u32_le(extent.rows);
        bytes.put_u64_le(extent.offset);
        bytes.put_u8(extent.element as u8);
        bytes.put_f32_le(extent.radius);
        bytes.put_f64_le(extent.length);
        bytes.put_u64_le(extent.spread);
        extent
            .column_bytes
            .iter()
            .for_each(|&len| bytes.put_u32_le(len));
    }
    bytes
}

/// `None` unless `bytes` lists extents that fit the manifest, the segment and one another.
pub fn decode_directory(
    mut bytes: &[u8],
    manifest: &Manifest,
    segment: &SegmentEntry,
    attributes: usize,
) -> Option<Vec<Extent>> {
    let mut extents = Vec::new();
    while !bytes.is_empty() {
        let cell = bytes.try_get_u32_le().ok()?;
        let rows = bytes.try_get_u32_le().ok()?;
        let offset = bytes.try_get_u64_le().ok()?;
        let element = *ELEMENTS.get(usize::from(bytes.try_get_u8().ok()?))?;
        if manifest.metric.counts_bits() && element != Element::U8 && cell != NO_CELL {
            return None;
        }
        let radius = bytes.try_get_f32_le().ok()?;
        let length = bytes.try_get_f64_le().ok()?;
        let spread = bytes.try_get_u64_le().ok()?;
        let (row_bytes, columns) = if cell == NO_CELL {
            (0, attributes + 1)
        } else {
            (
                (manifest.metric.dimensions(manifest.dimensions) * element.bytes()) as u32,
                attributes,
            )
        };
        let column_bytes = (0..columns)
            .map(|_| bytes.try_get_u32_le().ok().filter(|&len| len > 0))
            .collect::<Option<_>>()?;
        let sketch_bytes = if manifest.sketches && cell != NO_CELL {
            sketch_bytes(manifest.dimensions) as u32
        } else {
            0
        };
        let remaining = None;
        let extent = Extent {
            cell,
            rows,
            offset,
            element,
            row_bytes,
            sketch_bytes,
            radius,
            length,
            spread,
            column_bytes,
            remaining,
        };
        let in_file = offset
            .checked_add(extent.bytes() as u64)
            .is_some_and(|end| end <= segment.directory.start);
        (in_file
            && rows > 0
            && radius >= 0.0
            && length >= 0.0
            && (cell < manifest.cells || cell == NO_CELL))
            .then(|| extents.push(extent))?;
    }
    let rows = |wanted: fn(&&Extent) -> bool| {
        extents
            .iter()
            .filter(wanted)
            .map(|extent| u64::from(extent.rows))
            .sum::<u64>()
    };
    (rows(|_| true) == segment.rows && rows(|extent| extent.cell == NO_CELL) == segment.skipped)
        .then_some(extents)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::engine::job::{fuzz_rounds, mutate};

    /// Mutations get a fresh checksum, so that they reach the checks behind it.
    /// `FUZZ_ROUNDS` makes this a long run.
    #[test]
    fn mutated_metadata_is_refused_or_sound() {
        let extent = |cell, row_bytes, columns| Extent {
            cell,
            rows: 2,
            offset: 0,
            element: Element::F32,
            row_bytes,
            sketch_bytes: 0,
            radius: 1.0,
            length: 1.0,
            spread: 9,
            column_bytes: vec![9; columns].into(),
            remaining: None,
        };
        let extents = [extent(1, 16, 1), extent(NO_CELL, 0, 2)];
        let segment = SegmentEntry {
            file: 7,
            rows: 4,
            skipped: 2,
            directory: 4092..4200,
            shift: 1,
        };
        let segments = vec![segment.clone()];
        let manifest = Manifest {
            version: FORMAT_VERSION,
            sketches: false,
            metric: Metric::L2,
            dimensions: 4,
            unit_exponent: 0,
            cells: 2,
            wanted_cells: None,
            vector_column: 1,
            sort_by: None,
            layout_file: 5,
            schema_bytes: 99,
            segments,
            deleted: Some(Deleted {
                file: 8,
                bytes: 20,
                rows: 2,
                skipped: 1,
            }),
            commit: 6,
            replaced: vec![Replaced { file: 3, at: 9 }],
        };
        let path = Path::new("MANIFEST");
        let directory = encode_directory(&extents);
        let json = serde_json::to_vec(&manifest).unwrap();
        assert_eq!(
            Manifest::decode(path, &manifest.encode().unwrap()).unwrap(),
            manifest
        );
        assert_eq!(
            decode_directory(&directory, &manifest, &segment, 1).unwrap(),
            extents
        );

        let mut random = StdRng::seed_from_u64(12);
        // How often a mutation was refused, and how often it was taken with another meaning.
        let mut manifests = [0; 2];
        let mut directories = [0; 2];
        for _ in 0..fuzz_rounds() {
            let body = mutate(
                &mut random,
                &json,
                &[b"9999999999999999999", b"-", b"null", b"0", b"7"],
            );
            let bytes = [first_line(FORMAT_VERSION, &body).as_bytes(), &body].concat();
            match Manifest::decode(path, &bytes) {
                Ok(changed) => {
                    manifests[1] += usize::from(changed != manifest);
                    assert_sound(&changed);
                }
                Err(_) => manifests[0] += 1,
            }
            let bytes = mutate(&mut random, &directory, &[&[255; 4]]);
            let Some(changed) = decode_directory(&bytes, &manifest, &segment, 1) else {
                directories[0] += 1;
                continue;
            };
            directories[1] += usize::from(changed != extents);
            for extent in changed {
                assert!(extent.offset + extent.bytes() as u64 <= segment.directory.start);
                assert!(extent.cell < manifest.cells || extent.cell == NO_CELL);
            }
        }
        assert!(
            manifests
                .iter()
                .chain(&directories)
                .all(|&count| count >= 20),
            "{manifests:?}, {directories:?}"
        );

        let mut unsound = [(); 3].map(|()| manifest.clone());
        unsound[0].segments[0].skipped = 5;
        unsound[1].segments[0].shift = 5;
        unsound[2].deleted.as_mut().unwrap().rows = 4;
        for manifest in unsound {
            assert!(
                Manifest::decode(path, &manifest.encode().unwrap()).is_err(),
                "{manifest:?}"
            );
        }
    }

    /// What readers rely on, worked out in numbers that cannot overflow.
    fn assert_sound(manifest: &Manifest) {
        let sum = |of: fn(&SegmentEntry) -> u64| {
            manifest
                .segments
                .iter()
                .map(|it| i128::from(of(it)))
                .sum::<i128>()
        };
        let deleted = |of: fn(Deleted) -> u64| i128::from(manifest.deleted.map_or(0, of));
        let rows = sum(|it| it.rows) - deleted(|it| it.rows);
        let skipped = sum(|it| it.skipped) - deleted(|it| it.skipped);
        assert!((0..=rows).contains(&skipped), "{manifest:?}");
        assert_eq!(
            (i128::from(manifest.rows()), i128::from(manifest.skipped())),
            (rows, skipped)
        );
        assert!(manifest.centres_range().end < 1 << 61);
    }
}
