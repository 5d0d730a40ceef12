//! Readers of local files, each behind one trait. They know Arrow, and nothing of DataFusion.
//!
//! DataFusion's own readers size their batches in rows, and must be told a text file's dialect.
//! These size them in bytes, work the dialect out, and name the file and line of any fault.

mod beside;
mod compression;
mod extension;
mod files;
mod format;
mod ipc;
mod mapped;
mod parquet;
mod raw;
mod registry;
mod shards;
mod text;
mod write;

pub use compression::Compression;
pub use extension::Extension;
pub use files::{FileSet, even_ranges};
pub use format::{DataFile, FileError, Format, Metadata, RemoteFile, VECTOR_COLUMN};
pub use parquet::parquet_columns;
pub use registry::{FORMATS, format_named, format_with_extension};
pub use shards::{Shards, unique_names};
pub use write::{Container, FileWriter};
