//! Readers of local files, each behind one trait. They know Arrow, and nothing of DataFusion.
//!
//! DataFusion's own readers size their batches in rows, and must be told a text file's dialect.
//! These size them in bytes, work the dialect out, and name the file and line of any fault.

mod csv;
mod extension;
mod files;
mod format;
mod ipc;
mod json;
mod mapped;
mod parquet;
mod raw;
mod records;
mod registry;
mod text;
mod types;

pub use extension::Extension;
pub use files::{DataFile, FileSet, even_ranges};
pub use format::{FileError, Format};
pub use registry::{FORMATS, format_named, format_with_extension};
