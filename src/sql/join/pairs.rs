//! A join as a table, and its planning into the operator.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{
    BinaryExpr, Expr, Operator, TableProviderFilterPushDown, TableType,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::scalar::ScalarValue;

use super::call::{SUSPECT_SHARE, TableTask, engine_source};
use super::keys::hash_join;
use super::predicate::{PlainNearest, Predicate};
use super::{Call, PlainJoin};
use crate::engine::columns::element_type;
use crate::engine::{
    self, Input, Job, JoinSide, Neighbours, PairColumn, PairQuery, PlannedJoin, Query, SideColumn,
    Sink, Source, SourceColumn, Table,
};
use crate::sql::async_methods::scan_with;
use crate::sql::operator::{Condition, Execution, OperatorExec, PlannedSource, Task};
use crate::sql::plans::projected;
use crate::sql::source::SourceTable;

/// The largest `k` of a nearest join.
pub const MOST_NEIGHBOURS: usize = 10_000;

/// Which of the pairs within the threshold a join gives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pairing {
    /// All. A self-join gives each once, with the earlier row on the left.
    Once,
    BothOrders,
    /// For each left row, its `k` nearest among those that are not nearer than `least_distance`.
    Nearest {
        k: usize,
        least_distance: Option<f64>,
    },
    OneToOne,
}

impl Pairing {
    fn is_nearest(self) -> bool {
        matches!(self, Self::Nearest { .. })
    }
}

#[derive(Debug)]
pub struct PairTable {
    call: Call,
    /// One for a self-join, else two.
    sources: Vec<SourceTable>,
    pairing: Pairing,
    schema: SchemaRef,
    rows: Rows,
}

#[derive(Debug)]
enum Rows {
    /// The pairs themselves, with what each column holds.
    Pairs(Vec<PairColumn>),
    /// What a plain SQL join makes of them.
    Plain(Box<PlainJoin>),
}

/// What a conjunct of a WHERE clause can do inside the join.
enum Pushdown {
    Side(JoinSide, Expr),
    Threshold(f64),
    Count(usize),
}

impl PairTable {
    pub fn of_function(call: Call, sources: Vec<SourceTable>, pairing: Pairing) -> Self {
        let mut fields = Vec::new();
        let mut columns = Vec::new();
        for (side, prefix) in JoinSide::BOTH.into_iter().zip(["left_", "right_"]) {
            let source = side.of(&sources);
            fields.push(Field::new(format!("{prefix}rowid"), DataType::Int64, false));
            columns.push(PairColumn::Of(side, SideColumn::Rowid));
            for (at, name) in source
                .output_names(&["rowid"])
                .into_iter()
                .enumerate()
                .filter(|(at, _)| !source.holds_vectors(*at))
            {
                fields.push(
                    source
                        .schema()
                        .field(at)
                        .clone()
                        .with_name(format!("{prefix}{name}")),
                );
                columns.push(PairColumn::Of(side, SideColumn::Source(SourceColumn(at))));
            }
        }
        fields.push(Field::new("distance", DataType::Float64, false));
        columns.push(PairColumn::Distance);
        if pairing.is_nearest() {
            fields.push(Field::new("rank", DataType::Int64, false));
            columns.push(PairColumn::Rank);
        }
        Self {
            call,
            sources,
            pairing,
            schema: Arc::new(Schema::new(fields)),
            rows: Rows::Pairs(columns),
        }
    }

    pub fn of_plain_join(call: Call, sources: Vec<SourceTable>, join: PlainJoin) -> Self {
        let nearest = |nearest: &PlainNearest| Pairing::Nearest {
            k: nearest.k,
            least_distance: nearest.least_distance,
        };
        Self {
            call,
            sources,
            pairing: join.nearest.as_ref().map_or(Pairing::BothOrders, nearest),
            schema: join.schema(),
            rows: Rows::Plain(Box::new(join)),
        }
    }

