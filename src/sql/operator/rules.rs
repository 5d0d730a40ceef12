//! The two physical rules, which run before and after all others.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;

use super::OperatorExec;

type Plan = Arc<dyn ExecutionPlan>;

/// Makes each operator a leaf, as it is when it is first planned.
///
/// Its sources are optimized already, in a way that keeps the order of their rows. The optimizer of
/// the query around them would repartition them and drop their sorts.
#[derive(Debug)]
pub struct HideSources;

impl PhysicalOptimizerRule for HideSources {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let hide = |plan: Plan| match plan.downcast_ref::<OperatorExec>() {
            Some(operator) => Ok(Transformed::yes(Arc::new(operator.with_flags(false, false)) as Plan)),
            None => Ok(Transformed::no(plan)),
        };
        Ok(plan.transform_down(hide)?.data)
    }

    fn name(&self) -> &str {
        "hide_vector_sources"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Makes each operator's sources its children, and tells it whether its cache can have the query's spare memory.
#[derive(Debug)]
pub struct FinishOperators;

impl PhysicalOptimizerRule for FinishOperators {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        finish(plan, true)
    }

    fn name(&self) -> &str {
        "finish_vector_operators"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn finish(mut plan: Plan, all_above_stream: bool) -> Result<Plan> {
    if let Some(operator) = plan.downcast_ref::<OperatorExec>() {
        let alone = all_above_stream && operator.inputs.iter().flat_map(|input| &input.plan).all(is_plain_source);
        plan = Arc::new(operator.with_flags(true, alone));
    }
    // An operator below was optimized as a query of its own, and may have been told that it is alone.
    let all_stream = all_above_stream && streams(plan.as_ref());
    let children =
        plan.children().into_iter().map(|child| finish(Arc::clone(child), all_stream)).collect::<Result<_>>()?;
    datafusion::physical_plan::replace_children_if_necessary(plan, children)
}

/// Whether it holds only a few batches at a time.
fn streams(plan: &dyn ExecutionPlan) -> bool {
    plan.is::<AnalyzeExec>()
        || plan.is::<CoalescePartitionsExec>()
        || plan.is::<CooperativeExec>()
        || plan.is::<DataSinkExec>()
        || plan.is::<FilterExec>()
        || plan.is::<GlobalLimitExec>()
        || plan.is::<LocalLimitExec>()
        || plan.is::<ProjectionExec>()
        || plan.is::<RepartitionExec>()
        || plan.downcast_ref::<AggregateExec>().is_some_and(|aggregate| aggregate.group_expr().is_empty())
}

fn is_plain_source(plan: &Plan) -> bool {
    match plan.children()[..] {
        [] => !plan.is::<OperatorExec>(),
        [child] => streams(plan.as_ref()) && is_plain_source(child),
        _ => false,
    }
}
