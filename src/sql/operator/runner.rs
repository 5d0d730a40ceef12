//! Runs blocking work on threads of its own, and shows it to DataFusion as streams.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput,
};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};

use super::Execution;
use super::reserve::{MemoryQueue, MemoryRequest};
use super::temp::ManagedFiles;
use crate::engine::columns::array_bytes;
use crate::engine::{self, Error, Job, Phase, Stats, Tuning};
use crate::sql::error::to_datafusion;
use crate::sql::settings::Settings;

/// What runs once for all partitions of an operator.
pub struct Work {
    /// The function or statement that errors start with.
    pub subject: &'static str,
    pub memory: MemoryRequest,
    #[allow(clippy::type_complexity)]
    pub run: Box<dyn FnOnce(&Execution) -> engine::Result<()> + Send>,
}

/// The part of an operator that its partitions share.
#[derive(Default)]
pub struct Runner {
    latest: Mutex<Option<Latest>>,
    baseline: ExecutionPlanMetricsSet,
}

struct Latest {
    stats: Arc<Stats>,
    /// The partitions that have a stream. When one asks again, the plan is being executed anew.
    partitions: HashSet<Reader>,
    shared: Weak<Shared>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Reader {
    Partition(usize),
    /// For this partition of the plan above.
    Preview(usize),
}

/// A look at an execution's first batch, which takes nothing from its partitions.
pub struct Preview(Option<Arc<Shared>>);

impl Preview {
    /// The mean bytes of its rows.
    pub async fn row_bytes(&self) -> Result<usize> {
        let Some(shared) = &self.0 else { return Ok(0) };
        let measure = async || {
            let Some(batch) = shared.next().await? else {
                return Ok(0);
            };
            let bytes = batch
                .columns()
                .iter()
                .map(|column| array_bytes(column))
                .sum::<usize>()
                / batch.num_rows().max(1);
            *shared.previewed.lock() = Some(batch);
            Result::<_>::Ok(bytes)
        };
        shared.row_bytes.get_or_try_init(measure).await.copied()
    }
}

type Start = Box<dyn FnOnce() -> Result<()> + Send>;

/// Lives as long as any stream does.
struct Shared {
    start: Mutex<Option<Start>>,
    batches: tokio::sync::Mutex<mpsc::Receiver<Result<RecordBatch>>>,
    /// The first batch, once a preview has seen it and until a partition takes it.
    previewed: Mutex<Option<RecordBatch>>,
    row_bytes: tokio::sync::OnceCell<usize>,
    cancelled: Arc<AtomicBool>,
    queue: Arc<MemoryQueue>,
    _wanted: watch::Sender<()>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.cancelled.store(true, Ordering::Relaxed);
        self.queue.wake();
    }
}

impl Runner {
    /// The counters of the latest execution.
    pub fn stats(&self) -> Option<Arc<Stats>> {
        self.latest
            .lock()
            .as_ref()
            .map(|latest| Arc::clone(&latest.stats))
    }

    pub fn baseline(&self) -> MetricsSet {
        self.baseline.clone_inner()
    }

    /// The first reader of each execution calls `work`, and tells it whether there has been an earlier one.
    fn attach(
        &self,
        schema: SchemaRef,
        reader: Reader,
        context: Arc<TaskContext>,
        work: impl FnOnce(bool) -> Result<Work>,
    ) -> Result<Option<Arc<Shared>>> {
        let mut latest = self.latest.lock();
        if latest
            .as_mut()
            .is_some_and(|latest| latest.partitions.insert(reader))
        {
            // If the others are gone, they took all rows or no longer want any.
            return Ok(latest.as_ref().and_then(|latest| latest.shared.upgrade()));
        }
        let stats = Arc::new(Stats::default());
        let shared = Arc::new(Shared::new(
            work(latest.is_some())?,
            schema,
            context,
            Arc::clone(&stats),
        ));
        *latest = Some(Latest {
            stats,
            partitions: HashSet::from([reader]),
            shared: Arc::downgrade(&shared),
        });
        Ok(Some(shared))
    }

    pub fn preview(
        &self,
        schema: SchemaRef,
        partition: usize,
        context: Arc<TaskContext>,
        work: impl FnOnce(bool) -> Result<Work>,
    ) -> Result<Preview> {
        self.attach(schema, Reader::Preview(partition), context, work)
            .map(Preview)
    }

