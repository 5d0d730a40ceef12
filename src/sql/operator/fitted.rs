//! Sizes the batches of the sorts, windows and aggregates above our operators in bytes.
//!
//! DataFusion sizes batches in rows, and a sort must hold several. So 8,192 rows of long text fail under any small limit.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{TryStreamExt, stream};

use super::OperatorExec;
use crate::engine::{LIMIT_OPTIONS, format_bytes};
use crate::sql::compat::is_refusal_of_pool;
use crate::sql::state::with_config;

/// The batches of all partitions together take this share of the limit, as a divisor.
const BATCH_SHARE: usize = 96;
/// What a value of text or a list is taken to weigh where no row can be seen first.
const GUESSED_BYTES: usize = 4096;
const FILTER_BYTES: usize = 1 << 20;

/// Runs its child with a batch size that suits the memory limit.
#[derive(Debug)]
pub struct FittedExec(pub Arc<dyn ExecutionPlan>);

impl FittedExec {
    /// The operator that all rows come from, if there is one. It can be started before those above it.
    fn only_operator(mut plan: &Arc<dyn ExecutionPlan>) -> Option<&OperatorExec> {
        loop {
            if let Some(operator) = plan.downcast_ref() {
                return Some(operator);
            }
            let [child] = plan.children()[..] else {
                return None;
            };
            plan = child;
        }
    }

    fn guessed_row_bytes(plan: &Arc<dyn ExecutionPlan>) -> Result<usize> {
        let mut widest = 0;
        plan.apply(|node| {
            widest = widest.max(guessed_bytes(&node.schema()));
            Ok(if node.is::<OperatorExec>() {
                TreeNodeRecursion::Jump
            } else {
                TreeNodeRecursion::Continue
            })
        })?;
        Ok(widest)
    }
}

fn guessed_bytes(row: &Schema) -> usize {
    row.fields()
        .iter()
        .map(|field| field.data_type().primitive_width().unwrap_or(GUESSED_BYTES))
        .sum()
}

/// A filter gathers rows up to a number that is fixed when it is planned, outside the pool.
pub fn fitted_filter(filter: &FilterExec) -> Result<FilterExec> {
    filter.with_batch_size(
        (FILTER_BYTES / guessed_bytes(&filter.schema()).max(1)).clamp(1, filter.batch_size()),
    )
}

/// DataFusion's own message lists the consumers of the pool, and advises settings that the limit has set already.
fn with_remedy(error: DataFusionError, limit: usize) -> DataFusionError {
    match error.find_root() {
        DataFusionError::ResourcesExhausted(message) if is_refusal_of_pool(message) => {
            DataFusionError::ResourcesExhausted(format!(
                "the memory limit of {} is too small for a sort, window, aggregate or join of this statement.\n\
                 Raise it ({LIMIT_OPTIONS}), or select fewer wide columns",
                format_bytes(limit as u64)
            ))
        }
        DataFusionError::ResourcesExhausted(message) => {
            DataFusionError::ResourcesExhausted(message.clone())
        }
        _ => error,
    }
}

impl DisplayAs for FittedExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if format == DisplayFormatType::TreeRender {
            ""
        } else {
            self.name()
        })
    }
}

impl ExecutionPlan for FittedExec {
    fn name(&self) -> &str {
        "FitBatchesExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.0]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self(children.pop().ok_or_else(|| {
            internal_datafusion_err!("{} needs a child", self.name())
        })?)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let MemoryLimit::Finite(limit) = context.memory_pool().memory_limit() else {
            return self.0.execute(partition, context);
        };
        let preview = Self::only_operator(&self.0)
            .map(|operator| operator.preview(partition, Arc::clone(&context)))
            .transpose()?;
        let plan = Arc::clone(&self.0);
        let start = async move {
            let row_bytes = match &preview {
                Some(preview) => preview.row_bytes().await?,
                None => Self::guessed_row_bytes(&plan)?,
            };
            let config = context.session_config();
            let rows = (limit / BATCH_SHARE / config.target_partitions() / row_bytes.max(1))
                .clamp(1, config.batch_size());
            // Operators above may ask for their input only later, and the preview keeps it running until then.
            let batches = plan.execute(
                partition,
                Arc::new(with_config(&context, config.clone().with_batch_size(rows))),
            )?;
            Result::<_>::Ok(batches.inspect_ok(move |_| _ = &preview))
        };
        let batches = stream::once(start)
            .try_flatten()
            .map_err(move |error| with_remedy(error, limit));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }
}
