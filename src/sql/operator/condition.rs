//! Conditions on the rows of one side, and their compilation to a [`Filter`].

use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::cse::NormalizeEq;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::physical_expr::PhysicalExpr;

use crate::engine::{Filter, RowTest, SideColumn, SourceColumn};
use crate::sql::error::from_datafusion;

/// Conditions name columns by position, so the same condition on either side is the same expression.
fn name_of(column: SideColumn) -> String {
    column
        .in_source()
        .map_or_else(|| "rowid".to_owned(), |column| column.0.to_string())
}

fn column_named(column: &Column) -> SideColumn {
    column
        .name
        .parse()
        .map_or(SideColumn::Rowid, |at| SideColumn::Source(SourceColumn(at)))
}

/// The rows for which `condition` is true.
pub fn row_test(condition: Arc<dyn PhysicalExpr>) -> RowTest {
    Arc::new(move |batch: &RecordBatch| {
        let verdicts = condition
            .evaluate(batch)
            .and_then(|value| value.into_array(batch.num_rows()))
            .map_err(from_datafusion)?;
        let verdicts = as_boolean_array(&verdicts).map_err(from_datafusion)?;
        Ok(verdicts.nulls().map_or_else(
            || verdicts.values().clone(),
            |known| verdicts.values() & known.inner(),
        ))
    })
}

pub struct PlannedCondition {
    pub columns: Vec<SideColumn>,
    /// The fields of `columns`, which `expr` is over.
    pub schema: SchemaRef,
    pub expr: Arc<dyn PhysicalExpr>,
}

impl PlannedCondition {
    pub fn filter(&self) -> Filter {
        Filter {
            columns: self.columns.clone(),
            schema: Arc::clone(&self.schema),
            test: row_test(Arc::clone(&self.expr)),
        }
    }
}

/// Conjuncts over [`SideColumn`]s. With none, every row passes.
#[derive(Default)]
pub struct Condition(Vec<Expr>);

impl PartialEq for Condition {
    fn eq(&self, other: &Self) -> bool {
        let implies = |all: &Self, some: &Self| {
            some.0
                .iter()
                .all(|conjunct| all.0.iter().any(|known| known.normalize_eq(conjunct)))
        };
        implies(self, other) && implies(other, self)
    }
}

impl Condition {
    /// Whether an expression can be evaluated on a row alone, at any time, with the same result.
    pub fn can_hold(expr: &Expr) -> bool {
        // After `PREPARE`, a bare NULL is not yet a boolean.
        expr.as_literal()
            .is_none_or(|value| !value.data_type().is_null())
            && expr
                .exists(|part| Ok(Self::needs_more_than_a_row(part)))
                .is_ok_and(|found| !found)
    }

    pub fn has_parameter(expr: &Expr) -> bool {
        expr.exists(|part| Ok(matches!(part, Expr::Placeholder(_))))
            .unwrap_or(true)
    }

    /// Of the top of an expression alone.
    pub fn needs_more_than_a_row(expr: &Expr) -> bool {
        match expr {
            Expr::ScalarFunction(call) => call.func.as_async().is_some() || expr.is_volatile_node(),
            Expr::ScalarSubquery(_)
            | Expr::InSubquery(_)
            | Expr::Exists(_)
            | Expr::SetComparison(_) => true,
            _ => matches!(expr, Expr::OuterReferenceColumn(..)),
        }
    }

    /// `filter` as a conjunct, if `column` knows all its columns and it can be evaluated early.
    pub fn conjunct(filter: &Expr, column: impl Fn(&str) -> Option<SideColumn>) -> Option<Expr> {
        let known = Self::can_hold(filter)
            && filter
                .column_refs()
                .iter()
                .all(|used| column(&used.name).is_some());
        let rename = |expr: Expr| {
            Ok(expr
                .try_as_col()
                .and_then(|used| column(&used.name))
                .map_or(Transformed::no(expr), |column| {
                    Transformed::yes(Self::column(column))
                }))
        };
        Some(
            known
                .then(|| filter.clone().transform_up(rename))?
                .ok()?
                .data,
        )
    }

    pub fn column(column: SideColumn) -> Expr {
        Expr::Column(Column::from_name(name_of(column)))
    }

    pub fn and(&mut self, conjunct: Expr) {
        self.0.push(conjunct);
    }

    /// Passes the rows that pass any of `conditions`.
    pub fn any(conditions: &[Self]) -> Self {
        let each: Option<Vec<Expr>> = conditions
            .iter()
            .map(|condition| conjunction(condition.0.clone()))
            .collect();
        Self(each.and_then(disjunction).into_iter().collect())
    }

    /// The most rows that pass, if it lists their rowids.
    pub fn most_rows(&self) -> Option<usize> {
        let listed = |conjunct: &Expr| match conjunct {
            Expr::InList(list)
                if !list.negated && *list.expr == Self::column(SideColumn::Rowid) =>
            {
                Some(list.list.len())
            }
            _ => None,
        };
        self.0.iter().filter_map(listed).min()
    }

    /// The columns that it reads, in rising order.
    pub fn columns(&self) -> Vec<SideColumn> {
        let mut columns: Vec<SideColumn> = self
            .0
            .iter()
            .flat_map(Expr::column_refs)
            .map(column_named)
            .collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// `None` if every row passes.
    pub fn compile(&self, session: &dyn Session, source: &Schema) -> Result<Option<Filter>> {
        Ok(self.plan(session, source)?.map(|planned| planned.filter()))
    }

    /// The same, in a form that can be sent to another process.
    pub fn plan(&self, session: &dyn Session, source: &Schema) -> Result<Option<PlannedCondition>> {
        let (Some(expr), columns) = (conjunction(self.0.clone()), self.columns()) else {
            return Ok(None);
        };
        let field = |&column: &SideColumn| match column {
            SideColumn::Rowid => Field::new(name_of(column), DataType::Int64, false),
            SideColumn::Source(at) => source.field(at.0).clone().with_name(name_of(column)),
        };
        let schema = Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()));
        let expr = session.create_physical_expr(expr, &DFSchema::try_from(Arc::clone(&schema))?)?;
        Ok(Some(PlannedCondition {
            columns,
            schema,
            expr,
        }))
    }

    /// For `EXPLAIN`, with the columns' own names. `None` if every row passes.
    pub fn display(&self, key: &str, source: &Schema) -> Option<String> {
        let name = |expr: Expr| match expr
            .try_as_col()
            .and_then(|column| column_named(column).in_source())
        {
            Some(at) => Ok(Transformed::yes(Expr::Column(Column::from_name(
                source.field(at.0).name(),
            )))),
            None => Ok(Transformed::no(expr)),
        };
        Some(format!(
            "{key}={}",
            conjunction(self.0.clone())?
                .transform_up(name)
                .ok()?
                .data
                .human_display()
        ))
    }
}
