//! The table functions.

mod arguments;
mod distinct;
mod join;
mod named;
mod rows;
mod store_info;
mod threshold;

use std::sync::Arc;

use datafusion::catalog::{TableFunction, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::error::Result;

use self::arguments::Arguments;
pub use self::distinct::{DistinctCalls, distinct_name};
pub use self::named::NamedArguments;

#[derive(Clone, Copy, Debug)]
struct Function {
    name: &'static str,
    /// The arguments that may be given by position. The first `required` must be given.
    positional: &'static [&'static str],
    required: usize,
    named_only: &'static [&'static str],
    plan: fn(&Arguments) -> Result<Arc<dyn TableProvider>>,
}

const ONE_SOURCE: &[&str] = &["source", "threshold", "recall", "metric", "vector_column"];

const FUNCTIONS: &[Function] = &[
    Function {
        name: "vector_self_join",
        positional: ONE_SOURCE,
        required: 2,
        named_only: &["both_orders"],
        plan: join::self_join,
    },
    Function {
        name: "vector_join",
        positional: &["left", "right", "threshold", "recall", "metric", "left_vector_column", "right_vector_column"],
        required: 3,
        named_only: &[],
        plan: join::cross_join,
    },
    Function { name: "vector_dedup", positional: ONE_SOURCE, required: 2, named_only: &["prefer"], plan: rows::dedup },
    Function { name: "vector_groups", positional: ONE_SOURCE, required: 2, named_only: &[], plan: rows::groups },
    Function {
        name: "vector_neighbor_count",
        positional: ONE_SOURCE,
        required: 2,
        named_only: &[],
        plan: rows::neighbor_count,
    },
    Function {
        name: "vector_threshold",
        positional: &["source", "neighbors", "metric", "vector_column"],
        required: 2,
        named_only: &[],
        plan: threshold::threshold,
    },
    Function {
        name: "vector_store_info",
        positional: &["store"],
        required: 1,
        named_only: &[],
        plan: store_info::store_info,
    },
];

impl TableFunctionImpl for Function {
    fn call_with_args(&self, call: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        (self.plan)(&Arguments::bind(self, call.exprs(), call.session())?)
    }
}

pub fn table_functions() -> impl Iterator<Item = Arc<TableFunction>> {
    FUNCTIONS.iter().map(|function| Arc::new(TableFunction::new(function.name.to_owned(), Arc::new(*function))))
}
