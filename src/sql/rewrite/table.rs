//! A plain join as a table, and its planning into the join operator.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Column, DFSchema, NullEquality, internal_datafusion_err};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, TableType, binary_expr,
};
use datafusion::physical_plan::ExecutionPlan;

use super::bound::{Bound, uncast};
use super::keys::hash_join;
use super::task::{Keep, PlainJoinTask};
use crate::execute::Hand;
use crate::orchestrate::Recall;
use crate::sql::operator::{Input, OperatorExec, Query};
use crate::sql::source::{SourceTable, plain_scan, projected};
use crate::store::Snapshot;

pub struct PlainJoinTable {
    join: Join,
    bound: Bound,
    recall: Recall,
    schema: SchemaRef,
}

impl fmt::Debug for PlainJoinTable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} join within {} {}", self.join.join_type, self.bound.metric, self.bound.threshold)
    }
}

/// One side as a source, and the source's number for each column of the side.
struct Side {
    source: SourceTable,
    columns: Vec<usize>,
}

impl PlainJoinTable {
    pub fn new(join: Join, bound: Bound, recall: Recall) -> Self {
        let fields = join
            .schema
            .fields()
            .iter()
            .enumerate()
            .map(|(at, field)| field.as_ref().clone().with_name(Self::column_name(at)));
        Self { schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())), join, bound, recall }
    }

    /// The two sides can have columns of the same name, which one table cannot.
    pub fn column_name(at: usize) -> String {
        format!("c{at}")
    }

    fn plan_of(&self, hand: Hand) -> &LogicalPlan {
        if hand == Hand::Left { &self.join.left } else { &self.join.right }
    }

    /// The side of a column, and its number there.
    fn locate(&self, column: &Column) -> Result<(Hand, usize)> {
        let found = Hand::BOTH
            .into_iter()
            .find_map(|hand| Some((hand, self.plan_of(hand).schema().maybe_index_of_column(column)?)));
        found.ok_or_else(|| internal_datafusion_err!("neither side of the join has {column}"))
    }

    /// A side that only picks columns of a table is that whole table, so that two such can be seen to be one.
    fn side(&self, hand: Hand) -> Result<Side> {
        let plan = self.plan_of(hand);
        let (vector, width) = (uncast(&self.bound.call.args[hand as usize], plan), plan.schema().fields().len());
        let name = plan
            .schema()
            .iter()
            .find_map(|(table, _)| table)
            .map_or_else(|| "the query".to_owned(), |table| table.table().to_owned());
        let (plan, vector, columns) =
            match vector.try_as_col().map(|column| plan.schema().index_of_column(column)).transpose()? {
                Some(vector) => match (
                    plain_scan(plan, vector),
                    (0..width).map(|at| Some(plain_scan(plan, at)?.1)).collect::<Option<Vec<_>>>(),
                ) {
                    (Some((scan, vector)), Some(columns)) => (
                        LogicalPlanBuilder::scan(scan.table_name.clone(), Arc::clone(&scan.source), None)?.build()?,
                        vector,
                        columns,
                    ),
                    _ => (plan.clone(), vector, (0..width).collect()),
                },
                None => {
                    let all = plan
                        .schema()
                        .columns()
                        .into_iter()
                        .map(Expr::Column)
                        .chain([vector.clone().alias(vector.schema_name().to_string() + " (joined)")]);
                    (
                        LogicalPlanBuilder::from(plan.clone()).project(all.collect::<Vec<_>>())?.build()?,
                        width,
                        (0..width).collect(),
                    )
                }
            };
        Ok(Side { source: SourceTable { name, plan, vector }, columns })
    }

    /// Whether a conjunct such as `a.id < b.id` rules out a row with itself.
    fn excludes_same_row(&self, sides: &[Side; 2]) -> bool {
        let in_source =
            |expr: &Expr| self.locate(expr.try_as_col()?).ok().map(|(hand, at)| sides[hand as usize].columns[at]);
        self.join.filter.iter().flat_map(split_conjunction).any(|conjunct| {
            matches!(conjunct, Expr::BinaryExpr(BinaryExpr { left, op: Operator::Lt | Operator::Gt | Operator::NotEq, right })
                if in_source(left).is_some() && in_source(left) == in_source(right))
        })
    }
}

fn is_one_table([left, right]: &[Side; 2]) -> bool {
    let table = |side: &Side| match &side.source.plan {
        LogicalPlan::TableScan(scan)
            if scan.filters.is_empty() && scan.fetch.is_none() && scan.projection.is_none() =>
        {
            source_as_provider(&scan.source).ok()
        }
        _ => None,
    };
    left.source.vector == right.source.vector
        && table(left).zip(table(right)).is_some_and(|(left, right)| Arc::ptr_eq(&left, &right))
}

