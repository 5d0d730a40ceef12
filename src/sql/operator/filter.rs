//! Conditions on the rows of one side, and their compilation to a [`RowFilter`].

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanBufferBuilder, Int64Array, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::Session;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::cse::NormalizeEq;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::{conjunction, disjunction};

use crate::sql::error::lower;
use crate::store::{RowFilter, restore_in_parts};

/// A column of one side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SideColumn {
    Rowid,
    /// By its number in the source.
    Source(usize),
}

impl SideColumn {
    pub fn in_source(self) -> Option<usize> {
        if let Self::Source(at) = self { Some(at) } else { None }
    }

    /// Conditions name columns by number, so the same condition on either side is the same expression.
    fn name(self) -> String {
        self.in_source().map_or_else(|| "rowid".to_owned(), |at| at.to_string())
    }

    pub fn to_expr(self) -> Expr {
        Expr::Column(Column::from_name(self.name()))
    }
}

/// Conjuncts over [`SideColumn`]s. With none, every row passes.
#[derive(Default)]
pub struct Condition(Vec<Expr>);

impl PartialEq for Condition {
    fn eq(&self, other: &Self) -> bool {
        let implies = |all: &Self, some: &Self| {
            some.0.iter().all(|conjunct| all.0.iter().any(|known| known.normalize_eq(conjunct)))
        };
        implies(self, other) && implies(other, self)
    }
}

impl Condition {
    /// Whether an expression can be evaluated on a row alone, at any time, with the same result.
    pub fn can_hold(expr: &Expr) -> bool {
        let needs_more = |expr: &Expr| {
            Ok(match expr {
                Expr::ScalarFunction(call) => call.func.as_async().is_some(),
                other => matches!(
                    other,
                    Expr::ScalarSubquery(_)
                        | Expr::InSubquery(_)
                        | Expr::Exists(_)
                        | Expr::SetComparison(_)
                        | Expr::OuterReferenceColumn(..)
                ),
            })
        };
        !expr.is_volatile() && expr.exists(needs_more).is_ok_and(|found| !found)
    }

    /// `filter` as a conjunct, if `column` knows all its columns and it can be evaluated early.
    pub fn conjunct(filter: &Expr, column: impl Fn(&str) -> Option<SideColumn>) -> Option<Expr> {
        let known = Self::can_hold(filter) && filter.column_refs().iter().all(|used| column(&used.name).is_some());
        let rename = |expr: Expr| {
            Ok(expr
                .try_as_col()
                .and_then(|used| column(&used.name))
                .map_or(Transformed::no(expr), |column| Transformed::yes(column.to_expr())))
        };
        Some(known.then(|| filter.clone().transform_up(rename))?.ok()?.data)
    }

    pub fn and(&mut self, conjunct: Expr) {
        self.0.push(conjunct);
    }

    /// Passes the rows that pass any of `conditions`.
    pub fn any(conditions: &[Self]) -> Self {
        let each: Option<Vec<Expr>> = conditions.iter().map(|condition| conjunction(condition.0.clone())).collect();
        Self(each.and_then(disjunction).into_iter().collect())
    }

    /// The source's columns that it reads, in rising order.
    pub fn columns(&self) -> Vec<usize> {
        let mut columns: Vec<usize> =
            self.0.iter().flat_map(Expr::column_refs).filter_map(|column| column.name.parse().ok()).collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// `stored` gives the number, among the stored attributes, of each column of `source`.
    pub fn compile(
        &self,
        session: &dyn Session,
        source: &Schema,
        stored: impl Fn(usize) -> Option<usize>,
    ) -> Result<Option<RowFilter>> {
        let Some(expr) = conjunction(self.0.clone()) else { return Ok(None) };
        let needs_rowids = expr.column_refs().iter().any(|column| column.name == SideColumn::Rowid.name());
        let fields =
            self.columns().into_iter().map(|at| source.field(at).clone().with_name(SideColumn::Source(at).name()));
        let schema = Arc::new(Schema::new(
            std::iter::once(Field::new(SideColumn::Rowid.name(), DataType::Int64, false))
                .chain(fields)
                .collect::<Vec<_>>(),
        ));
        let expr = session.create_physical_expr(expr, &DFSchema::try_from(Arc::clone(&schema))?)?;
        let test = move |rowids: &ScalarBuffer<i64>, columns: &[ArrayRef]| {
            let mut passes = BooleanBufferBuilder::new(rowids.len());
            restore_in_parts(columns, &schema.fields()[1..], 0..rowids.len(), &mut |mut columns, rows| {
                columns.insert(0, Arc::new(Int64Array::new(rowids.slice(rows.start, rows.len()), None)));
                let verdicts = expr.evaluate(&RecordBatch::try_new(Arc::clone(&schema), columns)?);
                let verdicts = verdicts.and_then(|value| value.into_array(rows.len())).map_err(lower)?;
                let verdicts = as_boolean_array(&verdicts).map_err(lower)?;
                passes.append_buffer(
                    &verdicts
                        .nulls()
                        .map_or_else(|| verdicts.values().clone(), |known| verdicts.values() & known.inner()),
                );
                Ok(())
            })?;
            Ok(passes.finish())
        };
        Ok(Some(RowFilter {
            columns: self.columns().into_iter().filter_map(stored).collect(),
            needs_rowids,
            test: Arc::new(test),
        }))
    }

    /// With the columns' own names, for `EXPLAIN`.
    pub fn display(&self, source: &Schema) -> String {
        let name = |expr: Expr| match expr.try_as_col().and_then(|column| column.name.parse().ok()) {
            Some(at) => Ok(Transformed::yes(Expr::Column(Column::from_name(source.field(at).name())))),
            None => Ok(Transformed::no(expr)),
        };
        conjunction(self.0.clone())
            .and_then(|expr| expr.transform_up(name).ok())
            .map_or_else(String::new, |expr| expr.data.human_display().to_string())
    }
}
