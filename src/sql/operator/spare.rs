//! Tells an operator that nothing else in its query needs much memory, so that its cache can have it.

use std::sync::Arc;

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

use super::OperatorExec;

/// Operators that hold only a few batches at a time.
const STREAMING: [&str; 9] = [
    "AnalyzeExec",
    "CoalescePartitionsExec",
    "CooperativeExec",
    "DataSinkExec",
    "FilterExec",
    "GlobalLimitExec",
    "LocalLimitExec",
    "ProjectionExec",
    "RepartitionExec",
];

/// It changes no plan, and must run after the rules that add sorts.
#[derive(Debug)]
pub struct LendSpareMemory;

fn streams(plan: &dyn ExecutionPlan) -> bool {
    STREAMING.contains(&plan.name())
        || plan.downcast_ref::<AggregateExec>().is_some_and(|aggregate| aggregate.group_expr().is_empty())
}

fn is_plain_source(plan: &Arc<dyn ExecutionPlan>) -> bool {
    match plan.children()[..] {
        [] => !plan.is::<OperatorExec>(),
        [child] => streams(plan.as_ref()) && is_plain_source(child),
        _ => false,
    }
}

fn lend(plan: &Arc<dyn ExecutionPlan>, all_above_stream: bool) {
    let operator = plan.downcast_ref::<OperatorExec>();
    if let Some(operator) = operator {
        operator.set_alone(all_above_stream && plan.children().into_iter().all(is_plain_source));
    }
    // An operator below was optimized as a query of its own, and may have been told that it is alone.
    plan.children().into_iter().for_each(|child| lend(child, all_above_stream && streams(plan.as_ref())));
}

impl PhysicalOptimizerRule for LendSpareMemory {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        lend(&plan, true);
        Ok(plan)
    }

    fn name(&self) -> &str {
        "lend_spare_memory"
    }

    fn schema_check(&self) -> bool {
        false
    }
}
