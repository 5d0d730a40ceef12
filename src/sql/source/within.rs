//! The `within` argument: the columns in which matching rows must be equal.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::{SourceTable, find_column};
use crate::engine::SourceColumn;
use crate::engine::columns::key_type;

/// Finds the columns that `text` lists in each of the sources.
pub fn set_within(sources: &mut [SourceTable], text: &str) -> Result<(), String> {
    for source in sources.iter_mut() {
        let find = |name: &String| match find_column(source.schema(), &source.name, name)? {
            at if at == source.vector.0 => Err(format!("within cannot name the vector column \"{name}\"")),
            at => Ok(SourceColumn(at)),
        };
        // A column of exactly that name goes first, commas and all.
        let names = if source.schema().index_of(text).is_ok() { vec![text.to_owned()] } else { names(text) };
        if names.iter().any(String::is_empty) {
            return Err(format!("within must list columns, as in 'tenant, lang', got '{text}'"));
        }
        source.within = names.iter().map(find).collect::<Result<_, _>>()?;
    }
    let (Some(left), Some(right)) = (sources.first(), sources.last()) else { return Ok(()) };
    if left.within.len() != right.within.len() {
        return Err(format!("within '{text}' is one column of one source, and several of the other"));
    }
    let fields =
        left.within.iter().zip(&right.within).map(|(a, b)| (left.schema().field(a.0), right.schema().field(b.0)));
    fields.filter(|(ours, theirs)| key_type(ours.data_type(), theirs.data_type()).is_none()).try_for_each(
        |(ours, theirs)| {
            Err(format!(
                "within cannot compare \"{}\", which is {} in '{}' and {} in '{}'. Cast it in a query",
                ours.name(),
                ours.data_type(),
                left.name,
                theirs.data_type(),
                right.name
            ))
        },
    )
}

/// The text between the commas that stand outside quotes.
fn names(text: &str) -> Vec<String> {
    let Ok(tokens) = Tokenizer::new(&GenericDialect, text).with_unescape(false).tokenize() else {
        return vec![text.to_owned()];
    };
    let name = |tokens: &[Token]| tokens.iter().map(Token::to_string).collect::<String>().trim().to_owned();
    tokens.split(|token| *token == Token::Comma).map(name).collect()
}
