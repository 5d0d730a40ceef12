//! Turns segments that each hold a little of every cell into segments that each hold a few cells whole.

use std::ops::RangeInclusive;

use super::build::SMALL_EXTENT;
use super::{SegmentEntry, Snapshot, write_segment};
use crate::engine::job::{Job, Result};

/// Whether the extents of `store` are so small that regrouping its segments pays.
pub fn is_scattered(store: &Snapshot) -> bool {
    let segments = store.manifest.segments.len() as u64;
    segments > 1 && store.bytes() / segments < u64::from(store.manifest.cells) * SMALL_EXTENT as u64
}

/// Writes the rows that `store` has in `cells` as one new segment in its folder.
pub fn regroup(job: &Job, store: &Snapshot, cells: &RangeInclusive<u32>) -> Result<Option<SegmentEntry>> {
    let layout = store.layout(job)?;
    let (mut segments, mut held) = (Vec::new(), vec![job.memory.hold(layout.centres.bytes())]);
    for entry in &store.manifest.segments {
        let mut segment = store.segment(job, &layout, entry, store.file(entry.file, entry.directory.end)?)?;
        segment.extents.retain(|extent| cells.contains(&extent.cell));
        segment.extents.shrink_to_fit();
        held.push(job.memory.try_hold(segment.directory_bytes(), "the extent lists of this store")?);
        segments.push(segment);
    }
    write_segment(job, store, &layout, &segments)
}
