//! Everything that DataFusion sees: the session, functions, rewrites, the operator, and stores and files as tables.

mod blocking;
pub mod compat;
mod csv_lists;
mod distances;
pub mod error;
pub mod files;
mod function;
pub mod join;
pub mod limit;
pub mod operator;
pub mod paths;
pub mod pool;
mod rewrite;
pub mod session;
pub mod settings;
mod source;
pub mod state;
pub mod statement;
pub mod stores;
