//! The logical node of a join: a table whose rows are the pairs.
//!
//! As a table it gets DataFusion's projection and filter pushdown, and it needs no query planner
//! of its own, so it combines with any other extension.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::scalar::ScalarValue;

use super::Query;
use super::exec::OperatorExec;
use super::filter::{Condition, SideColumn};
use super::input::Input;
use super::pairs::{PairTask, SidePlan};
use crate::execute::{Hand, Orientation, OutputColumn};
use crate::sql::source::{SourceTable, projected};
use crate::store::Snapshot;

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a query has one")]
pub enum Sides {
    One { source: SourceTable, both_orders: bool },
    Two([SourceTable; 2]),
}

impl Sides {
    fn source(&self, hand: Hand) -> &SourceTable {
        match self {
            Self::One { source, .. } => source,
            Self::Two(sources) => &sources[hand as usize],
        }
    }
}

#[derive(Debug)]
pub struct PairTable {
    query: Query,
    sides: Sides,
    schema: SchemaRef,
    /// What each column but the last, the distance, holds.
    columns: Vec<(Hand, SideColumn)>,
}

/// What a conjunct of a WHERE clause can do inside the join.
enum Pushdown {
    Side(Hand, Expr),
    Threshold(f64),
}

impl PairTable {
    pub fn new(query: Query, sides: Sides) -> Self {
        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        for (hand, prefix) in Hand::BOTH.into_iter().zip(["left_", "right_"]) {
            let source = sides.source(hand);
            fields.push(Field::new(format!("{prefix}rowid"), DataType::Int64, false));
            columns.push((hand, SideColumn::Rowid));
            for (at, name) in
                source.output_names(&["rowid"]).into_iter().enumerate().filter(|(at, _)| *at != source.vector)
            {
                fields.push(source.schema().field(at).clone().with_name(format!("{prefix}{name}")));
                columns.push((hand, SideColumn::Source(at)));
            }
        }
        fields.push(Field::new("distance", DataType::Float64, false));
        Self { query, sides, schema: Arc::new(Schema::new(fields)), columns }
    }

    fn column(&self, name: &str) -> Option<(Hand, SideColumn)> {
        self.columns.get(self.schema.index_of(name).ok()?).copied()
    }

    fn pushdown(&self, filter: &Expr) -> Option<Pushdown> {
        if let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Lt | Operator::LtEq | Operator::Eq, right }) = filter
            && left.try_as_col().is_some_and(|column| column.name == "distance")
            && let Some(ScalarValue::Float64(Some(bound))) = right.as_literal()
        {
            return Some(Pushdown::Threshold(*bound));
        }
        let on_side = |hand: Hand| {
            let column = |name: &str| self.column(name).filter(|(owner, _)| *owner == hand).map(|(_, column)| column);
            Condition::conjunct(filter, column).map(|conjunct| Pushdown::Side(hand, conjunct))
        };
        Hand::BOTH.into_iter().filter(|_| filter.any_column_refs()).find_map(on_side)
    }
}

#[async_trait]
impl TableProvider for PairTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match self.pushdown(filter) {
            Some(Pushdown::Side(..)) => TableProviderFilterPushDown::Exact,
            Some(Pushdown::Threshold(_)) => TableProviderFilterPushDown::Inexact,
            None => TableProviderFilterPushDown::Unsupported,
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
        let (mut query, mut conditions) = (self.query, [Condition::default(), Condition::default()]);
        for pushdown in filters.iter().filter_map(|filter| self.pushdown(filter)) {
            match pushdown {
                Pushdown::Side(hand, conjunct) => conditions[hand as usize].and(conjunct),
                Pushdown::Threshold(bound) => query.threshold = query.threshold.min(bound),
            }
        }
        let projection = projected(projection, &self.schema);
        let shown = |hands: &[Hand]| -> Vec<usize> {
            let of_hands =
                projection.iter().filter_map(|&at| self.columns.get(at)).filter(|(hand, _)| hands.contains(hand));
            of_hands.filter_map(|(_, column)| column.in_source()).collect()
        };

        // One source under one condition is a true self-join. Under two, it stands on both sides.
        let (mut inputs, mut sides) = (Vec::new(), Vec::new());
        let orientation = match &self.sides {
            Sides::One { source, both_orders } if conditions[0] == conditions[1] => {
                inputs.push(
                    Input::plan(session, source, query.metric, &shown(&Hand::BOTH), &conditions[..1], &|_| true)
                        .await?,
                );
                sides.push(SidePlan::new(session, &inputs, 0, &shown(&Hand::BOTH), &conditions[0])?);
                if *both_orders { Orientation::BothOrders } else { Orientation::EarlierLeft }
            }
            Sides::One { source, both_orders } => {
                inputs.push(
                    Input::plan(session, source, query.metric, &shown(&Hand::BOTH), &conditions, &|_| true).await?,
                );
                for hand in Hand::BOTH {
                    sides.push(SidePlan::new(session, &inputs, 0, &shown(&[hand]), &conditions[hand as usize])?);
                }
                if *both_orders { Orientation::OnlyDistinct } else { Orientation::OnlyEarlierLeft }
            }
            Sides::Two(sources) => {
                for (at, hand) in Hand::BOTH.into_iter().enumerate() {
                    let suits =
                        |store: &Snapshot| inputs.first().is_none_or(|first: &Input| first.shares_unit_with(store));
                    let input =
                        Input::plan(session, &sources[at], query.metric, &shown(&[hand]), &conditions[at..=at], &suits)
                            .await?;
                    inputs.push(input);
                    sides.push(SidePlan::new(session, &inputs, at, &shown(&[hand]), &conditions[at])?);
                }
                Orientation::AsFound
            }
        };
        let output = |&at: &usize| match self.columns.get(at) {
            Some(&(hand, column)) => sides[(hand as usize).min(sides.len() - 1)].output(hand, column),
            None => OutputColumn::Distance,
        };
        let task = PairTask { columns: projection.iter().map(output).collect(), query, sides, orientation };
        Ok(Arc::new(OperatorExec::new(
            Arc::new(self.schema.project(&projection)?),
            session.config().target_partitions(),
            inputs,
            Arc::new(task),
        )))
    }
}