    /// One partition's stream.
    pub fn stream(
        &self,
        schema: SchemaRef,
        partition: usize,
        context: Arc<TaskContext>,
        work: impl FnOnce(bool) -> Result<Work>,
    ) -> Result<SendableRecordBatchStream> {
        let batch_size = context.session_config().batch_size();
        let shared = self.attach(
            Arc::clone(&schema),
            Reader::Partition(partition),
            context,
            work,
        )?;
        let batches = stream::try_unfold(shared, |shared| async move {
            let Some(shared) = shared else {
                return Result::<_>::Ok(None);
            };
            Ok(shared.next().await?.map(|batch| (batch, Some(shared))))
        });
        // The queue carries large batches, since each crossing wakes a thread.
        let slices = move |batch: RecordBatch| {
            let rows = batch.num_rows();
            let slice =
                move |start| Result::<_>::Ok(batch.slice(start, batch_size.min(rows - start)));
            stream::iter((0..rows).step_by(batch_size).map(slice))
        };
        let metrics = BaselineMetrics::new(&self.baseline, partition);
        let batches = batches
            .map_ok(slices)
            .try_flatten()
            .map_ok(move |batch| batch.record_output(&metrics));
        Ok(Box::pin(cooperative(RecordBatchStreamAdapter::new(
            schema,
            batches.boxed(),
        ))))
    }
}

impl Shared {
    async fn next(&self) -> Result<Option<RecordBatch>> {
        let start = self.start.lock().take();
        let previewed = self.previewed.lock().take();
        start.map_or(Ok(()), |start| start())?;
        if previewed.is_some() {
            Ok(previewed)
        } else {
            self.batches.lock().await.recv().await.transpose()
        }
    }

    fn new(
        Work {
            subject,
            memory,
            run,
        }: Work,
        schema: SchemaRef,
        context: Arc<TaskContext>,
        stats: Arc<Stats>,
    ) -> Self {
        // More threads than cores would only divide the memory into smaller shares.
        let cores = std::thread::available_parallelism().map_or(usize::MAX, usize::from);
        let threads = context.session_config().target_partitions().min(cores);
        let (output, batches) = mpsc::channel(threads.clamp(1, 8));
        let (still_wanted, wanted) = watch::channel(());
        let cancelled = Arc::<AtomicBool>::default();
        let queue = MemoryQueue::of(context.memory_pool());
        let flag = Arc::clone(&cancelled);
        let line = Arc::clone(&queue);
        let start = move || {
            let runtime = Handle::try_current().map_err(|_| {
                internal_datafusion_err!("{subject} must be polled within a Tokio runtime")
            })?;
            stats.begin(Phase::Read, 0);
            let errors = output.clone();
            let finish = Finish(Arc::clone(&stats));
            let execute = move || {
                let reserved = line.reserve(subject, memory, &flag)?;
                let mut job = Job::new(reserved.budget, threads, stats, flag)?;
                job.memory.spare = reserved.spare();
                let Settings {
                    seed, grace_period, ..
                } = Settings::of(context.session_config().options());
                job.seed = seed;
                job.grace_period = grace_period;
                job.tuning = Tuning::from_environment()?;
                job.temp = Arc::new(ManagedFiles::new(Arc::clone(
                    &context.runtime_env().disk_manager,
                )));
                run(&Execution {
                    job,
                    schema,
                    context,
                    runtime,
                    output,
                    wanted,
                    reserved,
                })
            };
            // The queue closes, and the streams end, only after memory and files are given back.
            let report = move || {
                let outcome = catch_unwind(AssertUnwindSafe(execute))
                    .unwrap_or_else(|_| Err(Error::Internal("a thread has panicked".into())));
                drop(finish);
                outcome
                    .or_else(|error| errors.blocking_send(Err(to_datafusion(subject, error))))
                    .ok();
            };
            std::thread::Builder::new()
                .name("vector-join".into())
                .spawn(report)?;
            Ok(())
        };
        Self {
            start: Mutex::new(Some(Box::new(start))),
            batches: batches.into(),
            previewed: Mutex::default(),
            row_bytes: Default::default(),
            cancelled,
            queue,
            _wanted: still_wanted,
        }
    }
}

/// Marks the work as over, however it ends.
struct Finish(Arc<Stats>);

impl Drop for Finish {
    fn drop(&mut self) {
        self.0.finish();
    }
}
