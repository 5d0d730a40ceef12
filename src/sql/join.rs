//! The one planner behind the table functions and the rewrite of plain joins.
//!
//! Each query is a table. So it gets DataFusion's projection and filter pushdown, and needs no query
//! planner of its own, which lets it combine with any other extension.

mod call;
mod keys;
mod pairs;
mod plain;
mod predicate;
mod preference;
mod rows;
mod threshold;

pub use call::Call;
pub use pairs::PairTable;
#[cfg(feature = "distributed")]
pub use pairs::PairTask;
pub use plain::PlainJoin;
pub use predicate::SLACK;
pub use preference::Preference;
pub use rows::{RowFunction, RowTable};
pub use threshold::ThresholdTable;
