//! Has DataFusion's own scan of Parquet name a damaged file. By itself it names none, and it panics on some.

use std::fmt;
use std::sync::Arc;
use std::task::Poll;

use arrow::error::ArrowError;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::physical_plan::ParquetSource;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, Statistics,
};
use futures::{StreamExt, stream};
use object_store::local::LocalFileSystem;

use crate::engine::columns::listed;
use crate::formats::{DataFile, FileError, decoding, format_named, rows_by_reading};
use crate::sql::blocking::unblock;
use crate::sql::error::unreadable;
use crate::sql::operator::Rule;

/// The rule that guards each scan of Parquet files. It must run after DataFusion's rules.
pub fn guarded_scans() -> Rule {
    let guard = |plan: Arc<dyn ExecutionPlan>| {
        let is_guarded = plan.downcast_delegate().is_some();
        let is_parquet =
            |scan: &DataSourceExec| scan.downcast_to_file_source::<ParquetSource>().is_some();
        Ok(
            match !is_guarded && plan.downcast_ref().is_some_and(is_parquet) {
                true => Transformed::yes(Arc::new(GuardedScan(plan)) as _),
                false => Transformed::no(plan),
            },
        )
    };
    Rule(
        "guard_parquet_scans",
        Box::new(move |plan, _| Ok(plan.transform_up(guard)?.data)),
    )
}

/// Whether the decoder has found the fault, and not a filter or the disk.
fn is_of_parquet(error: &DataFusionError) -> bool {
    match error.find_root() {
        DataFusionError::ArrowError(cause, _) => matches!(**cause, ArrowError::ParquetError(_)),
        other => matches!(other, DataFusionError::ParquetError(_)),
    }
}

/// It shows itself as the scan that it holds.
#[derive(Clone, Debug)]
struct GuardedScan(Arc<dyn ExecutionPlan>);

impl GuardedScan {
    /// Any partition of the scan may read any of them.
    fn files(&self) -> Vec<DataFile> {
        let scan = self
            .0
            .downcast_ref::<DataSourceExec>()
            .and_then(|scan| scan.downcast_to_file_source::<ParquetSource>());
        let Some((config, _)) = scan else {
            return Vec::new();
        };
        let root = config.object_store_url.as_str();
        let path_of = |name: &object_store::path::Path| match LocalFileSystem::new()
            .path_to_filesystem(name)
        {
            Ok(path) if root.starts_with("file:") => path,
            _ => format!("{root}{name}").into(),
        };
        let files = config.file_groups.iter().flat_map(|group| group.iter());
        let mut paths: Vec<_> = files.map(|file| path_of(file.path())).collect();
        paths.sort_unstable();
        paths.dedup();
        paths.into_iter().map(DataFile::at).collect()
    }

    /// Of several local files, the damaged one is found by reading them again.
    fn blame(&self, cause: String) -> DataFusionError {
        let files = self.files();
        if let [only] = &files[..] {
            return unreadable(FileError::new(&only.path, cause));
        }
        let fault_of = |file: &DataFile| rows_by_reading(format_named("parquet")?, file).err();
        if let Some(fault) = files
            .iter()
            .filter(|file| file.path.exists())
            .find_map(fault_of)
        {
            return unreadable(fault);
        }
        let names = listed(
            files
                .iter()
                .map(|file| format!("'{}'", file.path.display())),
        );
        DataFusionError::Execution(format!("cannot read one of {names}: {cause}"))
    }
}

impl DisplayAs for GuardedScan {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt_as(format, f)
    }
}

impl ExecutionPlan for GuardedScan {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(self.0.as_ref())
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.0.apply_expressions(visit)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self(Arc::clone(&self.0).reset_state()?)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.0.metrics()
    }

    fn partition_statistics(&self, partition: Option<usize>) -> Result<Arc<Statistics>> {
        match self.0.downcast_ref::<DataSourceExec>() {
            Some(scan) => scan.data_source().partition_statistics(partition),
            None => Ok(Arc::new(Statistics::new_unknown(&self.schema()))),
        }
    }

    fn fetch(&self) -> Option<usize> {
        self.0.fetch()
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let next = async |(mut batches, scan): (SendableRecordBatchStream, Self)| {
            let polled =
                std::future::poll_fn(|waker| match decoding(|| batches.poll_next_unpin(waker)) {
                    Ok(poll) => poll.map(Ok),
                    Err(panic) => Poll::Ready(Err(panic.to_string())),
                });
            let cause = match polled.await {
                Ok(Some(Err(error))) if is_of_parquet(&error) => error.to_string(),
                Ok(batch) => return Ok(batch.transpose()?.map(|batch| (batch, (batches, scan)))),
                Err(panic) => panic,
            };
            unblock(move || Err(scan.blame(cause))).await
        };
        let batches = stream::try_unfold((self.0.execute(partition, context)?, self.clone()), next);
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }
}
