//! From the text of a statement to its plan, where DataFusion alone would refuse it or misread it.

mod clauses;
mod nearest;
mod text_vectors;

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;

use super::compat::is_failed_cast_to_list;

/// Parses one statement in the session's dialect.
pub fn parse_statement(state: &SessionState, sql: &str) -> Result<Statement> {
    let mut statement = nearest::parse_with_nearest(state, sql)?;
    clauses::honour_clauses(state, &mut statement)?;
    Ok(statement)
}

/// Plans a statement that [`parse_statement`] has made.
pub async fn plan_statement(state: &SessionState, mut statement: Statement) -> Result<LogicalPlan> {
    match state.statement_to_plan(statement.clone()).await {
        Err(error) if is_failed_cast_to_list(&error) => {
            match text_vectors::parse_in_insert(state, &mut statement).await {
                Some(()) => state.statement_to_plan(statement).await,
                None => Err(error),
            }
        }
        outcome => outcome,
    }
}
