//! Says what was meant by a call that fails before it reaches one of our functions.

use datafusion::common::utils::datafusion_strsim::levenshtein;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::catalogue::FUNCTIONS;
use crate::sql::compat::missing_function;

/// A name that differs from one of ours in more letters than this is no slip.
const MOST_SLIPS: usize = 4;

/// A better message than that of `error`, which the statement of these `tokens` has caused.
pub fn mistaken_call(tokens: &[Token], error: &DataFusionError) -> Option<String> {
    if let Some(name) = missing_function(error) {
        let meant = nearest_name(&name.to_lowercase())?;
        return Some(format!(
            "table function '{name}' not found. Did you mean {meant}?"
        ));
    }
    let function =
        bare_query(tokens).filter(|_| matches!(error.find_root(), DataFusionError::SQL(..)))?;
    Some(format!(
        "{function}: a query as a source needs brackets of its own, as in {function}((SELECT ...), ...)"
    ))
}

/// Python's names lack the prefix, so those count too.
fn nearest_name(name: &str) -> Option<&'static str> {
    let slips =
        |ours: &str| levenshtein(name, ours).min(levenshtein(&format!("vector_{name}"), ours));
    let names = FUNCTIONS.iter().map(|function| function.name);
    names
        .min_by_key(|ours| slips(ours))
        .filter(|ours| slips(ours) <= MOST_SLIPS.min(name.len() / 3))
}

/// The first of our functions that has an argument which starts like a query.
fn bare_query(tokens: &[Token]) -> Option<&'static str> {
    // For each bracket that is open, our function if it is the bracket of a call.
    let mut open: Vec<Option<&str>> = Vec::new();
    let mut previous = &Token::EOF;
    for token in tokens
        .iter()
        .filter(|token| !matches!(token, Token::Whitespace(_)))
    {
        match (previous, token) {
            (Token::Word(word), Token::LParen) => {
                open.push(
                    FUNCTIONS
                        .iter()
                        .map(|it| it.name)
                        .find(|name| word.value.eq_ignore_ascii_case(name)),
                );
            }
            (_, Token::LParen) => open.push(None),
            (_, Token::RParen) => drop(open.pop()),
            (Token::LParen | Token::Comma | Token::RArrow, Token::Word(word))
                if matches!(
                    word.keyword,
                    Keyword::SELECT | Keyword::WITH | Keyword::FROM
                ) =>
            {
                if let Some(Some(function)) = open.last() {
                    return Some(function);
                }
            }
            _ => {}
        }
        previous = token;
    }
    None
}
