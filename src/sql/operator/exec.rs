//! The physical operator.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties};

use super::input::Input;
use super::metrics::metrics;
use super::reserve::Claim;
use super::runner::{Run, Runner};
use crate::job;

/// What the operator makes of its inputs.
pub trait Task: Any + Send + Sync {
    /// The operator's name in a plan.
    fn name(&self) -> &'static str;

    /// The function or statement that messages start with.
    fn subject(&self) -> &'static str;

    /// The `key=value` items of `EXPLAIN`.
    fn details(&self, inputs: &[Input]) -> Vec<String>;

    /// More memory than this is of no use.
    fn most_memory(&self) -> usize {
        usize::MAX
    }

    /// Whether it runs a sort of DataFusion's, which needs memory from the pool.
    fn sorts(&self) -> bool {
        false
    }

    /// Does all the work, on the operator's own thread.
    fn run(&self, run: &Run, inputs: &[Input]) -> job::Result<()>;
}

/// Runs a [`Task`]. With a join's task it is the `VectorSimilarityJoinExec` of plans:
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
pub struct OperatorExec {
    pub inputs: Vec<Input>,
    pub task: Arc<dyn Task>,
    properties: Arc<PlanProperties>,
    runner: Runner,
    alone: AtomicBool,
}

impl OperatorExec {
    pub fn new(schema: SchemaRef, partitions: usize, inputs: Vec<Input>, task: Arc<dyn Task>) -> Self {
        // Dictionaries are made anew for each batch, so the order of their values means nothing.
        let fields = schema.fields().iter().map(|field| field.as_ref().clone().with_dict_is_ordered(false));
        let schema = Arc::new(Schema::new_with_metadata(fields.collect::<Vec<_>>(), schema.metadata().clone()));
        let partitioning = Partitioning::UnknownPartitioning(partitions);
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
            alone: AtomicBool::default(),
        }
    }

    /// Says whether nothing else in the query needs much memory.
    pub(super) fn set_alone(&self, alone: bool) {
        self.alone.store(alone && !self.task.sorts(), Relaxed);
    }

    /// The counters of the latest execution.
    pub fn stats(&self) -> Option<Arc<job::Stats>> {
        self.runner.stats()
    }

    fn details(&self) -> Vec<String> {
        self.task.details(&self.inputs)
    }
}

impl fmt::Debug for OperatorExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for OperatorExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        if format == DisplayFormatType::TreeRender {
            return f.write_str(&self.details().join("\n"));
        }
        let schedule =
            self.stats().and_then(|stats| *stats.schedule.lock()).map(|kind| format!("schedule={}", kind.name()));
        write!(f, "{}: {}", self.name(), self.details().into_iter().chain(schedule).collect::<Vec<_>>().join(", "))
    }
}

impl ExecutionPlan for OperatorExec {
    fn name(&self) -> &str {
        self.task.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().filter_map(Input::child).collect()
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
            alone: AtomicBool::default(),
        }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (task, inputs) = (Arc::clone(&self.task), self.inputs.clone());
        let claim = Claim { most: task.most_memory(), alone: self.alone.load(Relaxed) };
        Ok(self
            .runner
            .stream(task.subject(), claim, self.schema(), partition, context, move |run| task.run(run, &inputs)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(metrics(&self.runner, self.name() == super::JOIN_EXEC))
    }
}
