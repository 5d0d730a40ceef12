//! The scalar functions: those that make a vector of something else, and the distances that take text.

mod distances;
mod function;
mod layouts;
mod parse;

use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;
pub use layouts::{as_vector, is_wrapped_vector, vector_field, vector_of_columns, vector_text};

/// Adds ours to `functions`.
pub fn add_scalar_functions(functions: &mut Vec<Arc<ScalarUDF>>) {
    distances::accept_text(functions);
    functions
        .extend([parse::parse_vector(), as_vector(), vector_field(), vector_of_columns(), vector_text()].map(Arc::new));
}
