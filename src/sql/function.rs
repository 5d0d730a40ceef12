//! The table functions.

mod arguments;
mod catalogue;
mod mistakes;
mod planner;
mod store_info;

pub use catalogue::table_functions;
pub use mistakes::mistaken_call;
pub use planner::CallPlanner;
