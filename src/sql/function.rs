//! The table functions.

mod arguments;
mod catalogue;
mod planner;
mod store_info;

pub use catalogue::table_functions;
pub use planner::CallPlanner;
