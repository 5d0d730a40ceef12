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
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};

use super::reserve::{Claim, Reserved, reserve};
use super::temp::ManagedFiles;
use crate::execute::Output;
use crate::job::{self, Error, Job, Phase, Stats, Tuning};
use crate::sql::error::{lower, raise};

use crate::sql::settings::Settings;
use crate::sql::source::may_block;

/// What the work can use while it runs.
pub struct Run {
    pub job: Job,
    pub temp: ManagedFiles,
    /// Of the output.
    pub schema: SchemaRef,
    pub context: Arc<TaskContext>,
    pub runtime: Handle,
    output: mpsc::Sender<Result<RecordBatch>>,
    /// Closes when all streams are dropped.
    wanted: watch::Receiver<()>,
    /// Last, so that it is given back after all that it pays for.
    pub reserved: Arc<Reserved>,
}

impl Run {
    /// Blocks while the consumer is behind.
    pub fn emit(&self, batch: RecordBatch) -> job::Result<()> {
        self.reserved.waiting(|| self.output.blocking_send(Ok(batch)).map_err(|_| Error::Cancelled))
    }

    /// The batches of one partition of a plan, pulled by the thread that iterates.
    pub fn read<'a>(
        &'a self,
        plan: &'a Arc<dyn ExecutionPlan>,
        partition: usize,
    ) -> impl Iterator<Item = job::Result<RecordBatch>> + Send + 'a {
        self.pull(stream::once(async move { plan.execute(partition, Arc::clone(&self.context)) }).try_flatten().boxed())
    }

    /// The items of a stream, for as long as the operator's output is wanted.
    pub fn pull<'a, T: 'a>(
        &'a self,
        mut items: BoxStream<'a, Result<T>>,
    ) -> impl Iterator<Item = job::Result<T>> + Send + 'a {
        let mut wanted = self.wanted.clone();
        std::iter::from_fn(move || {
            may_block();
            let next = async {
                tokio::select! {
                    biased;
                    _ = wanted.changed() => Some(Err(Error::Cancelled)),
                    item = items.next() => item.map(|item| item.map_err(lower)),
                }
            };
            self.reserved.waiting(|| self.runtime.block_on(next))
        })
    }
}

/// The part of an operator that its partitions share.
#[derive(Default)]
pub struct Runner {
    current: Mutex<Option<Execution>>,
    baseline: ExecutionPlanMetricsSet,
}

struct Execution {
    stats: Arc<Stats>,
    /// The partitions that have a stream. When one asks again, the plan is being executed anew.
    partitions: HashSet<usize>,
    shared: Weak<Shared>,
}

/// Lives as long as any stream does.
struct Shared {
    start: Mutex<Option<Start>>,
    batches: tokio::sync::Mutex<mpsc::Receiver<Result<RecordBatch>>>,
    cancelled: Arc<AtomicBool>,
    _wanted: watch::Sender<()>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }
}

impl Runner {
    /// The counters of the latest execution.
    pub fn stats(&self) -> Option<Arc<Stats>> {
        self.current.lock().as_ref().map(|execution| Arc::clone(&execution.stats))
    }

    pub fn baseline(&self) -> MetricsSet {
        self.baseline.clone_inner()
    }

    /// One partition's stream. `work` runs once for all partitions, and errors name `operator`.
    pub fn stream(
        &self,
        operator: &'static str,
        claim: Claim,
        schema: SchemaRef,
        partition: usize,
        context: Arc<TaskContext>,
        work: impl FnOnce(&Run) -> job::Result<()> + Send + 'static,
    ) -> SendableRecordBatchStream {
        let batch_size = context.session_config().batch_size();
        let mut current = self.current.lock();
        let joins = current.as_mut().is_some_and(|execution| execution.partitions.insert(partition));
        let shared = if joins {
            // If the others are gone, they took all rows or no longer want any.
            current.as_ref().and_then(|execution| execution.shared.upgrade())
        } else {
            let stats = Arc::new(Stats::default());
            let shared = Arc::new(Shared::new(
                operator,
                claim,
                Arc::clone(&schema),
                context,
                Arc::clone(&stats),
                Box::new(work),
            ));
            *current =
                Some(Execution { stats, partitions: HashSet::from([partition]), shared: Arc::downgrade(&shared) });
            Some(shared)
        };

        let batches = stream::try_unfold(shared, |shared| async move {
            let Some(shared) = shared else { return Result::<_>::Ok(None) };
            let start = shared.start.lock().take();
            start.map_or(Ok(()), |start| start())?;
            let batch = shared.batches.lock().await.recv().await.transpose()?;
            Ok(batch.map(|batch| (batch, Some(shared))))
        });
        // The queue carries large batches, since each crossing wakes a thread.
        let slices = move |batch: RecordBatch| {
            let rows = batch.num_rows();
            stream::iter(
                (0..rows)
                    .step_by(batch_size)
                    .map(move |start| Result::<_>::Ok(batch.slice(start, batch_size.min(rows - start)))),
            )
        };
        let metrics = BaselineMetrics::new(&self.baseline, partition);
        let batches = batches.map_ok(slices).try_flatten().map_ok(move |batch| batch.record_output(&metrics));
        Box::pin(cooperative(RecordBatchStreamAdapter::new(schema, batches.boxed())))
    }
}

type Start = Box<dyn FnOnce() -> Result<()> + Send>;
type Work = Box<dyn FnOnce(&Run) -> job::Result<()> + Send>;

impl Shared {
    fn new(
        operator: &'static str,
        claim: Claim,
        schema: SchemaRef,
        context: Arc<TaskContext>,
        stats: Arc<Stats>,
        work: Work,
    ) -> Self {
        let threads = context.session_config().target_partitions();
        let (output, batches) = mpsc::channel(Output::QUEUED * threads.clamp(1, 8));
        let ((still_wanted, wanted), cancelled) = (watch::channel(()), Arc::<AtomicBool>::default());
        let flag = Arc::clone(&cancelled);
        let start = move || {
            let runtime = Handle::try_current()
                .map_err(|_| internal_datafusion_err!("{operator} must be polled within a Tokio runtime"))?;
            let (errors, ending) = (output.clone(), Arc::clone(&stats));
            let run = move || {
                let reserved = reserve(operator, claim, context.memory_pool(), &flag)?;
                let mut job = Job::new(reserved.budget, threads, stats, flag)?;
                job.memory.spare = reserved.spare();
                (job.seed, job.tuning) =
                    (Settings::of(context.session_config().options()).seed, Tuning::from_environment()?);
                let temp = ManagedFiles::new(Arc::clone(&context.runtime_env().disk_manager));
                work(&Run { job, temp, schema, context, runtime, output, wanted, reserved })
            };
            ending.begin(Phase::Read, 0);
            let finish = Finish(ending);
            // The queue closes, and the streams end, only after memory and files are given back.
            let report = move || {
                let outcome = catch_unwind(AssertUnwindSafe(run))
                    .unwrap_or_else(|_| Err(Error::Internal("a thread has panicked".into())));
                drop(finish);
                outcome.or_else(|error| errors.blocking_send(Err(raise(operator, error)))).ok();
            };
            std::thread::Builder::new().name("vector-join".into()).spawn(report)?;
            Ok(())
        };
        Self { start: Mutex::new(Some(Box::new(start))), batches: batches.into(), cancelled, _wanted: still_wanted }
    }
}

/// Marks the work as over, however it ends.
struct Finish(Arc<Stats>);

impl Drop for Finish {
    fn drop(&mut self) {
        self.0.finish();
    }
}