    fn pushdown(&self, filter: &Expr) -> Option<Pushdown> {
        let Rows::Pairs(columns) = &self.rows else {
            return None;
        };
        let column = |name: &str| Some(columns[self.schema.index_of(name).ok()?]);
        if let Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::Lt | Operator::LtEq | Operator::Eq),
            right,
        }) = filter
        {
            match (
                left.try_as_col().and_then(|left| column(&left.name)),
                right.as_literal(),
            ) {
                (Some(PairColumn::Distance), Some(&ScalarValue::Float64(Some(bound)))) => {
                    return Some(Pushdown::Threshold(bound));
                }
                (Some(PairColumn::Rank), Some(&ScalarValue::Int64(Some(bound)))) => {
                    return Some(Pushdown::Count(
                        (bound.max(0) as usize).saturating_sub(usize::from(*op == Operator::Lt)),
                    ));
                }
                _ => {}
            }
        }
        // A filter must not change the candidates of a nearest join, nor the rivals of a match.
        let sides = match self.pairing {
            Pairing::Once | Pairing::BothOrders => &JoinSide::BOTH[..],
            Pairing::Nearest { .. } => &[JoinSide::Left],
            Pairing::OneToOne => &[],
        };
        let on_side = |side| {
            Some(Pushdown::Side(
                side,
                Condition::conjunct(filter, |name| column(name)?.of(side))?,
            ))
        };
        sides
            .iter()
            .copied()
            .filter(|_| filter.any_column_refs())
            .find_map(on_side)
    }

    /// Plans each source for the `columns` and the `conditions` of the sides that it stands on.
    async fn inputs(
        &self,
        session: &dyn Session,
        columns: &[PairColumn],
        conditions: &[Condition],
    ) -> Result<Vec<PlannedSource>> {
        let is_plain = matches!(self.rows, Rows::Plain(_));
        let mut inputs = Vec::<PlannedSource>::new();
        for (at, table) in self.sources.iter().enumerate() {
            let (sides, conditions) = match self.sources.len() {
                1 => (&JoinSide::BOTH[..], conditions),
                _ => (&JoinSide::BOTH[at..=at], &conditions[at..=at]),
            };
            let projected = sides
                .iter()
                .flat_map(|&side| columns.iter().filter_map(move |column| column.of(side)));
            let used = projected.chain(conditions.iter().flat_map(Condition::columns));
            let used: Vec<SourceColumn> = used.filter_map(SideColumn::in_source).collect();
            // A store of Float64 may hold values so extreme that the built-in functions overflow.
            let may_overflow = is_plain
                && !self.pairing.is_nearest()
                && element_type(table.schema().field(table.vector.0).data_type())
                    == Some(&DataType::Float64);
            let accepts = |store: &Source| {
                !may_overflow
                    && inputs
                        .iter()
                        .all(|first| first.source.is_comparable_to(store))
            };
            let mut source =
                engine_source(session, table, self.call.query.metric, &used, accepts).await?;
            source.prefilter = Condition::any(conditions).compile(session, table.schema())?;
            source.keep_all = is_plain || self.pairing == Pairing::OneToOne;
            source.extremes_apart = is_plain && !self.pairing.is_nearest();
            inputs.push(PlannedSource::new(session, source, &table.plan).await?);
        }
        Ok(inputs)
    }

    async fn plan_scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let projection = projected(projection, &self.schema);
        let (columns, predicate, among) = match &self.rows {
            Rows::Pairs(columns) => (
                projection.iter().map(|&at| columns[at]).collect(),
                None,
                None,
            ),
            Rows::Plain(join) => match hash_join(session, join, &projection).await? {
                Some(plan) => return Ok(plan),
                None => join
                    .compile(session, &projection)
                    .map(|(columns, predicate, among)| (columns, Some(predicate), among))?,
            },
        };
        let mut nearest = match self.pairing {
            Pairing::Nearest { k, least_distance } => Some(Neighbours {
                k,
                with_itself: predicate.is_some(),
                among,
                least_distance,
            }),
            _ => None,
        };
        let mut call = self.call;
        let mut conditions = vec![Condition::default(), Condition::default()];
        for pushdown in filters.iter().filter_map(|filter| self.pushdown(filter)) {
            match pushdown {
                Pushdown::Side(side, conjunct) => conditions[side as usize].and(conjunct),
                Pushdown::Threshold(bound) => {
                    call.query.threshold = call.query.threshold.min(bound)
                }
                Pushdown::Count(count) => nearest
                    .iter_mut()
                    .for_each(|nearest| nearest.k = nearest.k.min(count)),
            }
        }
        // One source under one condition is a true self-join. Under two, it stands on both sides.
        if self.sources.len() == 1 && conditions[0] == conditions[1] && nearest.is_none() {
            conditions.pop();
        }
        let inputs = self.inputs(session, &columns, &conditions).await?;

        let both_orders = self.pairing == Pairing::BothOrders;
        let mut details = Vec::from_iter(
            (both_orders && predicate.is_none()).then(|| "both_orders=true".to_owned()),
        );
        details.extend(nearest.iter().map(|nearest| format!("k={}", nearest.k)));
        let least_distance = nearest.as_ref().and_then(|nearest| nearest.least_distance);
        details.extend(least_distance.map(|least| format!("min_distance={least}")));
        let keys = if conditions.len() == 1 {
            &["filter"][..]
        } else {
            &["left_filter", "right_filter"]
        };
        let mut filters = Vec::new();
        for ((side, condition), key) in JoinSide::BOTH.into_iter().zip(&conditions).zip(keys) {
            let source = &side.of(&inputs).source;
            let is_prefiltered = source.store().is_none() && conditions.len() == inputs.len();
            filters.push(if is_prefiltered {
                None
            } else {
                condition.compile(session, &source.schema)?
            });
            details.extend(condition.display(key, &source.schema));
        }
        details.extend(predicate.iter().flat_map(Predicate::details));
        let pairs = PairQuery {
            query: call.query,
            filters,
            both_orders,
            one_to_one: self.pairing == Pairing::OneToOne,
            columns,
            nearest,
        };
        let schema = Arc::new(self.schema.project(&projection)?);
        let task = PairTask {
            call,
            pairs,
            predicate,
            left_rows: conditions[0].most_rows(),
            details,
        };
        Ok(Arc::new(OperatorExec::new(
            schema,
            session.config().target_partitions(),
            inputs,
            Arc::new(task),
        )))
    }
}

