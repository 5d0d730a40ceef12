//! A source: its rows, and which column holds its vectors.

use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::LogicalPlan;

use crate::engine::SourceColumn;
use crate::sql::compat::describe;

/// What messages call a source that has no name.
pub const QUERY: &str = "the query";

#[derive(Clone)]
pub struct SourceTable {
    /// As the user wrote it.
    pub name: String,
    pub plan: LogicalPlan,
    pub vector: SourceColumn,
}

impl std::fmt::Debug for SourceTable {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "column {} of {}", self.vector.0, describe(&self.plan))
    }
}

impl SourceTable {
    pub fn schema(&self) -> &SchemaRef {
        self.plan.schema().inner()
    }

    /// The names of the columns in a function's output. One that clashes with a name in `ours`
    /// gets the prefix `source_`, as often as it takes.
    pub fn output_names(&self, ours: &[&str]) -> Vec<String> {
        let mut names: Vec<String> = self.schema().fields().iter().map(|field| field.name().clone()).collect();
        for at in 0..names.len() {
            let mut name = names[at].clone();
            if ours.contains(&name.as_str()) {
                while names.contains(&name) {
                    name.insert_str(0, "source_");
                }
                names[at] = name;
            }
        }
        names
    }
}
