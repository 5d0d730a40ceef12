//! An input of the operator: a source's plan, to be bucketed when the operator runs.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::filter::Condition;
use super::runner::Run;
use crate::job;
use crate::kernel::Kernel;
use crate::sql::source::{SourceTable, ordered_plan, partition_starts};
use crate::store::{Build, RowFilter, Source, SourceBatch, Store, build, stored_type};
use crate::vector::{Metric, VectorReader};

#[derive(Clone)]
pub struct Input {
    pub source: SourceTable,
    metric: Metric,
    /// The source's column that each stored attribute holds.
    attributes: Vec<usize>,
    /// Gives the vector column, and then the other columns among `attributes`.
    pub plan: Arc<dyn ExecutionPlan>,
    /// Rows that fail it are not even bucketed.
    filter: Option<RowFilter>,
    /// Whether `filter` is the one condition of all sides that use this input.
    pub is_filtered: bool,
}

impl Input {
    /// Plans to store the columns `shown` of the rows that pass any of `conditions`.
    pub async fn plan(
        session: &dyn Session,
        source: &SourceTable,
        metric: Metric,
        shown: &[usize],
        conditions: &[Condition],
    ) -> Result<Self> {
        let mut attributes: Vec<usize> =
            shown.iter().copied().chain(conditions.iter().flat_map(Condition::columns)).collect();
        attributes.sort_unstable();
        attributes.dedup();
        let columns: Vec<usize> = std::iter::once(source.vector)
            .chain(attributes.iter().copied().filter(|&at| at != source.vector))
            .collect();
        let plan = ordered_plan(session, source, &columns).await?;
        let mut input =
            Self { source: source.clone(), metric, attributes, plan, filter: None, is_filtered: conditions.len() == 1 };
        input.filter = Condition::any(conditions).compile(session, source.schema(), |column| input.stored(column))?;
        Ok(input)
    }

    /// The number, among the stored attributes, of a column of the source.
    pub fn stored(&self, column: usize) -> usize {
        self.attributes.partition_point(|&other| other < column)
    }

    /// The same input, ready to be read again.
    pub fn reset(&self) -> Result<Self> {
        Ok(Self { plan: reset_plan_states(Arc::clone(&self.plan))?, ..self.clone() })
    }

    pub fn expected_rows(&self) -> Option<usize> {
        partition_starts(&self.plan)?.pop()
    }

    /// Reads and buckets the source.
    pub fn bucket(&self, run: &Run, how: Build) -> job::Result<Arc<Store>> {
        let (schema, vector) = (self.source.schema(), self.source.vector_field());
        let mut reader = VectorReader::new(
            &self.source.name,
            vector.name(),
            self.metric,
            Kernel::select(run.job.tuning.kernel.as_deref()),
        );
        if let Build::Reuse(layout) = how {
            reader = reader.expecting(layout.space.dimensions);
        }
        let types = self
            .attributes
            .iter()
            .chain([&self.source.vector])
            .map(|&at| stored_type(schema.field(at).data_type()))
            .collect();
        // Partitions whose first rowids are known are read side by side, and others one after another.
        let partitions = match partition_starts(&self.plan) {
            Some(starts) => (0..starts.len() - 1).map(|at| self.batches(run, at..at + 1, starts[at])).collect(),
            None => vec![self.batches(run, 0..self.plan.output_partitioning().partition_count(), 0)],
        };
        let source = Source {
            partitions,
            reader,
            types,
            filter: self.filter.clone(),
            keep_all: false,
            expected_rows: self.expected_rows(),
        };
        build(&run.job, &run.temp, source, how).map(Arc::new)
    }

    fn batches<'a>(
        &'a self,
        run: &'a Run,
        partitions: std::ops::Range<usize>,
        mut next_rowid: usize,
    ) -> Box<dyn Iterator<Item = job::Result<SourceBatch>> + Send + 'a> {
        let number = move |batch: RecordBatch| {
            let first = next_rowid as i64;
            next_rowid += batch.num_rows();
            let mut others = batch.columns()[1..].iter();
            let attribute = |&at: &usize| if at == self.source.vector { Some(batch.column(0)) } else { others.next() };
            let attributes = self.attributes.iter().filter_map(attribute).cloned().collect();
            SourceBatch {
                rowids: (first..next_rowid as i64).collect(),
                vectors: Arc::clone(batch.column(0)),
                attributes,
            }
        };
        Box::new(
            partitions
                .flat_map(|partition| run.read(&self.plan, partition))
                .scan(number, |number, batch| Some(batch.map(number))),
        )
    }
}
