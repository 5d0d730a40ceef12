//! The questions that callers ask, in terms of their own columns and batches.

mod pairs;
#[cfg(feature = "distributed")]
mod parts;
mod rows;
mod source;
mod table;
mod write;

pub use pairs::{PairColumn, PairQuery, Query};
#[cfg(feature = "distributed")]
pub use parts::{PairShare, WriteStep};
pub use rows::{Fold, threshold_for};
pub use source::{Filter, Input, Partitions, SideColumn, Source, SourceColumn};
pub use table::{Scan, Sink, Table};
pub use write::{StoreTarget, StoreWrite};
