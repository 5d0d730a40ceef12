//! Stores in SQL: the table, `COPY ... STORED AS VECTORS`, `INSERT`, `DELETE`, and their options.

mod delete;
mod location;
mod options;
mod scan;
mod snapshots;
mod statements;
mod table;
mod write;

pub use location::{find_store, local_path};
pub use options::StoreOptions;
pub use statements::StoreStatements;
pub use table::{StoreFactory, StoreTable};
#[cfg(feature = "distributed")]
pub use {scan::ScanTask, write::run_write};
