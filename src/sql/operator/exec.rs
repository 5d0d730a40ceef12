//! The physical operator.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties};

use super::Query;
use super::input::Input;
use super::metrics::join_metrics;
use super::runner::{Run, Runner};
use crate::job;

/// What the operator makes of its inputs.
pub trait Task: Send + Sync {
    fn query(&self) -> &Query;

    /// More `key=value` items for `EXPLAIN`.
    fn details(&self) -> Vec<String>;

    /// Does all the work, on the operator's own thread.
    fn run(&self, run: &Run, inputs: &[Input]) -> job::Result<()>;
}

/// Finds the pairs of rows whose vectors are within a threshold.
///
/// ```text
///  partition 0   partition 1 ...     any partition may take any batch
///        ^            ^
///        +-- queue ---+              bounded, so a slow consumer holds the join back
///             ^
///   join <- schedule <- calibrate <- bucket <- source plans
/// ```
///
/// All partitions share one run, on threads of its own. It starts when the first is polled, and
/// stops when all are dropped.
pub struct VectorSimilarityJoinExec {
    inputs: Vec<Input>,
    task: Arc<dyn Task>,
    properties: Arc<PlanProperties>,
    runner: Runner,
}

impl VectorSimilarityJoinExec {
    pub fn new(session: &dyn Session, schema: SchemaRef, inputs: Vec<Input>, task: Arc<dyn Task>) -> Self {
        let partitioning = Partitioning::UnknownPartitioning(session.config().target_partitions());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitioning,
            EmissionType::Final,
            Boundedness::Bounded,
        );
        Self {
            inputs,
            task,
            properties: Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative)),
            runner: Runner::default(),
        }
    }

    fn details(&self) -> Vec<String> {
        let Query { threshold, recall, metric, .. } = self.task.query();
        let names = if self.inputs.len() == 1 { &["source"][..] } else { &["left", "right"] };
        let sources = names.iter().zip(&self.inputs).map(|(key, input)| format!("{key}={}", input.source.name));
        let query = [format!("metric={metric}"), format!("threshold={threshold}"), format!("recall={}", recall.get())];
        sources.chain(query).chain(self.task.details()).collect()
    }
}

impl fmt::Debug for VectorSimilarityJoinExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for VectorSimilarityJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        if format == DisplayFormatType::TreeRender {
            return f.write_str(&self.details().join("\n"));
        }
        let schedule = self
            .runner
            .stats()
            .and_then(|stats| *stats.schedule.lock())
            .map(|kind| format!("schedule={}", kind.name()));
        write!(f, "{}: {}", self.name(), self.details().into_iter().chain(schedule).collect::<Vec<_>>().join(", "))
    }
}

impl ExecutionPlan for VectorSimilarityJoinExec {
    fn name(&self) -> &str {
        "VectorSimilarityJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().map(|input| &input.plan).collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children().len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    /// Keeps the children that it has. They are optimized already, and in a way that keeps the order
    /// of their rows. The optimizer of the outer query would repartition them and drop their sorts.
    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        let inputs = self.inputs.iter().map(Input::reset).collect::<Result<_>>()?;
        Ok(Arc::new(Self {
            inputs,
            task: Arc::clone(&self.task),
            properties: Arc::clone(&self.properties),
            runner: Runner::default(),
        }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (task, inputs) = (Arc::clone(&self.task), self.inputs.clone());
        Ok(self
            .runner
            .stream(task.query().function, self.schema(), partition, context, move |run| task.run(run, &inputs)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(join_metrics(&self.runner))
    }
}
