//! The operator that reads a store's rows.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;

use crate::engine::{self, RowOrder, Scan, SideColumn, Snapshot, Source, Table};
use crate::sql::operator::{Execution, OperatorExec, PlannedCondition, PlannedSource, Task};

pub struct ScanTask {
    pub snapshot: Arc<Snapshot>,
    pub columns: Vec<SideColumn>,
    pub order: RowOrder,
    pub condition: Option<PlannedCondition>,
    pub details: [Option<String>; 2],
}

impl ScanTask {
    /// `schema` has the fields of its columns.
    pub fn into_operator(self, schema: SchemaRef) -> OperatorExec {
        let source = Source::of_store("the store", Arc::clone(&self.snapshot));
        OperatorExec::new(
            schema,
            1,
            vec![PlannedSource::of(source, None)],
            Arc::new(self),
        )
    }
}

impl Task for ScanTask {
    fn name(&self) -> &'static str {
        "VectorStoreScanExec"
    }

    fn subject(&self) -> &'static str {
        "store"
    }

    fn details(&self, _: &[PlannedSource]) -> Vec<String> {
        self.details.iter().flatten().cloned().collect()
    }

    /// Vectors can grow eightfold as they get their type back, and sorting needs twice their room.
    fn most_memory(&self) -> usize {
        (self.snapshot.bytes() as usize)
            .saturating_mul(20)
            .max(2 << 20)
    }

    fn run(&self, execution: &Execution, inputs: &[PlannedSource]) -> engine::Result<()> {
        let table = Table::open(
            &execution.job,
            inputs[0].input(execution)?,
            Default::default(),
        )?;
        let filter = self.condition.as_ref().map(PlannedCondition::filter);
        let scan = Scan {
            filter: filter.as_ref(),
            ..Scan::of(&self.columns, self.order)
        };
        execution.with_sink(|sink| table.scan(&execution.job, scan, sink))
    }
}
