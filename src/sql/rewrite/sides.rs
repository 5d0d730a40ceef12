//! Takes the sides of a plain join as sources.

use std::sync::Arc;

use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};

use crate::engine::SourceColumn;
use crate::sql::source::{QUERY, SourceTable, plain_scan};

/// A side as a source, and the source's column behind each of the side's. A side that only picks
/// columns of a table is that whole table, so that two such can be seen to be one.
pub fn as_source(side: &LogicalPlan, vector: &Expr) -> Result<(SourceTable, Vec<SourceColumn>)> {
    let name = side.schema().iter().find_map(|(table, _)| table).map_or(QUERY, |table| table.table()).to_owned();
    let source = |plan, vector, columns: Vec<usize>| {
        (
            SourceTable { name, plan, vector: SourceColumn(vector), made_of: None },
            columns.into_iter().map(SourceColumn).collect(),
        )
    };
    let own: Vec<usize> = (0..side.schema().fields().len()).collect();
    let Some(column) = vector.try_as_col() else {
        let computed = vector.clone().alias(vector.schema_name().to_string() + " (joined)");
        let all: Vec<Expr> = side.schema().columns().into_iter().map(Expr::Column).chain([computed]).collect();
        return Ok(source(LogicalPlanBuilder::from(side.clone()).project(all)?.build()?, own.len(), own));
    };
    let vector = side.schema().index_of_column(column)?;
    Ok(match plain_scan(side, vector).zip(own.iter().map(|&at| Some(plain_scan(side, at)?.1)).collect()) {
        Some(((scan, vector), columns)) => source(
            LogicalPlanBuilder::scan(scan.table_name.clone(), Arc::clone(&scan.source), None)?.build()?,
            vector,
            columns,
        ),
        None => source(side.clone(), vector, own),
    })
}

pub fn are_one_table(left: &SourceTable, right: &SourceTable) -> bool {
    let table = |source: &SourceTable| match &source.plan {
        LogicalPlan::TableScan(scan)
            if scan.filters.is_empty() && scan.fetch.is_none() && scan.projection.is_none() =>
        {
            source_as_provider(&scan.source).ok()
        }
        _ => None,
    };
    left.vector == right.vector && table(left).zip(table(right)).is_some_and(|(left, right)| Arc::ptr_eq(&left, &right))
}
