//! What an executor does to the pairs of a join before it sends them.

use std::sync::Arc;

use arrow::array::{ArrayRef, NullArray, RecordBatch};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::physical_plan::ExecutionPlan;
use serde::{Deserialize, Serialize};

use super::fragment::{Fragment, SentCondition};
use crate::engine::columns::batch_of;
use crate::engine::parts::{Kept, Resolver, perform_step};
use crate::engine::{self, PairColumn, PairFilter, SideColumn, Sink};
use crate::sql::error::from_datafusion;
use crate::sql::join::{PairTask, passing};
use crate::sql::operator::{Execution, row_test};

#[derive(Clone, Serialize, Deserialize)]
pub struct Answer {
    /// Of a nearest join: which pairs count, and the places of the columns that this reads.
    among: Option<(SentCondition, Vec<usize>)>,
    /// Of a plain join: which of its candidates are pairs.
    conditions: Vec<SentCondition>,
    /// Which of a candidate's columns are sent. The others, such as its vectors, become NULL.
    sent: Vec<bool>,
    /// The operators above.
    pub above: Fragment,
}

impl Answer {
    /// `output` is that of the task's operator, and `above` is a chain over that. `None` if any of it cannot be sent.
    pub fn of(
        task: &PairTask,
        output: SchemaRef,
        above: &[&Arc<dyn ExecutionPlan>],
    ) -> Option<Self> {
        let Some(predicate) = &task.predicate else {
            return Some(Self {
                among: None,
                conditions: Vec::new(),
                sent: Vec::new(),
                above: Fragment::new(above, output)?,
            });
        };
        let among = match task.pairs.among().zip(predicate.among.as_ref()) {
            Some((filter, condition)) => Some((
                SentCondition::new(condition, &filter.schema)?,
                filter.columns.clone(),
            )),
            None => None,
        };
        let conditions = predicate
            .conditions
            .iter()
            .map(|condition| SentCondition::new(condition, &predicate.candidates));
        let conditions: Vec<SentCondition> = conditions.collect::<Option<_>>()?;
        let is_sent = |(at, column): (usize, &PairColumn)| {
            at < output.fields().len()
                || conditions.is_empty()
                || matches!(column, PairColumn::Of(_, SideColumn::Rowid))
        };
        let sent: Vec<bool> = task.pairs.columns.iter().enumerate().map(is_sent).collect();
        let field = |(field, &is_sent): (&FieldRef, &bool)| match is_sent {
            true => Arc::clone(field),
            false => Arc::new(Field::new(field.name(), DataType::Null, true)),
        };
        let schema = Schema::new(Vec::from_iter(
            predicate.candidates.fields().iter().zip(&sent).map(field),
        ));
        Some(Self {
            among,
            conditions,
            sent,
            above: Fragment::new(above, Arc::new(schema))?,
        })
    }

    /// For a step whose messages or pairs are sent as they are.
    pub fn with_schema(&self, schema: SchemaRef) -> Option<Self> {
        Some(Self {
            conditions: Vec::new(),
            above: Fragment::new(&[], schema)?,
            ..self.clone()
        })
    }

    /// Of a query that has no columns of its own in the pairs.
    pub fn of_fold() -> Option<Self> {
        let above = Fragment::new(&[], Arc::new(Schema::empty()))?;
        Some(Self {
            among: None,
            conditions: Vec::new(),
            sent: Vec::new(),
            above,
        })
    }

    pub fn perform(
        &self,
        execution: &Execution,
        step: &[u8],
        resolver: Resolver,
        kept: &mut Kept,
    ) -> engine::Result<()> {
        let open =
            |condition: &SentCondition| condition.open(&execution.context).map_err(from_datafusion);
        let filter = |(condition, columns): &(SentCondition, Vec<usize>)| {
            open(condition).map(|(condition, schema)| PairFilter {
                columns: columns.clone(),
                schema,
                test: row_test(condition),
            })
        };
        let among = self.among.as_ref().map(filter).transpose()?;
        let mut perform =
            |sink: Sink| perform_step(&execution.job, step, resolver, kept, among.as_ref(), sink);
        let (conditions, schemas): (Vec<_>, Vec<SchemaRef>) =
            self.conditions.iter().map(open).collect::<Result<_, _>>()?;
        let Some(candidates) = schemas.first() else {
            return execution.with_sink(perform);
        };
        let emit = |batch: RecordBatch| {
            let pairs = passing(&conditions, batch)?;
            let column = |(column, &is_sent): (&ArrayRef, &bool)| match is_sent {
                true => Arc::clone(column),
                false => Arc::new(NullArray::new(column.len())),
            };
            let columns = pairs.columns().iter().zip(&self.sent).map(column).collect();
            execution.emit(batch_of(&execution.schema, columns, pairs.num_rows())?)
        };
        perform(Sink {
            schema: candidates,
            emit: &emit,
        })
    }
}
