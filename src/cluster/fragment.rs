//! A chain of DataFusion's operators that goes to the executors, without the leaf below it.

use std::sync::{Arc, LazyLock};

use arrow::datatypes::SchemaRef;
use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::{ExecutionPlan, replace_children_if_necessary};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};
use serde::{Deserialize, Serialize};

use crate::sql::session::VectorJoinExt;

type Plan = Arc<dyn ExecutionPlan>;

/// A context with the functions that every executor has.
pub fn standard_context(config: SessionConfig) -> TaskContext {
    TaskContext::from(&SessionContext::new_with_config(config).with_vector_join())
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Fragment(Vec<u8>);

impl Fragment {
    /// Each of `chain` has the next as its one child, and the last has a leaf with the columns `leaf`.
    /// `None` if an executor could not read it back, as with a subquery's value.
    pub fn new(chain: &[&Plan], leaf: SchemaRef) -> Option<Self> {
        static CONTEXT: LazyLock<TaskContext> =
            LazyLock::new(|| standard_context(SessionConfig::new()));
        let stand_in: Plan = Arc::new(EmptyExec::new(Arc::clone(&leaf)));
        let plan = chain
            .iter()
            .rev()
            .try_fold(stand_in, |below, node| {
                replace_children_if_necessary(Arc::clone(node), vec![below])
            })
            .ok()?;
        let fragment = Self(physical_plan_to_bytes(Arc::clone(&plan)).ok()?.to_vec());
        let mut same_leaf = false;
        let copy = fragment.over(&CONTEXT, |schema| {
            same_leaf = schema == leaf;
            Ok(Arc::new(EmptyExec::new(schema)))
        });
        (copy.ok()?.schema() == plan.schema() && same_leaf).then_some(fragment)
    }

    /// The chain, over the leaf that `leaf` makes for its columns.
    pub fn over(
        &self,
        context: &TaskContext,
        mut leaf: impl FnMut(SchemaRef) -> Result<Plan>,
    ) -> Result<Plan> {
        let replace = |node: Plan| {
            Ok(if node.is::<EmptyExec>() {
                Transformed::yes(leaf(node.schema())?)
            } else {
                Transformed::no(node)
            })
        };
        Ok(physical_plan_from_bytes(&self.0, context)?
            .transform_up(replace)?
            .data)
    }
}

/// A condition on rows, in the same form.
#[derive(Clone, Serialize, Deserialize)]
pub struct SentCondition(Fragment);

impl SentCondition {
    pub fn new(condition: &Arc<dyn PhysicalExpr>, rows: &SchemaRef) -> Option<Self> {
        let filter = FilterExec::try_new(
            Arc::clone(condition),
            Arc::new(EmptyExec::new(Arc::clone(rows))),
        )
        .ok()?;
        Fragment::new(&[&(Arc::new(filter) as Plan)], Arc::clone(rows)).map(Self)
    }

    /// With the columns of its rows.
    pub fn open(&self, context: &TaskContext) -> Result<(Arc<dyn PhysicalExpr>, SchemaRef)> {
        let plan = physical_plan_from_bytes(&self.0.0, context)?;
        let filter: &FilterExec = plan
            .downcast_ref()
            .ok_or_else(|| internal_datafusion_err!("a condition is no filter"))?;
        Ok((Arc::clone(filter.predicate()), filter.input().schema()))
    }
}
