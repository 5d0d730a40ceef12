//! Finds the operators of a plan that a cluster can run.

use std::any::Any;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion::prelude::SessionContext;

use super::build::ClusterWrite;
use super::client::{Cluster, Volume};
use super::fragment::Fragment;
use super::join::ClusterJoin;
use super::part::SharedSource;
use crate::engine::StoreTarget;
use crate::sql::join::PairTask;
use crate::sql::operator::{OperatorExec, Rule, Task};
use crate::sql::state::rebuild;

/// Has `session` run what it can on the cluster whose scheduler is at `url`.
pub async fn connect(session: &SessionContext, url: &str) -> Result<()> {
    let cluster = Distribute(Arc::new(Cluster::connect(url).await?));
    let rule =
        Rule::replacing("distribute_vector_operators", move |plan| cluster.join(plan).or_else(|| cluster.write(plan)));
    rebuild(session.clone(), |mut builder| {
        let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
        let place = rules.iter().rposition(|rule| rule.name() == Rule::finish_operators().0).unwrap_or(rules.len());
        rules.insert(place, Arc::new(rule));
        builder
    });
    Ok(())
}

/// It must run after DataFusion's rules, since the operators that it moves to the executors are closed to other rules.
struct Distribute(Arc<Cluster>);

/// Whether `plan` gives the same result in the end, however its input is divided.
fn works_on_any_share(plan: &dyn ExecutionPlan) -> bool {
    // A grouping set makes a row of no input, and there may be no task to make it.
    let is_partial =
        |plan: &AggregateExec| *plan.mode() == AggregateMode::Partial && !plan.group_expr().has_grouping_set();
    let partial = plan.downcast_ref().is_some_and(is_partial);
    (partial || plan.is::<FilterExec>() || plan.is::<ProjectionExec>()) && plan.fetch().is_none()
}

fn task_of<T: Task>(operator: &OperatorExec) -> Option<Arc<T>> {
    (Arc::clone(&operator.task) as Arc<dyn Any + Send + Sync>).downcast().ok()
}

impl Distribute {
    /// For a join of stores in folders, with any operators above it that can go along.
    fn join(&self, mut plan: &Arc<dyn ExecutionPlan>) -> Option<OperatorExec> {
        let (schema, mut chain) = (plan.schema(), Vec::new());
        while works_on_any_share(plan.as_ref()) {
            chain.push(plan);
            plan = plan.children()[0];
        }
        let operator = plan.downcast_ref::<OperatorExec>()?;
        let task = task_of::<PairTask>(operator).filter(|task| {
            task.predicate.is_none()
                && task.pairs.nearest.is_none()
                && operator
                    .inputs
                    .iter()
                    .all(|input| input.source.store().is_some_and(|it| it.location.folder().is_some()))
        })?;
        let task = ClusterJoin {
            cluster: Arc::clone(&self.0),
            task,
            above: Fragment::new(&chain, plan.schema())?,
            volume: if chain.iter().any(|node| node.is::<AggregateExec>()) { Volume::Small } else { Volume::Large },
            above_names: chain.iter().rev().map(|node| node.name().to_owned()).collect(),
        };
        let partitions = plan.output_partitioning().partition_count();
        Some(OperatorExec::new(schema, partitions, operator.inputs.clone(), Arc::new(task)))
    }

    /// For a write of rows whose numbers are known before they are read.
    fn write(&self, plan: &Arc<dyn ExecutionPlan>) -> Option<OperatorExec> {
        let operator = plan.downcast_ref::<OperatorExec>()?;
        let target = task_of::<StoreTarget>(operator).filter(|target| target.location().folder().is_some())?;
        let source = SharedSource::of(operator.inputs.first()?.plan.as_ref()?)?;
        let task = ClusterWrite { cluster: Arc::clone(&self.0), target, source };
        Some(OperatorExec::new(plan.schema(), 1, operator.inputs.clone(), Arc::new(task)))
    }
}
