//! Stores in SQL: the table, `COPY ... STORED AS VECTORS`, `INSERT INTO`, and their options.

mod options;
mod statements;
mod table;
mod write;

pub use options::StoreOptions;
pub use statements::StoreStatements;
pub use table::{StoreFactory, StoreTable, local_path};
#[cfg(feature = "distributed")]
pub use write::run_write;
