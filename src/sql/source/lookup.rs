//! Finds a source by its name.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{TableReference, plan_err};
use datafusion::error::Result;

use crate::sql::blocking::block_on;
use crate::sql::listing::{looks_like_path, why_no_files};
use crate::sql::state::PathsEnabled;

/// Finds a table, view or path.
pub fn find_table(
    function: &str,
    session: &dyn Session,
    name: &str,
) -> Result<Arc<dyn TableProvider>> {
    match (
        block_on(find(session, name))?,
        session.config().get_extension::<PathsEnabled>(),
    ) {
        (Some(table), _) => Ok(table),
        (None, Some(_)) if looks_like_path(name) => plan_err!("{function}: {}", why_no_files(name)),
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
    let as_sql =
        TableReference::parse_str_normalized(name, !options.sql_parser.enable_ident_normalization);
    // A path is the whole text, dots and capitals included.
    for reference in [as_sql, TableReference::bare(name)] {
        let reference = reference.resolve(
            &options.catalog.default_catalog,
            &options.catalog.default_schema,
        );
        let Some(schema) = session
            .catalog_list()
            .catalog(&reference.catalog)
            .and_then(|catalog| catalog.schema(&reference.schema))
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
