//! The questions that callers ask, in terms of their own columns and batches.

mod pairs;
#[cfg(feature = "distributed")]
mod parts;
mod rows;
mod source;
mod table;
mod threshold;
mod write;

pub use pairs::{Neighbours, PairColumn, PairFilter, PairQuery};
#[cfg(feature = "distributed")]
pub use parts::{PairShare, WriteStep};
pub use rows::{Fold, threshold_for};
pub use source::{Filter, Input, Partitions, RowTest, SideColumn, Source, SourceColumn};
pub use table::{Scan, Sink, Table};
pub use threshold::Query;
pub use write::{StoreTarget, StoreWrite};
