//! Named arguments, which DataFusion's table functions reject.
//!
//! Before DataFusion plans a call of one of our functions, `recall => 0.9` is rewritten as two
//! plain arguments: a marked string with the name, then the value.

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::planner::{RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::sql::sqlparser::ast::{Expr, FunctionArg, FunctionArgExpr, Ident, ObjectName, TableFactor, Value};

use super::FUNCTIONS;

/// No path, table name or metric starts like this.
pub const NAME_MARK: &str = "\0=>";

#[derive(Debug)]
pub struct NamedArguments;

impl RelationPlanner for NamedArguments {
    fn plan_relation(&self, mut relation: TableFactor, _: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        if let TableFactor::Table { name, args: Some(call), .. } = &mut relation
            && let [part] = &name.0[..]
            && let Some(function) = FUNCTIONS
                .iter()
                .find(|function| part.as_ident().is_some_and(|name| name.value.eq_ignore_ascii_case(function.name)))
        {
            *name = ObjectName::from(vec![Ident::new(function.name)]);
            let mut plain = Vec::new();
            for argument in std::mem::take(&mut call.args) {
                let value = match argument {
                    FunctionArg::Named { name, arg, .. }
                    | FunctionArg::ExprNamed { name: Expr::Identifier(name), arg, .. } => {
                        plain.push(Expr::value(Value::SingleQuotedString(format!(
                            "{NAME_MARK}{}",
                            name.value.to_lowercase()
                        ))));
                        arg
                    }
                    FunctionArg::ExprNamed { name, .. } => {
                        return plan_err!("{}: {name} is not the name of an argument", function.name);
                    }
                    FunctionArg::Unnamed(value) => value,
                };
                plain.push(match value {
                    FunctionArgExpr::Expr(word @ (Expr::Identifier(_) | Expr::CompoundIdentifier(_))) => {
                        let text = word.to_string().replace('"', "");
                        return plan_err!(
                            "{}: arguments must be constants, got {word}. Names go in single quotes: '{text}'",
                            function.name
                        );
                    }
                    FunctionArgExpr::Expr(value) => value,
                    other => return plan_err!("{}: arguments must be constants, got {other}", function.name),
                });
            }
            call.args = plain.into_iter().map(|value| FunctionArg::Unnamed(FunctionArgExpr::Expr(value))).collect();
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}
