//! The sources of the table functions: finding one by name, its vector column, and its plan.

mod blocking;
mod column;
mod scan;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{TableReference, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};

pub use blocking::{
    BATCH_BYTES, Batches, BlockingScanExec, Partition, SeekableFile, SeekableFiles, block_on, may_block, overlaps,
    row_partitions, unblock,
};
pub use column::{ColumnRequest, find_column, vector_column};
pub use scan::{ordered_plan, partition_starts, plain_scan, projected, session_state};

use super::paths::PathsEnabled;

pub struct SourceTable {
    /// As the user wrote it.
    pub name: String,
    pub plan: LogicalPlan,
    /// The number of the vector column.
    pub vector: usize,
}

/// A derived one would compile the `Debug` of the whole SQL syntax tree into this crate.
impl std::fmt::Debug for SourceTable {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

impl SourceTable {
    /// Finds the table, view or path `name`.
    pub fn resolve(session: &dyn Session, name: &str, request: ColumnRequest) -> Result<Self> {
        let table = find_table(request.subject, session, name)?;
        let plan = LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(table), None)?.build()?;
        let vector = block_on(vector_column(session, name, &plan, request))?;
        Ok(Self { name: name.to_owned(), plan, vector })
    }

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

/// Finds a table, view or path.
pub fn find_table(function: &str, session: &dyn Session, name: &str) -> Result<Arc<dyn TableProvider>> {
    match (block_on(find(session, name))?, session.config().get_extension::<PathsEnabled>()) {
        (Some(table), _) => Ok(table),
        (None, Some(_)) => plan_err!(
            "{function}: '{name}' is neither a table or view, nor the path of a file, a folder of files or a store"
        ),
        (None, None) => plan_err!(
            "{function}: there is no table or view '{name}'. Register it first, or allow paths with enable_paths"
        ),
    }
}

async fn find(session: &dyn Session, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
    let options = session.config_options();
    let as_sql = TableReference::parse_str_normalized(name, !options.sql_parser.enable_ident_normalization);
    // A path is the whole text, dots and capitals included.
    for reference in [as_sql, TableReference::bare(name)] {
        let reference = reference.resolve(&options.catalog.default_catalog, &options.catalog.default_schema);
        let Some(schema) =
            session.catalog_list().catalog(&reference.catalog).and_then(|catalog| catalog.schema(&reference.schema))
        else {
            continue;
        };
        let is_other_path = *reference.table != *name
            && !schema.table_exist(&reference.table)
            && session.config().get_extension::<PathsEnabled>().is_some();
        if !is_other_path && let Some(table) = schema.table(&reference.table).await? {
            return Ok(Some(table));
        }
    }
    Ok(None)
}
