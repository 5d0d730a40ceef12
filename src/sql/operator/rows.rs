//! The functions that give one row out for each row in, as a table and as the operator's task.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::filter::batch_filter;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

use super::{Condition, Input, JOIN_EXEC, OperatorExec, Preference, Query, Run, Task, bucket_all};
use crate::execute::{Answers, Copies, Join, Side, count_neighbours, deduplicate, emit_stored, find_groups};
use crate::job::{self, Phase};
use crate::sql::error::lower;
use crate::sql::source::{SourceTable, projected};
use crate::store::{Chunk, RowKind, Store, StoredColumn, scan};

/// What is made of the pairs.
#[derive(Clone, Debug)]
pub enum Fold {
    Dedup(Option<Preference>),
    Groups,
    NeighbourCount,
}

impl Fold {
    fn fields(&self) -> Vec<Field> {
        let number = |name, nullable| Field::new(name, DataType::Int64, nullable);
        match self {
            Self::Dedup(_) => vec![
                Field::new("keep", DataType::Boolean, false),
                number("duplicate_of", true),
                Field::new("distance", DataType::Float64, true),
            ],
            Self::Groups => vec![number("group_id", false), number("group_size", false)],
            Self::NeighbourCount => vec![number("neighbors", true)],
        }
    }

    fn preference(&self) -> Option<&Preference> {
        if let Self::Dedup(preference) = self { preference.as_ref() } else { None }
    }
}

#[derive(Debug)]
pub struct RowTable {
    query: Query,
    source: SourceTable,
    fold: Fold,
    /// The rowid, the source's columns, and the fold's.
    schema: SchemaRef,
}

impl RowTable {
    pub fn new(query: Query, source: SourceTable, fold: Fold) -> Self {
        let (rowid, own) = (Field::new("rowid", DataType::Int64, false), fold.fields());
        let names =
            source.output_names(&own.iter().chain([&rowid]).map(|field| field.name().as_str()).collect::<Vec<_>>());
        let theirs =
            source.schema().fields().iter().zip(names).map(|(field, name)| field.as_ref().clone().with_name(name));
        let schema = Arc::new(Schema::new(std::iter::once(rowid).chain(theirs).chain(own).collect::<Vec<_>>()));
        Self { query, source, fold, schema }
    }
}

#[async_trait]
impl TableProvider for RowTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    /// Filters apply to the finished rows, here. DataFusion's own would shuffle them, and gather
    /// thousands of vectors in each batch, outside the memory limit.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match Condition::can_hold(filter) {
            true => TableProviderFilterPushDown::Exact,
            false => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut projection = projected(projection, &self.schema);
        let output = Arc::new(self.schema.project(&projection)?);
        for column in filters.iter().flat_map(Expr::column_refs) {
            let at = self.schema.index_of(&column.name)?;
            projection.extend((!projection.contains(&at)).then_some(at));
        }
        let unfiltered = Arc::new(self.schema.project(&projection)?);
        let compile = |filter: Expr| {
            session.create_physical_expr(unnormalize_col(filter), &DFSchema::try_from(Arc::clone(&unfiltered))?)
        };
        let filter = conjunction(filters.to_vec()).map(compile).transpose()?;
        let width = self.source.schema().fields().len();
        let shown: Vec<usize> = (0..width).filter(|at| projection.contains(&(at + 1))).collect();
        let needed = [&shown[..], self.fold.preference().map_or(&[], Preference::columns)].concat();
        let input = Input::plan(session, &self.source, self.query.metric, &needed, &[], &|_| true).await?;
        let place = |&at: &usize| match at {
            _ if at > width => at - width + shown.len(),
            _ => shown.partition_point(|&column| column < at),
        };
        let task = RowTask {
            query: self.query,
            fold: self.fold.clone(),
            places: projection.iter().map(place).collect(),
            shown,
            unfiltered,
            filter,
        };
        let inputs = vec![input.keeping_all_as(self.source.schema())];
        Ok(Arc::new(OperatorExec::new(output, 1, inputs, Arc::new(task))))
    }
}

struct RowTask {
    query: Query,
    fold: Fold,
    /// The source's columns that are needed.
    shown: Vec<usize>,
    /// The output's columns, and then any that only the filter needs.
    unfiltered: SchemaRef,
    /// The place of each of those among the rowid, the `shown` columns and the fold's.
    places: Vec<usize>,
    filter: Option<Arc<dyn PhysicalExpr>>,
}

impl RowTask {
    fn emit(&self, run: &Run, mut batch: RecordBatch) -> job::Result<()> {
        if let Some(filter) = &self.filter {
            batch = batch_filter(&batch, filter).map_err(lower)?;
        }
        run.emit(batch.project(&Vec::from_iter(0..run.schema.fields().len()))?)
    }

    fn answers(&self, run: &Run, input: &Input, store: &Store) -> job::Result<Answers> {
        let job = &run.job;
        let order = self.fold.preference().map(|preference| preference.order(run, input, store)).transpose()?;
        let all = [Side::new(job, store, Vec::new(), None, store.element())?];
        let (copies, distinct) = Copies::find(job, &self.query.join(&all), &all[0])?;
        drop(all);
        let distinct = [distinct];
        let join = self.query.join(&distinct);
        match self.fold {
            Fold::Dedup(_) => deduplicate(job, &run.temp, &Join { distances: true, ..join }, copies, order),
            Fold::Groups => find_groups(job, &join, copies),
            Fold::NeighbourCount => count_neighbours(job, &join, copies),
        }
    }
}

impl Task for RowTask {
    fn name(&self) -> &'static str {
        JOIN_EXEC
    }

    fn subject(&self) -> &'static str {
        self.query.function
    }

    fn details(&self, inputs: &[Input]) -> Vec<String> {
        let prefer = self.fold.preference().map(|preference| format!("prefer={preference:?}"));
        self.query
            .details(inputs)
            .into_iter()
            .chain([format!("function={}", self.query.function)])
            .chain(prefer)
            .chain(self.filter.iter().map(|filter| format!("result_filter={filter}")))
            .collect()
    }

    fn sorts(&self) -> bool {
        self.fold.preference().is_some()
    }

    fn run(&self, run: &Run, inputs: &[Input]) -> job::Result<()> {
        let (job, input, store) = (&run.job, &inputs[0], &bucket_all(run, inputs, &self.query)?[0]);
        job.stats.skipped_rows.set(store.skipped);
        let answers = self.answers(run, input, store)?;
        let emit = |rowids: Int64Array, shown: Vec<ArrayRef>| {
            let (own, rows) = (answers(rowids.values()), rowids.len());
            let all = [vec![Arc::new(rowids) as ArrayRef], shown, own].concat();
            let columns: Vec<ArrayRef> = self.places.iter().map(|&at| Arc::clone(&all[at])).collect();
            emit_stored(&self.unfiltered, &columns, rows, &|batch| self.emit(run, batch))
        };
        if self.shown.is_empty() {
            job.stats.begin(Phase::Output, 0);
            let (rows, step) = (store.rows() as i64, 8192);
            return (0..rows)
                .step_by(step as usize)
                .try_for_each(|start| emit(Int64Array::from_iter_values(start..rows.min(start + step)), Vec::new()));
        }
        let columns: Vec<StoredColumn> = self.shown.iter().map(|&column| input.stored_column(column)).collect();
        scan(job, &run.temp, store, &columns, RowKind::All, None, &mut |chunk: Chunk| {
            emit(Int64Array::new(chunk.rowids, None), chunk.columns)
        })
    }
}
