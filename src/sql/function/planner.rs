//! Plans a call of one of our functions in a `FROM` clause.
//!
//! DataFusion's own planner takes no named arguments and no query as one, and its table functions see no CTE.

use std::sync::Arc;

use datafusion::common::{DFSchema, TableReference, plan_err};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{Expr, LogicalPlan, exists, lit};
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, TableFactor, TableFunctionArgs,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::arguments::{Function, NAME_MARK, SOURCES};
use super::catalogue::FUNCTIONS;
use crate::sql::compat::{call_name, distinct_scan, has_expression};

#[derive(Debug)]
pub struct CallPlanner;

impl RelationPlanner for CallPlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (TableFactor::Table {
            name,
            args: Some(TableFunctionArgs { args, .. }),
            alias,
            ..
        }
        | TableFactor::Function {
            name, args, alias, ..
        }) = &mut relation
        else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let Some(function) = find_function(name) else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let mut plain = Vec::new();
        for (position, argument) in std::mem::take(args).into_iter().enumerate() {
            let (name, value) = match argument {
                FunctionArg::Named { name, arg, .. }
                | FunctionArg::ExprNamed {
                    name: ast::Expr::Identifier(name),
                    arg,
                    ..
                } => (Some(name.value.to_lowercase()), arg),
                FunctionArg::ExprNamed { name, .. } => {
                    return plan_err!("{}: {name} is not the name of an argument", function.name);
                }
                FunctionArg::Unnamed(value) => (None, value),
            };
            plain.extend(name.iter().map(|name| lit(format!("{NAME_MARK}{name}"))));
            let name = name
                .as_deref()
                .or(function.positional.get(position).copied());
            plain.push(plan_argument(
                function.name,
                value,
                name.is_some_and(|name| SOURCES.contains(&name)),
                context,
            )?);
        }
        let table = source_as_provider(
            &context
                .context_provider()
                .get_table_function_source(function.name, plain)?,
        )?;
        let plan = distinct_scan(function.name, table)?
            .alias(TableReference::bare(call_name(function.name)))?
            .build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(
            plan,
            alias.take(),
        ))))
    }
}

fn find_function(name: &ast::ObjectName) -> Option<&'static Function> {
    let [only] = &name.0[..] else { return None };
    FUNCTIONS.iter().find(|function| {
        only.as_ident()
            .is_some_and(|name| name.value.eq_ignore_ascii_case(function.name))
    })
}

fn plan_argument(
    function: &str,
    value: FunctionArgExpr,
    is_source: bool,
    context: &mut dyn RelationPlannerContext,
) -> Result<Expr> {
    let value = match value {
        FunctionArgExpr::Expr(
            word @ (ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_)),
        ) => {
            let text = word.to_string().replace('"', "");
            return plan_err!(
                "{function}: arguments must be constants, got {word}. Names go in single quotes: '{text}'"
            );
        }
        FunctionArgExpr::Expr(ast::Expr::BinaryOp {
            left,
            op: ast::BinaryOperator::Eq,
            right,
        }) if matches!(*left, ast::Expr::Identifier(_)) => {
            return plan_err!("{function}: an argument is named with =>, as in {left} => {right}");
        }
        FunctionArgExpr::Expr(ast::Expr::Function(call))
            if is_source && find_function(&call.name).is_some() =>
        {
            return plan_err!(
                "{function}: a source that is a call needs a query around it: (SELECT * FROM {call})"
            );
        }
        // Unlike a scalar subquery, this may have several columns.
        FunctionArgExpr::Expr(ast::Expr::Subquery(subquery)) if is_source => ast::Expr::Exists {
            subquery,
            negated: false,
        },
        FunctionArgExpr::Expr(value) => value,
        other => return plan_err!("{function}: arguments must be constants, got {other}"),
    };
    let value = context.sql_expr_to_logical_expr(value, &DFSchema::empty())?;
    let name = value
        .as_literal()
        .and_then(|value| value.try_as_str().flatten())
        .filter(|_| is_source);
    let value = name
        .and_then(|name| find_cte(name, context))
        .map_or(value, |cte| exists(Arc::new(cte)));
    if let Expr::Exists(query) = &value
        && (!query.subquery.outer_ref_columns.is_empty()
            || has_expression(&query.subquery.subquery, &|expr| {
                matches!(expr, Expr::Placeholder(_))
            }))
    {
        return plan_err!(
            "{function}: a source cannot use a parameter, or a column of the query around it"
        );
    }
    Ok(value)
}

/// The CTE in scope that SQL would take `name` for, or else the one called exactly that.
fn find_cte(name: &str, context: &mut dyn RelationPlannerContext) -> Option<LogicalPlan> {
    let keeps_case = !context
        .context_provider()
        .options()
        .sql_parser
        .enable_ident_normalization;
    let as_sql = TableReference::parse_str_normalized(name, keeps_case);
    [as_sql, TableReference::bare(name)]
        .into_iter()
        .filter(|name| name.schema().is_none())
        .find_map(|name| {
            let word = Token::make_word(name.table(), Some('"'));
            let plan = context
                .plan(
                    Parser::new(&GenericDialect)
                        .with_tokens(vec![word])
                        .parse_table_factor()
                        .ok()?,
                )
                .ok()?;
            let LogicalPlan::SubqueryAlias(alias) = &plan else {
                return None;
            };
            // A view that the statement names elsewhere is found too, but may have lost its ORDER BY on the way.
            let table = context.context_provider().get_table_source(name).ok();
            let view = table.as_ref().and_then(|table| table.get_logical_plan());
            view.is_none_or(|view| !Arc::ptr_eq(view.schema(), alias.input.schema()))
                .then_some(plan)
        })
}
