//! Physical rules. One runs before all of DataFusion's, and one after.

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
use super::fitted::{FittedExec, fitted_filter};

type Plan = Arc<dyn ExecutionPlan>;

/// A physical rule: its name, and what it does.
#[allow(clippy::type_complexity)]
pub struct Rule(
    pub &'static str,
    pub Box<dyn Fn(Plan, &ConfigOptions) -> Result<Plan> + Send + Sync>,
);

impl Rule {
    /// Makes each operator a leaf, as it is when it is first planned.
    ///
    /// Its sources are optimized already, in a way that keeps the order of their rows. The optimizer of
    /// the query around them would repartition them and drop their sorts.
    pub fn hide_sources() -> Self {
        Self::replacing("hide_vector_sources", |plan, _| {
            Some(
                plan.downcast_ref::<OperatorExec>()?
                    .with_flags(false, false),
            )
        })
    }

    /// Makes each operator's sources its children, and tells it whether its cache can have the query's spare memory.
    /// Sorts and the like above get batches that fit the limit.
    pub fn finish_operators() -> Self {
        Self(
            "finish_vector_operators",
            Box::new(|plan, _| finish(plan, true).map(with_fitted_batches)),
        )
    }

    /// Puts an operator in the place of each part of a plan for which `replacement` has one.
    pub fn replacing(
        name: &'static str,
        replacement: impl Fn(&Plan, &ConfigOptions) -> Option<OperatorExec> + Send + Sync + 'static,
    ) -> Self {
        let replace = move |plan: Plan, options: &ConfigOptions| {
            let one = |plan| {
                Ok(
                    replacement(&plan, options).map_or(Transformed::no(plan), |new| {
                        Transformed::yes(Arc::new(new) as Plan)
                    }),
                )
            };
            Ok(plan.transform_down(one)?.data)
        };
        Self(name, Box::new(replace))
    }
}

impl std::fmt::Debug for Rule {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(self.0)
    }
}

impl PhysicalOptimizerRule for Rule {
    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        self.1(plan, options)
    }

    fn name(&self) -> &str {
        self.0
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn finish(mut plan: Plan, all_above_stream: bool) -> Result<Plan> {
    if let Some(operator) = plan.downcast_ref::<OperatorExec>() {
        let alone = all_above_stream
            && operator
                .inputs
                .iter()
                .flat_map(|input| &input.plan)
                .all(is_plain_source);
        plan = Arc::new(operator.with_flags(true, alone));
    }
    // An operator below was optimized as a query of its own, and may have been told that it is alone.
    let all_stream = all_above_stream && streams(plan.as_ref());
    let children = plan
        .children()
        .into_iter()
        .map(|child| finish(Arc::clone(child), all_stream))
        .collect::<Result<_>>()?;
    let plan = datafusion::physical_plan::replace_children_if_necessary(plan, children)?;
    match plan.downcast_ref() {
        Some(filter) if plan.exists(|node| Ok(node.is::<OperatorExec>()))? => {
            Ok(Arc::new(fitted_filter(filter)?))
        }
        _ => Ok(plan),
    }
}

fn with_fitted_batches(plan: Plan) -> Plan {
    fn holds_our_rows(plan: &Plan, holds: bool) -> bool {
        let holds_here = holds || !streams(plan.as_ref()) || plan.is::<RepartitionExec>();
        match plan.is::<OperatorExec>() {
            true => holds,
            false => plan
                .children()
                .into_iter()
                .any(|child| holds_our_rows(child, holds_here)),
        }
    }
    if holds_our_rows(&plan, false) && !plan.is::<FittedExec>() {
        Arc::new(FittedExec(plan))
    } else {
        plan
    }
}

/// Whether it holds only a few batches at a time.
fn streams(plan: &dyn ExecutionPlan) -> bool {
    plan.is::<AnalyzeExec>()
        || plan.is::<CoalescePartitionsExec>()
        || plan.is::<CooperativeExec>()
        || plan.is::<DataSinkExec>()
        || plan.is::<FilterExec>()
        || plan.is::<FittedExec>()
        || plan.is::<GlobalLimitExec>()
        || plan.is::<LocalLimitExec>()
        || plan.is::<ProjectionExec>()
        || plan.is::<RepartitionExec>()
        || plan.downcast_ref().is_some_and(keeps_only_numbers)
}

/// As `count` does, and `array_agg` or `median` does not.
fn keeps_only_numbers(aggregate: &AggregateExec) -> bool {
    let mut states = aggregate
        .aggr_expr()
        .iter()
        .flat_map(|function| function.state_fields())
        .flatten();
    aggregate.group_expr().is_empty() && !states.any(|field| field.data_type().is_nested())
}

fn is_plain_source(plan: &Plan) -> bool {
    match plan.children()[..] {
        [] => !plan.is::<OperatorExec>(),
        [child] => streams(plan.as_ref()) && is_plain_source(child),
        _ => false,
    }
}
