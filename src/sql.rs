//! Everything that DataFusion sees: the session, functions, rewrites, the operator, and stores and files as tables.

mod async_methods;
pub mod blocking;
#[cfg(feature = "frontend")]
pub mod builder;
pub mod compat;
mod copy;
mod endings;
pub mod error;
pub mod estimate;
pub mod files;
mod function;
mod guarded_scan;
pub mod held_rows;
pub mod join;
pub mod limit;
mod listing;
mod memory_tables;
pub mod objects;
pub mod operator;
mod partitions;
pub mod paths;
pub mod plans;
pub mod pool;
pub mod quoting;
mod rewrite;
pub mod runtimes;
mod scalar;
pub mod session;
pub mod settings;
pub mod source;
pub mod state;
pub mod statement;
pub mod stores;
pub mod syntax;
pub mod warnings;
