//! Rows grouped by cell, in checksummed files.
//!
//! A [`Store`] is the same whether it is a join's temporary buckets, in memory or on disk, or what
//! a user keeps in a folder or on object storage. It is a list of segments. A segment is one file of extents, and an
//! extent holds rows of one cell, column by column.

mod bins;
mod buffers;
mod build;
mod chunk;
mod column;
mod commit;
mod compact;
mod delete;
mod disk;
mod draft;
mod extent;
mod fetch;
mod file;
mod filter;
mod folder;
mod folder_writer;
mod format;
mod ingest;
mod layout;
mod location;
mod marks;
mod merge;
mod names;
mod notes;
mod objects;
mod page;
mod pass;
mod read_ahead;
mod remote;
mod reorder;
mod reread;
mod scan;
mod segment;
mod shared;
mod shelf;
mod shipment;
mod snapshot;
mod sorter;
mod spill;
mod staging;
mod tiers;
mod unpaged;
mod whole;
mod writer;

pub use bins::{BinWriter, Bins, FullBins};
pub use build::{
    Build, Signing, Sorting, build, divide, fit, layout_with_cells, sort, train_centres,
};
pub use chunk::Chunk;
pub use column::{array_bytes, batch_of, cast_exactly, emit_restored, stored_type, widest_row};
pub use commit::Transaction;
pub use compact::{compact, is_scattered};
pub use delete::delete_rows;
#[cfg(test)]
pub use disk::{FAULTS, Fault};
pub use draft::{StoreSettings, regroup, write_layout, write_segment};
pub use extent::{Extent, NO_CELL, Piece, SEEK_BYTES, Selection};
pub use fetch::{Fetched, Wanted};
pub use file::PagedFile;
pub use filter::{RowFilter, apply_filter, keep_rows};
pub use folder::is_store;
pub use format::{FORMAT_VERSION, Manifest, SegmentEntry};
pub use ingest::{RowBatch, RowSource};
pub use layout::Layout;
pub use location::Location;
pub use names::random_id;
pub use notes::{Notes, shelf_for_signs};
pub use objects::{Listed, Objects, Part};
pub use pass::{drain_requests, read_each};
pub use read_ahead::read_ahead;
pub use reorder::Delivery;
pub use reread::{Chunks, Parts, RowsAgain, changed};
pub use scan::{RowKind, RowOrder, StoredColumn, scan};
pub use segment::{Segment, pieces_by_cell};
pub use shared::{Parcel, Place, Resolver, Scratch, StoreAddress};
pub use shelf::Shelf;
pub use shipment::{Packer, Shipment};
pub use snapshot::{Snapshot, attribute_columns, column_types};
pub use spill::Spill;
pub use staging::Rereading;
pub use whole::Store;

#[cfg(target_endian = "big")]
compile_error!("stores hold rowids and vectors as they lie in little-endian memory");
