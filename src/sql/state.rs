//! Reads and changes a session's state, and the small things that every table and operator needs.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{CatalogProviderList, Session, TableProvider};
use datafusion::common::internal_datafusion_err;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, col};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{Partitioning, PlanProperties};
use datafusion::prelude::{SessionConfig, SessionContext};

/// Marks a session in which paths are tables.
pub struct PathsEnabled {
    /// The catalogs without the paths.
    pub registered: Arc<dyn CatalogProviderList>,
}

/// A copy of the session's state, whose settings can be changed.
pub fn session_state(session: &dyn Session) -> Result<SessionState> {
    session
        .as_any()
        .downcast_ref()
        .cloned()
        .ok_or_else(|| internal_datafusion_err!("vector joins need a SessionState"))
}

/// Changes a session's state in place, so that its clones and its catalogs' references stay valid.
pub fn rebuild(
    session: SessionContext,
    change: impl FnOnce(SessionStateBuilder) -> SessionStateBuilder,
) -> SessionContext {
    let state = session.state_ref();
    let builder = SessionStateBuilder::new_from_existing(state.read().clone())
        .with_session_id(session.session_id());
    *state.write() = change(builder).build();
    session
}

/// The same context under other settings.
pub fn with_config(context: &TaskContext, config: SessionConfig) -> TaskContext {
    TaskContext::new(
        context.task_id(),
        context.session_id(),
        config,
        context.scalar_functions().clone(),
        context.higher_order_functions().clone(),
        context.aggregate_functions().clone(),
        context.window_functions().clone(),
        context.runtime_env(),
    )
}

/// The positions of the columns that a scan is asked for.
pub fn projected(projection: Option<&Vec<usize>>, schema: &Schema) -> Vec<usize> {
    projection
        .cloned()
        .unwrap_or_else(|| (0..schema.fields().len()).collect())
}

/// The properties of an operator whose rows end, and come in no known order.
pub fn bounded(schema: SchemaRef, partitions: usize, emission: EmissionType) -> PlanProperties {
    let partitioning = Partitioning::UnknownPartitioning(partitions);
    PlanProperties::new(
        EquivalenceProperties::new(schema),
        partitioning,
        emission,
        Boundedness::Bounded,
    )
}

/// That of a statement that writes.
pub fn count_schema() -> SchemaRef {
    Arc::new(Schema::new(vec![Field::new(
        "count",
        DataType::UInt64,
        false,
    )]))
}

/// The plan of a statement, given a table whose scan does the writing.
pub fn writing_plan(name: &str, write: Arc<dyn TableProvider>) -> Result<LogicalPlan> {
    LogicalPlanBuilder::scan(name, provider_as_source(write), None)?
        .project([col("count").alias("count")])?
        .build()
}
