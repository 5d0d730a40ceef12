//! A source that executors can read in parts: expressions over files whose row counts are known.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::projection::ProjectionExec;
use serde::{Deserialize, Serialize};

use super::fragment::Fragment;
use crate::formats::{FileSet, even_ranges};
use crate::sql::files::FileScanExec;

pub struct SharedSource {
    files: Arc<FileSet>,
    rows: usize,
    /// Gives the vectors, and then the other columns.
    all_columns: Fragment,
    /// Gives the vectors first, and reads nothing else if it can.
    vectors: Fragment,
}

impl SharedSource {
    pub fn of(mut plan: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        let (mut chain, mut vector) = (Vec::new(), Some(0));
        while plan.is::<ProjectionExec>() || plan.is::<CooperativeExec>() {
            if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
                vector = vector.and_then(|at| projection.expr()[at].expr.downcast_ref::<Column>()).map(Column::index);
                chain.push(plan);
            }
            plan = plan.children()[0];
        }
        let files = Arc::clone(&plan.downcast_ref::<FileScanExec>()?.files);
        if files.files().any(|file| file.remote.is_some()) {
            return None;
        }
        let all_columns = Fragment::new(&chain, plan.schema())?;
        let vectors = match vector {
            Some(at) => Fragment::new(&[], Arc::new(plan.schema().project(&[at]).ok()?))?,
            None => all_columns.clone(),
        };
        Some(Self { rows: files.rows()?, files, all_columns, vectors })
    }

    /// At most `count` parts of equal length.
    pub fn parts(&self, count: usize, vectors_only: bool) -> impl Iterator<Item = SourcePart> {
        let above = if vectors_only { &self.vectors } else { &self.all_columns };
        even_ranges(0..self.rows, count).map(move |rows| {
            let (files, skip) = self.files.narrowed(rows.clone());
            SourcePart { rows, files, skip, above: above.clone() }
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct SourcePart {
    /// Among those of the whole source.
    pub rows: Range<usize>,
    files: FileSet,
    /// The rows of the first file that belong to earlier parts.
    skip: usize,
    above: Fragment,
}

impl SourcePart {
    /// A plan whose partitions, one after another, give the rows in order.
    pub fn plan(&self, context: &TaskContext) -> Result<Arc<dyn ExecutionPlan>> {
        if let Some(file) = self.files.files().find(|file| !file.path.exists()) {
            let path = file.path.display();
            return exec_err!(
                "there is no file '{path}' here. Stores and sources must have the same path on every node"
            );
        }
        let (rows, threads) = (self.skip..self.skip + self.rows.len(), context.session_config().target_partitions());
        self.above.over(context, |schema| {
            Ok(Arc::new(FileScanExec::new(self.files.clone(), schema, Some(rows.clone()), threads)))
        })
    }
}
