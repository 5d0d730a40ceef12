//! Gives each of our scans a name of its own.
//!
//! DataFusion compares scans by name and columns, and names all calls of one table function alike. It
//! would take two subqueries that differ only in their arguments for one, and run only one of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::common::TableReference;
use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, TableScan};
use datafusion::optimizer::AnalyzerRule;

use super::FUNCTIONS;

pub fn distinct_name(name: &str) -> TableReference {
    static SCANS: AtomicU64 = AtomicU64::new(1);
    TableReference::bare(format!("{name}#{}", SCANS.fetch_add(1, Relaxed)))
}

#[derive(Debug)]
pub struct DistinctCalls;

fn is_fresh_call(scan: &TableScan) -> bool {
    let called = scan.table_name.table().strip_suffix("()");
    FUNCTIONS.iter().any(|function| Some(function.name) == called) && scan.filters.is_empty() && scan.fetch.is_none()
}

impl AnalyzerRule for DistinctCalls {
    fn name(&self) -> &str {
        "distinct_vector_calls"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let rename = |plan: LogicalPlan| match &plan {
            LogicalPlan::TableScan(scan) if is_fresh_call(scan) => {
                let name = distinct_name(scan.table_name.table());
                let renamed = LogicalPlanBuilder::scan(name, Arc::clone(&scan.source), scan.projection.clone())?;
                Ok(Transformed::yes(renamed.alias(scan.table_name.clone())?.build()?))
            }
            _ => Ok(Transformed::no(plan)),
        };
        Ok(plan.transform_up_with_subqueries(rename)?.data)
    }
}
