//! Everything that DataFusion sees: table functions, the operator, tables and settings.

#[cfg(feature = "distributed")]
pub mod cluster;
mod csv_lists;
mod distances;
mod error;
mod files;
mod function;
mod limit;
mod operator;
mod parquet;
mod paths;
mod pool;
mod rewrite;
mod session;
mod settings;
mod source;
mod stores;

pub use limit::{fit_to_memory_limit, parse_memory_limit};
pub use operator::Progress;
pub use paths::enable_paths;
pub use pool::memory_pool;
pub use session::VectorJoinExt;