impl TableProvider for PairTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match self.pushdown(filter) {
            Some(Pushdown::Side(..)) => TableProviderFilterPushDown::Exact,
            Some(Pushdown::Threshold(_) | Pushdown::Count(_)) => {
                TableProviderFilterPushDown::Inexact
            }
            None => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    scan_with!(PairTable::plan_scan);
}

pub struct PairTask {
    call: Call,
    pub pairs: PairQuery,
    /// That of a plain join.
    pub predicate: Option<Predicate>,
    left_rows: Option<usize>,
    details: Vec<String>,
}

impl Task for PairTask {
    fn subject(&self) -> &'static str {
        self.call.function
    }

    fn details(&self, inputs: &[PlannedSource]) -> Vec<String> {
        [self.call.details(inputs), self.details.clone()].concat()
    }

    fn planned_join(&self) -> Option<PlannedJoin> {
        Some(PlannedJoin {
            pairs: self.pairs.clone(),
            and_first_with_itself: false,
        })
    }

    fn run(&self, execution: &Execution, inputs: &[PlannedSource]) -> engine::Result<()> {
        self.open_and_answer(execution, inputs)
    }
}

impl TableTask for PairTask {
    fn query(&self) -> Query {
        self.call.query
    }

    fn is_nearest(&self) -> bool {
        self.pairs.nearest.is_some()
    }

    fn left_rows(&self) -> Option<usize> {
        self.left_rows
    }

    fn prepare(&self, job: &Job, inputs: &[Input]) -> engine::Result<()> {
        let mut matched = inputs.iter().filter(|_| self.pairs.one_to_one);
        matched.try_for_each(|input| input.require_foldable(job))
    }

    fn answer(&self, execution: &Execution, tables: &[Table], sink: Sink) -> engine::Result<()> {
        match &self.predicate {
            Some(predicate) => predicate.run(&execution.job, &self.pairs, tables, sink),
            None => {
                self.pairs.run(&execution.job, tables, sink)?;
                let [lefts, rights] = JoinSide::BOTH.map(|side| side.of(tables).rows() as f64);
                let all_pairs = if tables.len() == 1 {
                    lefts * (lefts - 1.0) / 2.0
                } else {
                    lefts * rights
                };
                let share = execution.job.stats.pairs.get() as f64 / all_pairs;
                if !self.is_nearest() && share > SUSPECT_SHARE {
                    self.call.warn_of_similarity(
                        execution,
                        &format!("matches {:.0}% of all pairs", 100.0 * share.min(1.0)),
                    );
                }
                Ok(())
            }
        }
    }
}
