//! What an operator's work can use while it runs.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::datatypes::SchemaRef;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};

use super::reserve::Reserved;
use crate::engine::{self, Error, Job, Partitions, Sink};
use crate::sql::blocking::may_block;
use crate::sql::error::from_datafusion;
use crate::sql::files::partition_starts;

pub struct Execution {
    pub job: Job,
    /// Of the output.
    pub schema: SchemaRef,
    pub context: Arc<TaskContext>,
    pub runtime: Handle,
    pub(super) output: mpsc::Sender<Result<RecordBatch>>,
    /// Closes when all streams are dropped.
    pub(super) wanted: watch::Receiver<()>,
    /// Last, so that it is given back after all that it pays for.
    pub reserved: Reserved,
}

impl Execution {
    /// Blocks while the consumer is behind.
    pub fn emit(&self, batch: RecordBatch) -> engine::Result<()> {
        self.reserved.waiting(|| {
            self.output
                .blocking_send(Ok(batch))
                .map_err(|_| Error::Cancelled)
        })
    }

    /// The output of a statement that writes.
    pub fn emit_count(&self, rows: u64) -> engine::Result<()> {
        self.emit(RecordBatch::try_new(
            Arc::clone(&self.schema),
            vec![Arc::new(UInt64Array::from(vec![rows]))],
        )?)
    }

    /// Runs `work` with the operator's output as its sink.
    pub fn with_sink<T>(&self, work: impl FnOnce(Sink) -> T) -> T {
        work(Sink {
            schema: &self.schema,
            emit: &|batch| self.emit(batch),
        })
    }

    /// The rows of a plan, counted from `first`. Partitions whose first rows are known are read side by
    /// side, and others one after another.
    pub fn partitions<'a>(
        &'a self,
        plan: &'a Arc<dyn ExecutionPlan>,
        first: usize,
    ) -> Partitions<'a> {
        let batches =
            |partitions: Range<usize>| Box::new(partitions.flat_map(|at| self.read(plan, at))) as _;
        match partition_starts(plan) {
            Some(starts) => (0..starts.len() - 1)
                .map(|at| (first + starts[at], batches(at..at + 1)))
                .collect(),
            None => vec![(
                first,
                batches(0..plan.output_partitioning().partition_count()),
            )],
        }
    }

    /// The batches of one partition of a plan, pulled by the thread that iterates.
    pub fn read<'a>(
        &'a self,
        plan: &'a Arc<dyn ExecutionPlan>,
        partition: usize,
    ) -> impl Iterator<Item = engine::Result<RecordBatch>> + Send + 'a {
        self.read_in(Arc::clone(&self.context), plan, partition)
    }

    /// The same in another `context`.
    pub fn read_in<'a>(
        &'a self,
        context: Arc<TaskContext>,
        plan: &'a Arc<dyn ExecutionPlan>,
        partition: usize,
    ) -> impl Iterator<Item = engine::Result<RecordBatch>> + Send + 'a {
        self.pull(
            stream::once(async move { plan.execute(partition, context) })
                .try_flatten()
                .boxed(),
        )
    }

    /// The items of a stream, for as long as the operator's output is wanted.
    pub fn pull<'a, T: 'a>(
        &'a self,
        mut items: BoxStream<'a, Result<T>>,
    ) -> impl Iterator<Item = engine::Result<T>> + Send + 'a {
        let mut wanted = self.wanted.clone();
        std::iter::from_fn(move || {
            may_block();
            let next = async {
                tokio::select! {
                    biased;
                    _ = wanted.changed() => Some(Err(Error::Cancelled)),
                    item = items.next() => item.map(|item| item.map_err(from_datafusion)),
                }
            };
            self.reserved.waiting(|| self.runtime.block_on(next))
        })
    }
}
