//! The sources of the table functions: finding one by name, its vector column, and its plan.

mod column;
mod lookup;
mod scan;
mod table;

pub use column::{ColumnRequest, find_column, repeated_name, vector_column};
pub use lookup::find_table;
pub use scan::{ordered_plan, plain_scan};
pub use table::{QUERY, SourceTable};
