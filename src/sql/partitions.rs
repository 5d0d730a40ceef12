//! Gives rows whose partition value is NULL the folder that Hive, Spark and PyArrow give them.
//!
//! DataFusion's writers take a NULL for '' or 0, and refuse the name of that folder as a value. So they are given
//! names with a mark in them, and the mark is taken out of each file's path.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions::regex::expr_fn::regexp_replace;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, cast, lit, when};
use object_store::path::Path;

use crate::sql::listing::NULL_PARTITION;

const MARK: &str = "(vecjoin folder)";
const KEEP_OPTION: &str = "execution.keep_partition_by_columns";

/// The part of a folder's name that stands for the value of `column`, as text.
pub fn folder_value(column: Expr, data_type: &DataType) -> Result<Expr> {
    let text = |value: Expr| cast(value, DataType::Utf8);
    let value = match data_type {
        DataType::Date64 => text(cast(column.clone(), DataType::Date32)),
        // A whole number has no decimals in a folder's name.
        float if float.is_floating() => {
            regexp_replace(text(column.clone()), lit(r"\.0$"), lit(""), None)
        }
        _ => text(column.clone()),
    };
    when(column.is_null(), lit(format!("{NULL_PARTITION}{MARK}"))).otherwise(value)
}

/// Has `copy` partition its rows by marked columns of text. The files get the true columns only if those are to be kept.
pub fn partition_by_text(copy: &mut CopyTo, keeps_by_default: bool) -> Result<()> {
    let keeps_columns = match copy
        .options
        .get(KEEP_OPTION)
        .map(|value| value.trim().parse())
    {
        _ if copy.partition_by.is_empty() => return Ok(()),
        None => keeps_by_default,
        Some(Ok(keeps)) => keeps,
        // DataFusion's planner names the fault.
        Some(Err(_)) => return Ok(()),
    };
    let mut columns = Vec::new();
    for (table, field) in copy.input.schema().iter() {
        let column = Expr::from((table, field));
        let is_partition = copy.partition_by.contains(field.name());
        if is_partition {
            columns.push(
                folder_value(column.clone(), field.data_type())?
                    .alias(format!("{}{MARK}", field.name())),
            );
        }
        if keeps_columns || !is_partition {
            columns.push(column);
        }
    }
    copy.input = Arc::new(
        LogicalPlanBuilder::from(Arc::clone(&copy.input))
            .project(columns)?
            .build()?,
    );
    for name in &mut copy.partition_by {
        name.push_str(MARK);
    }
    copy.options
        .insert(KEEP_OPTION.to_owned(), "false".to_owned());
    Ok(())
}

/// The path that is meant by one that a writer has made.
pub fn without_marks(path: &Path) -> object_store::Result<Path> {
    let path = path.as_ref().replace(&format!("{MARK}="), "=");
    Ok(Path::parse(path.replace(
        &format!("={NULL_PARTITION}{MARK}/"),
        &format!("={NULL_PARTITION}/"),
    ))?)
}
