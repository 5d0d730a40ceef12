//! What one task does on an executor.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use serde::{Deserialize, Serialize};

use super::fragment::Fragment;
use super::part::SourcePart;
use crate::engine;
use crate::engine::parts::{PairShare, WriteStep};
use crate::sql::error::from_datafusion;
use crate::sql::operator::{Execution, OperatorExec, PlannedSource, Task};

#[derive(Serialize, Deserialize)]
pub enum Work {
    /// With what the executor does to the pairs before it sends them.
    Join(PairShare, Fragment),
    Write(WriteStep, Option<SourcePart>),
}

impl Work {
    pub fn plan(self: Arc<Self>, context: &TaskContext) -> Result<Arc<dyn ExecutionPlan>> {
        let partitions = context.session_config().target_partitions();
        let leaf =
            |schema| Ok(Arc::new(OperatorExec::new(schema, partitions, Vec::new(), Arc::clone(&self) as _)) as _);
        match self.as_ref() {
            Self::Join(_, above) => above.over(context, leaf),
            Self::Write(step, None) => leaf(step.schema(DataType::Null)),
            Self::Write(step, Some(part)) => {
                leaf(step.schema(part.plan(context)?.schema().field(0).data_type().clone()))
            }
        }
    }
}

impl Task for Work {
    fn name(&self) -> &'static str {
        "VectorShareExec"
    }

    fn subject(&self) -> &'static str {
        "on an executor"
    }

    fn details(&self, _: &[PlannedSource]) -> Vec<String> {
        Vec::new()
    }

    fn run(&self, execution: &Execution, _: &[PlannedSource]) -> engine::Result<()> {
        execution.with_sink(|sink| match self {
            Self::Join(share, _) => share.run(&execution.job, sink),
            Self::Write(step, None) => step.run(&execution.job, Vec::new(), sink),
            Self::Write(step, Some(part)) => {
                let plan = part.plan(&execution.context).map_err(from_datafusion)?;
                step.run(&execution.job, execution.partitions(&plan, part.rows.start), sink)
            }
        })
    }
}
