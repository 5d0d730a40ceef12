//! A join of plain SQL, and the compilation of its condition.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{Column, DFSchema, NullEquality, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Join, LogicalPlan, Operator, binary_expr};

use super::predicate::Predicate;
use crate::engine::{JoinSide, PairColumn, SideColumn, SourceColumn};
use crate::sql::compat::describe;

pub struct PlainJoin {
    pub join: Join,
    /// The built-in distance function, with the left side's argument first.
    pub distance: ScalarFunction,
    /// For each side, the source's column behind each of the side's.
    pub columns: [Vec<SourceColumn>; 2],
}

impl fmt::Debug for PlainJoin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&describe(&LogicalPlan::Join(self.join.clone())))
    }
}

impl PlainJoin {
    /// The two sides can have columns of the same name, which one table cannot. So they are numbered.
    pub fn schema(&self) -> SchemaRef {
        let rename = |(at, field): (usize, &FieldRef)| field.as_ref().clone().with_name(format!("c{at}"));
        Arc::new(Schema::new(self.join.schema.fields().iter().enumerate().map(rename).collect::<Vec<_>>()))
    }

    /// The side of a column, the source's column behind it, and its field.
    fn locate(&self, column: &Column) -> Result<(JoinSide, SourceColumn, &FieldRef)> {
        let in_side = |side: JoinSide| {
            let schema = side.of(&[&self.join.left, &self.join.right]).schema();
            schema.maybe_index_of_column(column).map(|at| (side, side.of(&self.columns)[at], schema.field(at)))
        };
        JoinSide::BOTH
            .into_iter()
            .find_map(in_side)
            .ok_or_else(|| internal_datafusion_err!("neither side of the join has {column}"))
    }

    /// Whether a conjunct such as `a.id < b.id` rules out a row with itself, if both sides are one source.
    fn excludes_same_row(&self) -> bool {
        let in_source = |expr: &Expr| Some(self.locate(expr.try_as_col()?).ok()?.1);
        self.join.filter.iter().flat_map(split_conjunction).any(|conjunct| {
            matches!(conjunct, Expr::BinaryExpr(BinaryExpr { left, op: Operator::Lt | Operator::Gt | Operator::NotEq, right })
                if in_source(left).is_some() && in_source(left) == in_source(right))
        })
    }

    /// The columns of a candidate pair, and the predicate over them. The `projection` comes first, then
    /// what only the condition reads, and last the two rowids.
    pub(super) fn compile(&self, session: &dyn Session, projection: &[usize]) -> Result<(Vec<PairColumn>, Predicate)> {
        let join = &self.join;
        let equals =
            if join.null_equality == NullEquality::NullEqualsNull { Operator::IsNotDistinctFrom } else { Operator::Eq };
        let keys = conjunction(join.on.iter().map(|(left, right)| binary_expr(left.clone(), equals, right.clone())));
        let conditions: Vec<Expr> = keys.into_iter().chain(join.filter.clone()).collect();

        let mut named: Vec<Column> = projection.iter().map(|&at| join.schema.qualified_field(at).into()).collect();
        let mut tested: Vec<&Column> = conditions.iter().flat_map(Expr::column_refs).collect();
        tested.sort_unstable();
        tested.into_iter().for_each(|column| named.extend((!named.contains(column)).then(|| column.clone())));
        let (mut columns, mut fields) = (Vec::new(), Vec::new());
        for name in named {
            let (side, column, field) = self.locate(&name)?;
            columns.push(PairColumn::Of(side, SideColumn::Source(column)));
            fields.push((name.relation, Arc::new(field.as_ref().clone().with_nullable(true))));
        }
        for side in JoinSide::BOTH {
            columns.push(PairColumn::Of(side, SideColumn::Rowid));
            fields.push((None, Arc::new(Field::new(format!("\0{side:?}"), DataType::Int64, true))));
        }
        let candidates = DFSchema::new_with_metadata(fields, Default::default())?;

        let compile = |expr: Expr| session.create_physical_expr(expr, &candidates);
        let has_distance = |vector: &Expr| compile(self.distance.func.call(vec![vector.clone(); 2]).is_not_null());
        let predicate = Predicate {
            join_type: join.join_type,
            conditions: conditions.into_iter().map(compile).collect::<Result<_>>()?,
            comparable: [has_distance(&self.distance.args[0])?, has_distance(&self.distance.args[1])?],
            candidates: Arc::clone(candidates.inner()),
            excludes_same_row: self.excludes_same_row(),
        };
        Ok((columns, predicate))
    }
}
