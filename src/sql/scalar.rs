//! The scalar functions: those that make a vector of something else, and the distances.

mod distances;
mod function;
mod hamming;
mod layouts;
mod parse;

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::plan_err;
use datafusion::logical_expr::ScalarUDF;
pub use distances::{is_distance, metric_of};
pub use layouts::{as_vector, is_wrapped_vector, vector_field, vector_of_columns, vector_text};

/// The function that stands for a `NEAREST` clause until that is planned.
pub const NEAREST_MARK: &str = "vector_join_nearest";

/// Adds ours to `functions`.
pub fn add_scalar_functions(functions: &mut Vec<Arc<ScalarUDF>>) {
    distances::add_distances(functions);
    let mark = function::function(
        NEAREST_MARK,
        |_, _| Ok(DataType::Boolean),
        |_, _, _| plan_err!("NEAREST can only stand in the place of a join's ON"),
    );
    functions.extend(
        [
            hamming::hamming_distance(),
            parse::parse_vector(),
            as_vector(),
            vector_field(),
            vector_of_columns(),
            vector_text(),
            mark,
        ]
        .map(Arc::new),
    );
}
