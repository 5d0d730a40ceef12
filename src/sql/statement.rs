//! Runs one statement.

use std::sync::Arc;

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::DdlStatement::{CreateMemoryTable, CreateView, DropTable, DropView};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::compat::with_hint;
use super::state::PathsEnabled;

/// DataFusion plans a chain of operators by recursion, in time that grows with the square of its length.
const LONGEST_CHAIN: usize = 4000;
/// The stack that a thread needs to plan such a chain.
pub const STACK_BYTES: usize = 256 << 20;

/// Plans one statement, as [`SessionContext::sql`] does.
///
/// Use it in a session with [`enable_paths`](crate::enable_paths): here `CREATE TABLE docs` works
/// even if there is a folder `docs`, which DataFusion alone would take for a table that exists.
pub async fn run_sql(session: &SessionContext, sql: &str) -> Result<DataFrame> {
    check_depth(sql)?;
    run_plan(session, session.state().create_logical_plan(sql).await.map_err(|error| with_hint(sql, error))?).await
}

/// To a statement that makes or drops a table, a folder of the same name is not that table.
pub async fn run_plan(session: &SessionContext, plan: LogicalPlan) -> Result<DataFrame> {
    let (state, mut session) = (session.state(), session.clone());
    if let LogicalPlan::Ddl(CreateMemoryTable(_) | CreateView(_) | DropTable(_) | DropView(_)) = plan
        && let Some(paths) = state.config().get_extension::<PathsEnabled>()
    {
        session = SessionContext::new_with_state(state);
        session.register_catalog_list(Arc::clone(&paths.registered));
    }
    session.execute_logical_plan(plan).await
}

/// Refuses a statement with an expression so deep that planning it would overflow the stack.
pub fn check_depth(sql: &str) -> Result<()> {
    use Token::{Ampersand, Caret, Div, DoubleColon, Minus, Mod, Mul, Pipe, Plus, StringConcat};
    // The operators so far in the innermost expression and those around it, and the count at each open bracket.
    let (mut depth, mut outer) = (0, Vec::new());
    for token in Tokenizer::new(&GenericDialect, sql).tokenize().unwrap_or_default() {
        match token {
            Token::LParen | Token::LBracket => outer.push(depth),
            Token::RParen | Token::RBracket => depth = outer.pop().unwrap_or(0),
            Token::Comma => depth = outer.last().copied().unwrap_or(0),
            Token::Word(word) if word.keyword == Keyword::WHEN => depth = outer.last().copied().unwrap_or(0),
            Token::Word(word) if matches!(word.keyword, Keyword::AND | Keyword::OR) => depth += 1,
            Plus | Minus | Mul | Div | Mod | StringConcat | DoubleColon | Ampersand | Pipe | Caret => depth += 1,
            _ => {}
        }
        if depth > LONGEST_CHAIN {
            return plan_err!(
                "an expression can have at most {LONGEST_CHAIN} operators in a row. Use IN (...) for a list of values, or join with a table of them"
            );
        }
    }
    Ok(())
}
