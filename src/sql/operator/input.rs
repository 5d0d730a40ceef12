//! An input of an operator.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;

use super::Execution;
use crate::engine::{Input, Source};
use crate::sql::files::partition_starts;
use crate::sql::source::ordered_plan;

/// A source, and the plan that gives its batches unless it is a store.
#[derive(Clone)]
pub struct PlannedSource {
    pub source: Source,
    pub plan: Option<Arc<dyn ExecutionPlan>>,
}

impl PlannedSource {
    /// `rows` has the columns of `source`.
    pub async fn new(session: &dyn Session, source: Source, rows: &LogicalPlan) -> Result<Self> {
        let plan = match source.store() {
            Some(_) => None,
            None => Some(ordered_plan(session, rows, &source.batch_columns(), true).await?),
        };
        Ok(Self { source, plan })
    }

    pub fn input<'a>(&'a self, execution: &'a Execution) -> Input<'a> {
        let partitions = self
            .plan
            .as_ref()
            .map_or_else(Vec::new, |plan| execution.partitions(plan, 0));
        Input {
            source: &self.source,
            partitions,
            rows: self.plan.as_ref().and_then(known_rows),
        }
    }
}

/// The number of a plan's rows, if that is known before they are read.
fn known_rows(plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    let in_memory = || {
        let source = plan
            .downcast_ref::<DataSourceExec>()?
            .data_source()
            .downcast_ref::<MemorySourceConfig>()?;
        let rows = source
            .partitions()
            .iter()
            .flatten()
            .map(|batch| batch.num_rows())
            .sum();
        Some(plan.fetch().map_or(rows, |most| most.min(rows)))
    };
    partition_starts(plan)
        .and_then(|mut starts| starts.pop())
        .or_else(in_memory)
}