#[async_trait]
impl TableProvider for PlainJoinTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let projection = projected(projection, &self.schema);
        if let Some(plan) = hash_join(session, &self.join, &projection).await? {
            return Ok(plan);
        }
        let (join, sides) = (&self.join, [self.side(Hand::Left)?, self.side(Hand::Right)?]);
        let equals =
            if join.null_equality == NullEquality::NullEqualsNull { Operator::IsNotDistinctFrom } else { Operator::Eq };
        let keys = conjunction(join.on.iter().map(|(left, right)| binary_expr(left.clone(), equals, right.clone())));
        let predicates: Vec<Expr> = keys.into_iter().chain(join.filter.clone()).collect();

        // A candidate pair is a row of the two rowids, and then all columns that are shown or tested.
        let all = join.schema.columns();
        let shown = projection.iter().map(|&at| self.locate(&all[at])).collect::<Result<Vec<_>>>()?;
        let mut used = predicates
            .iter()
            .flat_map(Expr::column_refs)
            .map(|column| self.locate(column))
            .collect::<Result<Vec<_>>>()?;
        used.extend(&shown);
        used.sort_unstable();
        used.dedup();
        let rowids = Hand::BOTH.map(|hand| (None, Arc::new(Field::new(format!("\0{hand:?}"), DataType::Int64, true))));
        let field = |&(hand, at): &(Hand, usize)| {
            let (table, field) = self.plan_of(hand).schema().qualified_field(at);
            (table.cloned(), Arc::new(field.as_ref().clone().with_nullable(true)))
        };
        let candidates = DFSchema::new_with_metadata(
            rowids.into_iter().chain(used.iter().map(field)).collect(),
            Default::default(),
        )?;
        let compile = |expr: Expr| session.create_physical_expr(expr, &candidates);
        let with_itself = |hand: Hand| {
            Expr::ScalarFunction(ScalarFunction::new_udf(
                Arc::clone(&self.bound.call.func),
                vec![self.bound.call.args[hand as usize].clone(); 2],
            ))
        };

        let columns: Vec<(Hand, usize)> =
            used.iter().map(|&(hand, at)| (hand, sides[hand as usize].columns[at])).collect();
        let (one_table, metric) = (is_one_table(&sides), self.bound.metric);
        let mut inputs: Vec<Input> = Vec::new();
        for (hand, side) in Hand::BOTH.into_iter().zip(&sides).take(if one_table { 1 } else { 2 }) {
            let wanted: Vec<usize> =
                columns.iter().filter(|(owner, _)| one_table || *owner == hand).map(|(_, at)| *at).collect();
            // A store of Float64 may hold values so extreme that the built-in functions overflow.
            let moderate = |store: &Snapshot| {
                crate::vector::element_type(store.schema.field(store.manifest.vector_column).data_type())
                    != Some(&DataType::Float64)
            };
            let suits =
                |store: &Snapshot| moderate(store) && inputs.first().is_none_or(|first| first.shares_unit_with(store));
            let input = Input::plan(session, &side.source, metric, &wanted, &[], &suits).await?;
            inputs.push(input.keeping_all_as(side.source.schema()).setting_extremes_apart());
        }
        let (pairs, keep) = match join.join_type {
            JoinType::Left => (true, [Some(Keep::Unmatched), None]),
            JoinType::Right => (true, [None, Some(Keep::Unmatched)]),
            JoinType::Full => (true, [Some(Keep::Unmatched); 2]),
            JoinType::LeftSemi => (false, [Some(Keep::Matched), None]),
            JoinType::RightSemi => (false, [None, Some(Keep::Matched)]),
            JoinType::LeftAnti => (false, [Some(Keep::Unmatched), None]),
            JoinType::RightAnti => (false, [None, Some(Keep::Unmatched)]),
            _ => (true, [None, None]),
        };
        let task = PlainJoinTask {
            query: Query { function: "vector join", threshold: self.bound.threshold, recall: self.recall, metric },
            details: vec![format!("join_type={}", join.join_type)],
            predicates: predicates.into_iter().map(compile).collect::<Result<_>>()?,
            comparable: [
                compile(with_itself(Hand::Left).is_not_null())?,
                compile(with_itself(Hand::Right).is_not_null())?,
            ],
            shown: shown.iter().map(|column| 2 + used.partition_point(|other| other < column)).collect(),
            candidates: Arc::clone(candidates.inner()),
            same_row: one_table && !self.excludes_same_row(&sides),
            columns,
            pairs,
            keep,
        };
        Ok(Arc::new(OperatorExec::new(
            Arc::new(self.schema.project(&projection)?),
            session.config().target_partitions(),
            inputs,
            Arc::new(task),
        )))
    }
}
