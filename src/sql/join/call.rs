//! What every query has: its sources, and what counts as a match.

use datafusion::catalog::Session;
use datafusion::error::Result;

use crate::engine::{self, Input, Job, Metric, Query, Sink, Source, SourceColumn, Table};
use crate::sql::operator::{Execution, PlannedSource, Task};
use crate::sql::source::{SourceTable, plain_scan};
use crate::sql::stores::StoreTable;
use crate::sql::warnings::Warnings;

/// A threshold that matches more than this share of all pairs is rarely meant.
pub(super) const SUSPECT_SHARE: f64 = 0.25;

#[derive(Clone, Copy, Debug)]
pub struct Call {
    /// The name that messages start with.
    pub function: &'static str,
    pub query: Query,
}

impl Call {
    /// For a query that has matched very much, which `effect` describes. Its threshold may have been meant as a similarity.
    pub fn warn_of_similarity(&self, execution: &Execution, effect: &str) {
        let Query {
            metric, threshold, ..
        } = self.query;
        if metric == Metric::Cosine && threshold > 0.5 {
            let distance = ((1.0 - threshold).max(0.0) * 1e9).round() / 1e9;
            Warnings::of(execution.context.session_config()).add(format!(
                "{}: the threshold {threshold} {effect}. It is a cosine distance, not a similarity: for a similarity of {threshold}, use {distance}",
                self.function
            ));
        }
    }

    /// The `key=value` items of `EXPLAIN`.
    pub(super) fn details(&self, inputs: &[PlannedSource]) -> Vec<String> {
        let keys = if inputs.len() == 1 {
            &["source"][..]
        } else {
            &["left", "right"]
        };
        let source = |(key, PlannedSource { source, .. }): (&&str, &PlannedSource)| {
            format!(
                "{key}={}{}",
                source.name,
                if source.store().is_some() {
                    " (store)"
                } else {
                    ""
                }
            )
        };
        let Query {
            metric,
            threshold,
            recall,
        } = self.query;
        let first = &inputs[0].source;
        let keys_item = |key: &str, columns: &[SourceColumn]| {
            let names = Vec::from_iter(columns.iter().map(|&it| first.field(it).name().as_str()));
            (!names.is_empty()).then(|| format!("{key}=[{}]", names.join(", ")))
        };
        let query = [
            Some(format!("metric={metric}")),
            threshold
                .is_finite()
                .then(|| format!("threshold={threshold}")),
            Some(format!("recall={}", recall.get())),
            keys_item("within", &first.within),
            keys_item("across", &first.across),
        ];
        keys.iter()
            .zip(inputs)
            .map(source)
            .chain(query.into_iter().flatten())
            .collect()
    }
}

/// A task that first opens its inputs as tables of the engine.
pub trait TableTask: Task {
    fn query(&self) -> Query;

    fn is_nearest(&self) -> bool {
        false
    }

    /// The most that a filter leaves, if that is known.
    fn left_rows(&self) -> Option<usize> {
        None
    }

    /// Refuses inputs that it cannot take, and says what follows the join. No row has been read yet.
    fn prepare(&self, _: &Job, _: &[Input]) -> engine::Result<()> {
        Ok(())
    }

    /// The rows without a distance that the user is told of.
    fn skipped_rows(&self, tables: &[Table]) -> u64 {
        tables.iter().map(Table::skipped_rows).sum()
    }

    fn answer(&self, execution: &Execution, tables: &[Table], sink: Sink) -> engine::Result<()>;

    /// Reads the inputs, and counts their rows that have no distance.
    fn open<'a>(
        &self,
        execution: &'a Execution,
        inputs: &'a [PlannedSource],
    ) -> engine::Result<Vec<Table<'a>>> {
        let inputs = inputs
            .iter()
            .map(|input| input.input_for_join(execution))
            .collect::<engine::Result<Vec<_>>>()?;
        self.prepare(&execution.job, &inputs)?;
        let tables = match self.is_nearest() {
            true => {
                Table::open_for_nearest(&execution.job, inputs, self.query(), self.left_rows())?
            }
            false => Table::open_all(&execution.job, inputs, self.query())?,
        };
        execution
            .job
            .stats
            .skipped_rows
            .set(self.skipped_rows(&tables));
        Ok(tables)
    }

    fn open_and_answer(
        &self,
        execution: &Execution,
        inputs: &[PlannedSource],
    ) -> engine::Result<()> {
        execution.with_sink(|sink| self.answer(execution, &self.open(execution, inputs)?, sink))
    }
}

/// The engine's view of `table`, of which `columns` will be asked for: its store, if it is one that
/// `accepts` takes and whose cells suit `metric`, and else its batches.
pub(super) async fn engine_source(
    session: &dyn Session,
    table: &SourceTable,
    metric: Metric,
    columns: &[SourceColumn],
    accepts: impl Fn(&Source) -> bool,
) -> Result<Source> {
    let read = [columns, &table.within, &table.keys_in_pairs, &table.across].concat();
    let mut batches = Source::of_batches(&table.name, table.schema(), table.vector, metric, &read);
    batches.within.clone_from(&table.within);
    batches.keys_in_pairs.clone_from(&table.keys_in_pairs);
    batches.across.clone_from(&table.across);
    let in_store = |column: SourceColumn| Some(plain_scan(&table.plan, column.0)?.1);
    let Some(store) = StoreTable::behind(table) else {
        return Ok(batches);
    };
    let stored = batches.in_store(store.snapshot(session).await?, metric, in_store);
    Ok(stored.filter(accepts).unwrap_or(batches))
}

/// The plans of the sources of a query that filters nothing. Each comes with the columns that will be asked of it.
/// If the first `keeps_all`, it keeps the rows that have no distance too.
pub(super) async fn plan_whole(
    session: &dyn Session,
    tables: &[(&SourceTable, Vec<SourceColumn>)],
    metric: Metric,
    keeps_all: bool,
) -> Result<Vec<PlannedSource>> {
    let mut inputs = Vec::<PlannedSource>::new();
    for (table, columns) in tables {
        let accepts = |store: &Source| inputs.iter().all(|it| it.source.is_comparable_to(store));
        let mut source = engine_source(session, table, metric, columns, accepts).await?;
        source.keep_all = keeps_all && inputs.is_empty();
        inputs.push(PlannedSource::new(session, source, &table.plan).await?);
    }
    Ok(inputs)
}
