//! The sources of the table functions: finding one by name, its vector column, and its plan.

mod blocking;
mod scan;

use std::sync::Arc;

use arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{TableReference, plan_datafusion_err, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};

pub use blocking::{Batches, BlockingScanExec, Partition, block_on, may_block, unblock};
pub use scan::{ordered_plan, partition_starts, plain_scan, session_state};

use super::paths::PathsEnabled;
use crate::vector::likelihood;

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
    /// Finds the table, view or path `name`. `argument` is how the caller would name the vector column.
    pub fn resolve(
        function: &str,
        session: &dyn Session,
        name: &str,
        column: Option<&str>,
        argument: &str,
    ) -> Result<Self> {
        let table = find_table(function, session, name)?;
        let plan = LogicalPlanBuilder::scan(TableReference::bare(name), provider_as_source(table), None)?.build()?;
        let vector = vector_column(plan.schema().inner(), name, column, argument)
            .map_err(|message| plan_datafusion_err!("{function}: {message}"))?;
        Ok(Self { name: name.to_owned(), plan, vector })
    }

    pub fn schema(&self) -> &SchemaRef {
        self.plan.schema().inner()
    }

    pub fn vector_field(&self) -> &FieldRef {
        &self.schema().fields()[self.vector]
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

fn quoted(schema: &SchemaRef, columns: impl Iterator<Item = usize>) -> String {
    columns.map(|at| format!("\"{}\"", schema.field(at).name())).collect::<Vec<_>>().join(", ")
}

/// The column called exactly `name`, or else what SQL would make of that name.
pub fn find_column(schema: &SchemaRef, source: &str, name: &str) -> Result<usize, String> {
    let as_sql = TableReference::parse_str(name);
    let found = schema
        .index_of(name)
        .ok()
        .or_else(|| schema.index_of(as_sql.table()).ok().filter(|_| as_sql.schema().is_none()));
    found.ok_or_else(|| {
        format!("'{source}' has no column \"{name}\". Its columns are {}", quoted(schema, 0..schema.fields().len()))
    })
}

/// The column called `wanted`, or else the one most likely to hold vectors.
pub fn vector_column(schema: &SchemaRef, source: &str, wanted: Option<&str>, argument: &str) -> Result<usize, String> {
    let fields = schema.fields();
    let list = |columns: &[usize]| quoted(schema, columns.iter().copied());
    let all: Vec<usize> = (0..fields.len()).collect();
    if let Some(wanted) = wanted {
        let at = find_column(schema, source, wanted)?;
        let field = &fields[at];
        return match likelihood(field.data_type()) {
            Some(_) => Ok(at),
            None => Err(format!(
                "\"{wanted}\" of '{source}' is {}, but a vector column must be a list of numbers",
                field.data_type()
            )),
        };
    }
    let best = fields.iter().filter_map(|field| likelihood(field.data_type())).max();
    match all
        .iter()
        .copied()
        .filter(|&at| best.is_some() && likelihood(fields[at].data_type()) == best)
        .collect::<Vec<_>>()[..]
    {
        [only] => Ok(only),
        [] => Err(format!(
            "'{source}' has no vector column: none of {} is a list of numbers. Make one in a view, for example with make_array",
            list(&all)
        )),
        ref several => Err(format!(
            "'{source}' has several columns that could be vectors: {}. Choose one with {argument} '{}'",
            list(several),
            fields[several[0]].name()
        )),
    }
}
