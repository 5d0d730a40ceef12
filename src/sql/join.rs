//! The one planner behind the table functions and the rewrite of plain joins.
//!
//! Each query is a table. So it gets DataFusion's projection and filter pushdown, and needs no query
//! planner of its own, which lets it combine with any other extension.

mod call;
mod irregular;
mod keys;
mod pairs;
mod plain;
mod predicate;
mod preference;
mod rows;
mod threshold;

pub use call::Call;
pub use pairs::{MOST_NEIGHBOURS, PairTable};
pub use plain::{PlainJoin, ROW_NUMBERS};
pub use predicate::{PlainNearest, SLACK};
pub use preference::Preference;
pub use rows::{RowFunction, RowTable};
pub use threshold::ThresholdTable;
#[cfg(feature = "distributed")]
pub use {call::TableTask, pairs::PairTask, predicate::passing, rows::RowTask};
