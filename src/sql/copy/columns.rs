//! Changes the columns that a file's format, or its readers, could not take.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast};

use crate::engine::columns::element_type;
use crate::sql::scalar::vector_text;

/// `rows` with what `change` makes of some columns.
fn changed(
    rows: &LogicalPlan,
    change: impl Fn(Expr, &Field) -> Result<Option<Expr>>,
) -> Result<LogicalPlan> {
    let mut columns = Vec::new();
    let mut is_changed = false;
    for (table, field) in rows.schema().iter() {
        let new = change(Expr::from((table, field)), field)?
            .map(|new| new.alias_qualified(table.cloned(), field.name()));
        is_changed |= new.is_some();
        columns.push(new.unwrap_or_else(|| Expr::from((table, field))));
    }
    if is_changed {
        LogicalPlanBuilder::from(rows.clone())
            .project(columns)?
            .build()
    } else {
        Ok(rows.clone())
    }
}

/// Arrow's writer of CSV refuses any nested column.
pub fn with_lists_as_text(rows: &LogicalPlan) -> Result<LogicalPlan> {
    changed(rows, |column, field| match field.data_type() {
        list if element_type(list)
            .is_some_and(|element| element.is_numeric() || element.is_null()) =>
        {
            Ok(Some(vector_text().call(vec![column])))
        }
        other if other.is_nested() => {
            plan_err!(
                "COPY: CSV cannot hold \"{}\", which is {other}. Leave it out, or write Parquet or JSON",
                field.name()
            )
        }
        _ => Ok(None),
    })
}

/// Views are DataFusion's own choice for strings and bytes. PyArrow and pandas can neither filter nor sort them.
pub fn without_views(rows: &LogicalPlan) -> Result<LogicalPlan> {
    changed(rows, |column, field| {
        Ok(Some(plain(field.data_type()))
            .filter(|plain| plain != field.data_type())
            .map(|plain| cast(column, plain)))
    })
}

fn plain(data_type: &DataType) -> DataType {
    let child = |field: &FieldRef| {
        Arc::new(
            field
                .as_ref()
                .clone()
                .with_data_type(plain(field.data_type())),
        )
    };
    match data_type {
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        DataType::List(field) => DataType::List(child(field)),
        DataType::LargeList(field) => DataType::LargeList(child(field)),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(child).collect()),
        other => other.clone(),
    }
}
