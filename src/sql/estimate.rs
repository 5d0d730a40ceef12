//! Says what the vector joins of a statement would take, without running it.

use std::sync::{Arc, OnceLock};

use arrow::datatypes::Schema;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::physical_plan::{ExecutionPlan, collect};

use super::join::Call;
use super::operator::{Execution, OperatorExec, PlannedSource, Task};
use crate::engine::{self, Estimate, PlannedJoin};

/// One vector join of a statement.
pub struct JoinEstimate {
    /// The function, and the names of its sources.
    pub name: String,
    /// `None` if a source is the answer of another vector join, which would have to run to be sampled.
    pub figures: Option<Estimate>,
}

/// An estimate for each vector join of `plan`. A join comes after those that it reads from.
pub async fn estimate(state: &SessionState, plan: &LogicalPlan) -> Result<Vec<JoinEstimate>> {
    let Some(query) = query_of(plan) else {
        return Ok(Vec::new());
    };
    let mut estimates = Vec::new();
    for (operator, join) in joins_in(&state.create_physical_plan(query).await?) {
        let sources = operator.inputs.iter().map(|input| &input.source.name[..]);
        let subject = operator.task.subject();
        let name = format!("{subject}({})", Vec::from_iter(sources).join(", "));
        let mut plans = operator.inputs.iter().flat_map(|input| &input.plan);
        let task = Arc::new(Estimating {
            subject,
            join,
            figures: OnceLock::new(),
        });
        if plans.all(|plan| joins_in(plan).is_empty()) {
            let schema = Arc::new(Schema::empty());
            let plan = OperatorExec::new(schema, 1, operator.inputs, Arc::clone(&task) as _);
            collect(Arc::new(plan), state.task_ctx()).await?;
        }
        let figures = task.figures.get().cloned();
        estimates.push(JoinEstimate { name, figures });
    }
    Ok(estimates)
}

/// The rows that a statement reads, without what it does with them.
fn query_of(plan: &LogicalPlan) -> Option<&LogicalPlan> {
    match plan {
        LogicalPlan::Explain(explain) => query_of(&explain.plan),
        LogicalPlan::Analyze(analyze) => query_of(&analyze.input),
        LogicalPlan::Copy(copy) => Some(&copy.input),
        LogicalPlan::Dml(change) => Some(&change.input),
        LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)) => Some(&table.input),
        LogicalPlan::Ddl(_) | LogicalPlan::Statement(_) => None,
        query => Some(query),
    }
}

fn joins_in(plan: &Arc<dyn ExecutionPlan>) -> Vec<(OperatorExec, PlannedJoin)> {
    let Some(operator) = plan.downcast_ref::<OperatorExec>() else {
        return plan.children().into_iter().flat_map(joins_in).collect();
    };
    let sources = operator.inputs.iter().flat_map(|input| &input.plan);
    let own = operator.task.planned_join();
    let own = own.map(|join| (operator.clone(), join));
    sources.flat_map(joins_in).chain(own).collect()
}

struct Estimating {
    subject: &'static str,
    join: PlannedJoin,
    figures: OnceLock<Estimate>,
}

impl Task for Estimating {
    fn subject(&self) -> &'static str {
        self.subject
    }

    fn details(&self, _: &[PlannedSource]) -> Vec<String> {
        Vec::new()
    }

    fn run(&self, execution: &Execution, inputs: &[PlannedSource]) -> engine::Result<()> {
        let inputs = inputs.iter().map(|input| input.input_for_join(execution));
        let inputs = inputs.collect::<engine::Result<_>>()?;
        let figures = self.join.estimate(&execution.job, inputs)?;
        if self.join.pairs.nearest.is_none() && figures.pairs > figures.rows {
            let call = Call {
                function: self.subject,
                query: self.join.pairs.query,
            };
            let each = figures.pairs / figures.rows;
            call.warn_of_similarity(execution, &format!("gives about {each} pairs for each row"));
        }
        self.figures.get_or_init(|| figures);
        Ok(())
    }
}
