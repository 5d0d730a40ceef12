//! The questions that callers ask, in terms of their own columns and batches.

mod pairs;
mod parts;
mod rows;
mod source;
mod table;
mod threshold;
mod write;

pub use pairs::{Neighbours, PairColumn, PairFilter, PairQuery};
pub use parts::{SharedInput, WriteStep, perform_step};
pub use rows::{Fold, threshold_for};
pub use source::{Filter, Input, Partitions, RowTest, SideColumn, Source, SourceColumn};
pub use table::{Scan, Sink, Table};
pub use threshold::Query;
pub use write::{StoreTarget, StoreWrite};
