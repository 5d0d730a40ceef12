//! Sampled rows with their nearest neighbours.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::{Float64Type, Int64Type};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::collect;
use datafusion::prelude::{DataFrame, SessionContext};
use rand::prelude::*;

use crate::sql::operator::Progress;
use crate::sql::settings::Settings;
use crate::sql::statement::run_sql;

/// They give a share to within three points, and are few enough that the source need not be sorted into cells.
const SAMPLED_ROWS: usize = 1000;
/// Repeats are counted up to this many.
pub const NEIGHBOURS: usize = 50;

/// A distance, and the rowid that it is to.
pub type Neighbour = (f64, i64);

pub struct Sample {
    /// Of the source, and those of them that have no distance.
    pub rows: usize,
    pub skipped: u64,
    /// Each sampled row that has any, with its neighbours, the nearest first. The rows are in order of those.
    pub neighbours: Vec<(i64, Vec<Neighbour>)>,
}

/// The nearest join of some `rowids` of `source`, or of all. `arguments` are its further ones, as SQL.
pub async fn join(
    session: &SessionContext,
    source: &str,
    arguments: &str,
    rowids: Option<&[usize]>,
) -> Result<DataFrame> {
    let list = rowids.map(|rowids| Vec::from_iter(rowids.iter().map(usize::to_string)).join(", "));
    let filter = list
        .map(|list| format!("WHERE left_rowid IN ({list})"))
        .unwrap_or_default();
    run_sql(
        session,
        &format!("SELECT * FROM vector_knn_self_join({source}, {NEIGHBOURS}, recall => 1{arguments}) {filter}"),
    )
    .await
}

impl Sample {
    /// `table` has the rows of `source`.
    pub async fn draw(
        session: &SessionContext,
        table: &LogicalPlan,
        source: &str,
        arguments: &str,
    ) -> Result<Self> {
        let rows = DataFrame::new(session.state(), table.clone())
            .count()
            .await?;
        let mut random = StdRng::seed_from_u64(Settings::of(session.state().config_options()).seed);
        let rowids = (rows > SAMPLED_ROWS)
            .then(|| rand::seq::index::sample(&mut random, rows, SAMPLED_ROWS).into_vec());
        let pairs = join(session, source, arguments, rowids.as_deref()).await?;
        let plan = pairs
            .select_columns(&["left_rowid", "right_rowid", "distance"])?
            .create_physical_plan()
            .await?;

        let mut lists = BTreeMap::<i64, Vec<Neighbour>>::new();
        for batch in collect(Arc::clone(&plan), session.task_ctx()).await? {
            let [left, right] =
                [0, 1].map(|at| batch.column(at).as_primitive::<Int64Type>().values());
            for (at, &distance) in batch
                .column(2)
                .as_primitive::<Float64Type>()
                .values()
                .iter()
                .enumerate()
            {
                // JSON has no infinity.
                lists
                    .entry(left[at])
                    .or_default()
                    .push((distance.clamp(-1e300, 1e300), right[at]));
            }
        }
        let order = |a: &Neighbour, b: &Neighbour| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1));
        let mut neighbours = Vec::from_iter(lists);
        neighbours
            .iter_mut()
            .for_each(|(_, list)| list.sort_by(order));
        neighbours.sort_by(|a, b| order(&a.1[0], &b.1[0]));
        Ok(Self {
            rows,
            skipped: Progress::of(plan.as_ref()).skipped_rows,
            neighbours,
        })
    }

    /// In rising order.
    pub fn nearest_distances(&self) -> Vec<f64> {
        self.neighbours.iter().map(|(_, list)| list[0].0).collect()
    }
}
