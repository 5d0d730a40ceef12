//! Local files as tables, read by `formats`.

mod exec;
mod table;

pub use exec::{FileScanExec, partition_starts};
pub use table::FileTable;
