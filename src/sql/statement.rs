//! Runs one statement.

use std::sync::Arc;

use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::DdlStatement::{CreateMemoryTable, CreateView, DropTable, DropView};
use datafusion::logical_expr::{LogicalPlan, Statement};
use datafusion::optimizer::AnalyzerRule;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::compat::{missing_table, with_hint};
use super::function::mistaken_call;
use super::listing::{looks_like_path, why_no_files};
use super::paths::TABLE_AT_ISSUE;
use super::rewrite::NearestJoins;
use super::state::PathsEnabled;
use super::syntax::{parse_statement, plan_statement};

/// DataFusion plans a chain of operators by recursion, in time that grows with the square of its length.
const LONGEST_CHAIN: usize = 6000;
/// The stack that a thread needs to plan such a chain.
pub const STACK_BYTES: usize = 256 << 20;

/// Plans one statement, as [`SessionContext::sql`] does, and also knows `JOIN … NEAREST`.
///
/// Use it in any session with [`enable_paths`](crate::enable_paths): here `CREATE TABLE docs` works
/// even if there is a folder `docs`, which DataFusion alone would take for a table that exists.
pub async fn run_sql(session: &SessionContext, sql: &str) -> Result<DataFrame> {
    let state = session.state();
    guarded(sql, async {
        run_plan(
            session,
            plan_statement(&state, parse_statement(&state, sql)?).await?,
        )
        .await
    })
    .await
}

/// Runs `work`, which plans the statement `sql`, unless that is too deep to plan. Errors get their hints.
pub async fn guarded<T>(sql: &str, work: impl Future<Output = Result<T>>) -> Result<T> {
    let tokens = Tokenizer::new(&GenericDialect, sql)
        .tokenize()
        .unwrap_or_default();
    check_depth(&tokens)?;
    let explain = |error| match (missing_table(&error), mistaken_call(&tokens, &error)) {
        (Some(name), _) if looks_like_path(&name) => {
            plan_datafusion_err!("{}", why_no_files(&name))
        }
        (_, Some(advice)) => plan_datafusion_err!("{advice}"),
        _ => with_hint(sql, error),
    };
    TABLE_AT_ISSUE
        .scope(table_at_issue(&tokens), work)
        .await
        .map_err(explain)
}

/// To a statement that makes or drops a table, a folder of the same name is not that table.
pub async fn run_plan(session: &SessionContext, mut plan: LogicalPlan) -> Result<DataFrame> {
    let state = session.state();
    let mut session = session.clone();
    if let LogicalPlan::Statement(Statement::Prepare(_)) = plan {
        // PREPARE runs the optimizer without the analyzer.
        plan = NearestJoins.analyze(plan, state.config_options())?;
    }
    if let LogicalPlan::Ddl(CreateMemoryTable(_) | CreateView(_) | DropTable(_) | DropView(_)) =
        plan
        && let Some(paths) = state.config().get_extension::<PathsEnabled>()
    {
        session = SessionContext::new_with_state(state);
        session.register_catalog_list(Arc::clone(&paths.registered));
    }
    #[cfg(feature = "frontend")]
    if let Some(buckets) = session
        .copied_config()
        .get_extension::<super::objects::Buckets>()
    {
        return buckets.execute(&session, plan).await;
    }
    session.execute_logical_plan(plan).await
}

/// The name of the table or view that a statement makes or drops.
fn table_at_issue(tokens: &[Token]) -> Option<String> {
    let mut words = tokens.iter().filter_map(|token| {
        if let Token::Word(word) = token {
            Some(word)
        } else {
            None
        }
    });
    words
        .next()
        .filter(|word| matches!(word.keyword, Keyword::CREATE | Keyword::DROP))?;
    words.find(|word| matches!(word.keyword, Keyword::TABLE | Keyword::VIEW))?;
    Some(
        words
            .find(|word| !matches!(word.keyword, Keyword::IF | Keyword::NOT | Keyword::EXISTS))?
            .value
            .clone(),
    )
}

/// Refuses a statement with an expression so deep that planning it would overflow the stack.
fn check_depth(tokens: &[Token]) -> Result<()> {
    use Token::{Ampersand, Caret, Div, DoubleColon, Minus, Mod, Mul, Pipe, Plus, StringConcat};
    // By precedence, the operators in a row in the innermost expression, after those around it in the first place.
    let mut chains = [0; 5];
    let mut outer = Vec::new();
    for token in tokens {
        match token {
            Token::LParen | Token::LBracket => {
                outer.push(chains);
                chains = [chains.iter().sum(), 0, 0, 0, 0];
            }
            Token::RParen | Token::RBracket => chains = outer.pop().unwrap_or_default(),
            Token::Comma => chains[1..].fill(0),
            Token::Word(word) if word.keyword == Keyword::WHEN => chains[1..].fill(0),
            _ => {}
        }
        let precedence = match token {
            Token::Word(word) if word.keyword == Keyword::OR => 1,
            Token::Word(word) if word.keyword == Keyword::AND => 2,
            Plus | Minus | StringConcat | Ampersand | Pipe | Caret => 3,
            Mul | Div | Mod | DoubleColon => 4,
            _ => continue,
        };
        chains[precedence] += 1;
        chains[precedence + 1..].fill(0);
        if chains.iter().sum::<usize>() > LONGEST_CHAIN {
            return plan_err!(
                "an expression can have at most {LONGEST_CHAIN} operators in a row. Use IN (...) for a list of values, or join with a table of them"
            );
        }
    }
    Ok(())
}
