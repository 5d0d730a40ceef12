//! A source that executors can read in parts: expressions and filters over files or a store.

use std::ops::Range;
use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use serde::{Deserialize, Serialize};

use super::fragment::Fragment;
use super::leaf::Leaf;
use crate::engine;
use crate::formats::even_ranges;
use crate::sql::error::from_datafusion;

pub struct SharedSource {
    pub leaf: Leaf,
    /// Of the leaf.
    pub rows: usize,
    /// Whether a part may give fewer rows than it has of the leaf.
    pub is_filtered: bool,
    /// Gives the vectors, and then the other columns.
    all_columns: Fragment,
    /// Gives the vectors first, and reads nothing else if it can.
    vectors: Fragment,
}

impl SharedSource {
    pub fn of(mut plan: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        let mut chain = Vec::new();
        let mut vector = Some(0);
        let mut is_filtered = false;
        while let [child] = plan.children()[..] {
            if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
                // A part is read several times, and must give the same rows each time.
                let is_steady = projection
                    .expr()
                    .iter()
                    .all(|column| !is_volatile(&column.expr));
                vector = vector
                    .and_then(|at| projection.expr()[at].expr.downcast_ref::<Column>())
                    .map(Column::index);
                chain.push(Some(plan).filter(|_| is_steady || !is_filtered)?);
            } else if !plan.is::<CooperativeExec>() {
                let filter = plan.downcast_ref::<FilterExec>()?;
                chain.push(
                    Some(plan)
                        .filter(|_| plan.fetch().is_none() && !is_volatile(filter.predicate()))?,
                );
                (vector, is_filtered) = (None, true);
            }
            plan = child;
        }
        let (leaf, rows) = Leaf::of(plan)?;
        let all_columns = Fragment::new(&chain, plan.schema())?;
        let vectors = match vector {
            Some(at) => Fragment::new(&[], Arc::new(plan.schema().project(&[at]).ok()?))?,
            None => all_columns.clone(),
        };
        Some(Self {
            rows,
            is_filtered: is_filtered || leaf.is_filtered(),
            leaf,
            all_columns,
            vectors,
        })
    }

    /// At most `count` parts of equal length.
    pub fn parts(&self, count: usize, vectors_only: bool) -> impl Iterator<Item = SourcePart> {
        let above = if vectors_only {
            &self.vectors
        } else {
            &self.all_columns
        };
        even_ranges(0..self.rows, count).map(move |rows| {
            let first = rows.start;
            let (leaf, rows) = self.leaf.narrowed(rows);
            SourcePart {
                first,
                leaf,
                rows,
                above: above.clone(),
            }
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct SourcePart {
    /// The rowid of its first row.
    pub first: usize,
    leaf: Leaf,
    /// Among those of the leaf.
    rows: Range<usize>,
    above: Fragment,
}

impl SourcePart {
    /// A plan whose partitions, one after another, give the rows in order.
    pub fn plan(&self, context: &TaskContext) -> engine::Result<Arc<dyn ExecutionPlan>> {
        self.above
            .over(context, |schema| {
                self.leaf.scan(context, schema, self.rows.clone())
            })
            .map_err(from_datafusion)
    }
}
