//! Leaves a join to DataFusion's hash join if its equality keys do most of the work.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::TryStreamExt;

use super::PlainJoin;
use crate::sql::settings::Settings;
use crate::sql::state::session_state;

/// Rows of each side from which the selectivity of equality keys is judged.
const KEY_SAMPLE: usize = 2048;
/// DataFusion's distance of one pair costs about as much as this many pairs of ours.
const BUILT_IN_COST: usize = 1000;

/// DataFusion's own plan for these columns of a join, if the keys leave so few pairs that it is the cheaper.
pub async fn hash_join(
    session: &dyn Session,
    plain @ PlainJoin { join, .. }: &PlainJoin,
    projection: &[usize],
) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    if join.on.is_empty() {
        return Ok(None);
    }
    let mut state = session_state(session)?;
    let options = state.config_mut().options_mut();
    options.extensions.insert(Settings {
        rewrite: false,
        ..Settings::of(options)
    });
    let count = async |plan: &LogicalPlan| {
        let batches = execute_stream(state.create_physical_plan(plan).await?, state.task_ctx())?;
        batches
            .try_fold(0, |rows, batch| async move { Ok(rows + batch.num_rows()) })
            .await
    };

    let (left_keys, right_keys) = join.on.iter().cloned().unzip();
    let left = sample(&join.left, left_keys, "left")?;
    let right = sample(&join.right, right_keys, "right")?;
    let few = count(&left).await? * count(&right).await? / BUILT_IN_COST;
    let on = (left.schema().columns(), right.schema().columns());
    let matches = LogicalPlanBuilder::from(left).join_detailed(
        right,
        JoinType::Inner,
        on,
        None,
        join.null_equality,
    )?;
    let matches = matches.limit(0, Some(few + 1))?.build()?;
    if count(&matches).await? > few {
        return Ok(None);
    }

    let columns = join.schema.columns();
    let schema = plain.schema();
    let renamed: Vec<Expr> = projection
        .iter()
        .map(|&at| Expr::Column(columns[at].clone()).alias(schema.field(at).name()))
        .collect();
    let plan = LogicalPlanBuilder::from(LogicalPlan::Join(join.clone()))
        .project(renamed)?
        .build()?;
    state.create_physical_plan(&plan).await.map(Some)
}

/// The keys of a side's first rows.
fn sample(side: &LogicalPlan, keys: Vec<Expr>, prefix: &str) -> Result<LogicalPlan> {
    let keys = keys
        .into_iter()
        .enumerate()
        .map(|(at, key)| key.alias(format!("{prefix}{at}")));
    LogicalPlanBuilder::from(side.clone())
        .project(keys.collect::<Vec<_>>())?
        .limit(0, Some(KEY_SAMPLE))?
        .build()
}
