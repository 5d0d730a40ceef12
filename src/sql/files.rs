//! Files as tables.

mod built_in;
mod exec;
mod external;
mod open;
mod table;
mod vectors;

pub use exec::{FileScanExec, cast_to_table, partition_starts, warn_in};
pub use external::{PlainFilesOnly, RawFileFactory, SuggestPath};
pub use open::{open_files, with_own_reader};
pub use table::Reading;
pub use vectors::read_vectors;
