//! Lets `COPY` write vectors to CSV, as the text that is read back as vectors.
//!
//! Arrow's writer refuses any nested column, and only after it has emptied the file.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::plan_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::dml::CopyTo;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast};
use datafusion::optimizer::AnalyzerRule;

use crate::engine::columns::element_type;

#[derive(Debug)]
pub struct ListsAsText;

impl AnalyzerRule for ListsAsText {
    fn name(&self) -> &str {
        "vector_lists_as_text"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let has_nested = |copy: &CopyTo| copy.input.schema().fields().iter().any(|field| field.data_type().is_nested());
        let replace = |plan: LogicalPlan| match plan {
            LogicalPlan::Copy(copy) if copy.file_type.get_ext() == "csv" && has_nested(&copy) => {
                Ok(Transformed::yes(LogicalPlan::Copy(CopyTo { input: Arc::new(flatten(&copy.input)?), ..copy })))
            }
            other => Ok(Transformed::no(other)),
        };
        Ok(plan.transform_up(replace)?.data)
    }
}

fn flatten(rows: &LogicalPlan) -> Result<LogicalPlan> {
    let mut columns = Vec::new();
    for (table, field) in rows.schema().iter() {
        let (column, data_type) = (Expr::from((table, field)), field.data_type());
        columns.push(match element_type(data_type) {
            Some(element) if element.is_numeric() => {
                let list = cast(column, DataType::new_list(element.clone(), true));
                cast(list, DataType::Utf8).alias_qualified(table.cloned(), field.name())
            }
            _ if data_type.is_nested() => {
                return plan_err!(
                    "COPY: CSV cannot hold \"{}\", which is {data_type}. Leave it out, or write Parquet or JSON",
                    field.name()
                );
            }
            _ => column,
        });
    }
    LogicalPlanBuilder::from(rows.clone()).project(columns)?.build()
}
