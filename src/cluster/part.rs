//! A source that executors can read in parts: expressions and filters over files whose row counts are known.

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
use super::places::{Need, objects_at};
use crate::engine;
use crate::formats::{DataFile, FileSet, RemoteFile, even_ranges};
use crate::sql::error::from_datafusion;
use crate::sql::files::FileScanExec;

pub struct SharedSource {
    files: Arc<FileSet>,
    /// Of the files.
    pub rows: usize,
    /// Whether a part may give fewer rows than its files have.
    pub is_filtered: bool,
    /// Gives the vectors, and then the other columns.
    all_columns: Fragment,
    /// Gives the vectors first, and reads nothing else if it can.
    vectors: Fragment,
}

impl SharedSource {
    pub fn of(mut plan: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        let (mut chain, mut vector, mut is_filtered) = (Vec::new(), Some(0), false);
        while !plan.is::<FileScanExec>() {
            if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
                // A part is read several times, and must give the same rows each time.
                let is_steady = projection.expr().iter().all(|column| !is_volatile(&column.expr));
                vector = vector.and_then(|at| projection.expr()[at].expr.downcast_ref::<Column>()).map(Column::index);
                chain.push(Some(plan).filter(|_| is_steady || !is_filtered)?);
            } else if !plan.is::<CooperativeExec>() {
                let filter = plan.downcast_ref::<FilterExec>()?;
                chain.push(Some(plan).filter(|_| plan.fetch().is_none() && !is_volatile(filter.predicate()))?);
                (vector, is_filtered) = (None, true);
            }
            plan = plan.children()[0];
        }
        let files = Arc::clone(&plan.downcast_ref::<FileScanExec>()?.files);
        let all_columns = Fragment::new(&chain, plan.schema())?;
        let vectors = match vector {
            Some(at) => Fragment::new(&[], Arc::new(plan.schema().project(&[at]).ok()?))?,
            None => all_columns.clone(),
        };
        Some(Self { rows: files.rows()?, files, is_filtered, all_columns, vectors })
    }

    /// The first and the last file stand for all.
    pub fn needs(&self) -> Vec<Need> {
        let need = |file: &DataFile| match &file.remote {
            Some(remote) => Need::Object(remote.objects.url().to_owned(), remote.name.clone()),
            None => Need::File(file.path.clone()),
        };
        self.files.files().next().into_iter().chain(self.files.files().last()).map(need).collect()
    }

    /// At most `count` parts of equal length.
    pub fn parts(&self, count: usize, vectors_only: bool) -> impl Iterator<Item = SourcePart> {
        let above = if vectors_only { &self.vectors } else { &self.all_columns };
        even_ranges(0..self.rows, count).map(move |rows| {
            let (files, skip) = self.files.narrowed(rows.clone());
            let object = |file: &DataFile| {
                file.remote.as_ref().map(|it| (it.objects.url().to_owned(), it.name.clone(), it.size))
            };
            let objects = files.files().map(object).collect();
            SourcePart { first: rows.start, files, objects, rows: skip..skip + rows.len(), above: above.clone() }
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct SourcePart {
    /// The rowid of its first row.
    pub first: usize,
    files: FileSet,
    /// For each file on object storage: the URL of its prefix, its name and its size.
    objects: Vec<Option<(String, String, u64)>>,
    /// Among those of its files.
    rows: Range<usize>,
    above: Fragment,
}

impl SourcePart {
    /// A plan whose partitions, one after another, give the rows in order.
    pub fn plan(&self, context: &TaskContext) -> engine::Result<Arc<dyn ExecutionPlan>> {
        let (mut files, threads) = (self.files.clone(), context.session_config().target_partitions());
        for (file, object) in files.files_mut().zip(self.objects.clone()) {
            let Some((url, name, size)) = object else { continue };
            file.remote = Some(RemoteFile { objects: objects_at(&context.runtime_env(), &url)?, name, size });
        }
        let scan =
            |schema| Ok(Arc::new(FileScanExec::new(files.clone(), schema, Some(self.rows.clone()), threads)) as _);
        self.above.over(context, scan).map_err(from_datafusion)
    }
}
