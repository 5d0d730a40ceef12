//! The border between async code and code that blocks.

use std::cell::Cell;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{internal_datafusion_err, stats::Precision};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, Statistics,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::runtime::{Builder, Runtime};

/// Waits for a future in planning, which is synchronous. The future runs on a runtime of its own,
/// so this cannot deadlock the caller's, even one with a single thread.
pub fn block_on<T: Send>(future: impl Future<Output = Result<T>> + Send) -> Result<T> {
    let runtime = planning_runtime()?;
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, || runtime.block_on(future))?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// It lasts as long as the process, since an object store's connections live on it. A forked
/// process has none of its threads, and gets another.
fn planning_runtime() -> Result<&'static Runtime> {
    static CURRENT: Mutex<Option<(u32, &Runtime)>> = Mutex::new(None);
    let current = &mut *CURRENT.lock();
    if let Some((_, runtime)) = current.filter(|(process, _)| *process == std::process::id()) {
        return Ok(runtime);
    }
    let runtime = Builder::new_multi_thread().worker_threads(1).thread_name("vector-join-plan").enable_all().build()?;
    Ok(current.insert((std::process::id(), Box::leak(Box::new(runtime)))).1)
}

/// Runs a little blocking work without holding up an async thread.
pub async fn unblock<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    match tokio::runtime::Handle::try_current() {
        Ok(runtime) if !MAY_BLOCK.get() => {
            runtime.spawn_blocking(work).await.map_err(|error| internal_datafusion_err!("{error}"))?
        }
        _ => work(),
    }
}

thread_local! {
    static MAY_BLOCK: Cell<bool> = const { Cell::new(false) };
}

/// Declares that the calling thread is one of an operator's own. A [`BlockingScanExec`] that it
/// polls then reads right there, and the batch is still in the CPU's cache when it is used.
pub fn may_block() {
    MAY_BLOCK.set(true);
}

/// The size that scans aim at for a batch.
pub const BATCH_BYTES: usize = 1 << 19;

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

#[derive(Clone)]
pub struct Partition {
    /// The exact number of rows, if known.
    pub rows: Option<usize>,
    /// It must not block; the iterator may.
    pub open: Arc<dyn Fn() -> Batches + Send + Sync>,
}

/// Divides `rows` rows among at most `most` partitions.
pub fn row_partitions(
    rows: usize,
    most: usize,
    read: impl Fn(Range<usize>) -> Batches + Send + Sync + 'static,
) -> Vec<Partition> {
    /// A thread is not worth starting for fewer rows.
    const LEAST_ROWS: usize = 1024;
    let (count, read) = (most.min(rows / LEAST_ROWS).max(1), Arc::new(read));
    let partition = |number: usize| {
        let (read, range) = (Arc::clone(&read), rows * number / count..rows * (number + 1) / count);
        Partition { rows: Some(range.len()), open: Arc::new(move || read(range.clone())) }
    };
    (0..count).map(partition).collect()
}

/// The ranges of consecutive parts with these lengths that `rows` covers, each within its part.
pub fn overlaps(lengths: impl Iterator<Item = usize>, rows: Range<usize>) -> Vec<(usize, Range<usize>)> {
    let mut start = 0_usize;
    let overlap = |(number, len)| {
        let within = rows.start.saturating_sub(start)..rows.end.saturating_sub(start).min(len);
        start = start.saturating_add(len);
        (!within.is_empty()).then_some((number, within))
    };
    lengths.enumerate().filter_map(overlap).collect()
}

/// Local files whose row counts are known.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SeekableFiles {
    /// Their usual ending.
    pub format: String,
    pub files: Vec<SeekableFile>,
    /// The column whose every row is about to be checked for its length.
    pub vector: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SeekableFile {
    pub path: PathBuf,
    pub rows: usize,
    /// The columns that folders such as `year=2024/` give it, as text.
    pub constants: Vec<(String, Option<String>)>,
}

/// A scan whose partitions are blocking iterators over consecutive rows of one table.
pub struct BlockingScanExec {
    name: &'static str,
    details: String,
    partitions: Vec<Partition>,
    /// Set if another process could read any range of the rows.
    #[cfg_attr(not(feature = "distributed"), expect(dead_code))]
    pub files: Option<SeekableFiles>,
    properties: Arc<PlanProperties>,
}

impl BlockingScanExec {
    pub fn new(
        name: &'static str,
        details: String,
        schema: SchemaRef,
        partitions: Vec<Partition>,
        files: Option<SeekableFiles>,
    ) -> Self {
        let partitioning = Partitioning::UnknownPartitioning(partitions.len());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitioning,
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { name, details, partitions, files, properties: Arc::new(properties) }
    }

    pub(super) fn row_counts(&self) -> Option<Vec<usize>> {
        self.partitions.iter().map(|partition| partition.rows).collect()
    }
}

impl fmt::Debug for BlockingScanExec {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.name, self.details)
    }
}

impl DisplayAs for BlockingScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        match format {
            DisplayFormatType::TreeRender => f.write_str(&self.details.replace(", ", "\n")),
            _ => write!(f, "{self:?}"),
        }
    }
}

impl ExecutionPlan for BlockingScanExec {
    fn name(&self) -> &str {
        self.name
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn partition_statistics(&self, partition: Option<usize>) -> Result<Arc<Statistics>> {
        let rows = match partition {
            Some(partition) => self.partitions.get(partition).and_then(|partition| partition.rows),
            None => self.row_counts().map(|counts| counts.iter().sum()),
        };
        Ok(Arc::new(
            Statistics::new_unknown(&self.schema()).with_num_rows(rows.map_or(Precision::Absent, Precision::Exact)),
        ))
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let partition = self
            .partitions
            .get(partition)
            .ok_or_else(|| internal_datafusion_err!("{} has no partition {partition}", self.name))?;
        let stream = futures::stream::try_unfold((partition.open)(), |mut batches| {
            unblock(move || Ok(batches.next().transpose()?.map(|batch| (batch, batches))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream)))
    }
}
