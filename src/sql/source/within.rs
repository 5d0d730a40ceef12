//! The `within` argument: the columns in which matching rows must be equal.

use arrow::datatypes::DataType;
use datafusion::logical_expr::binary::BinaryTypeCoercer;
use datafusion::logical_expr::{Expr, Operator, cast};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::{SourceTable, find_column};
use crate::engine::SourceColumn;
use crate::engine::columns::key_type;

/// Finds the columns that `text` lists in each of the sources.
pub fn set_within(sources: &mut [SourceTable], text: &str) -> Result<(), String> {
    for source in sources.iter_mut() {
        let find = |name: &String| match find_column(source.schema(), &source.name, name)? {
            at if at == source.vector.0 => {
                Err(format!("within cannot name the vector column \"{name}\""))
            }
            at => Ok(SourceColumn(at)),
        };
        // A column of exactly that name goes first, commas and all.
        let names = if source.schema().index_of(text).is_ok() {
            vec![text.to_owned()]
        } else {
            names(text)
        };
        if names.iter().any(String::is_empty) {
            return Err(format!(
                "within must list columns, as in 'tenant, lang', got '{text}'"
            ));
        }
        source.within = names.iter().map(find).collect::<Result<_, _>>()?;
        source.keys_in_pairs = source.within.clone();
    }
    let [left, right] = sources else {
        return check_groupable(sources);
    };
    if left.within.len() != right.within.len() {
        return Err(format!(
            "within '{text}' is one column of one source, and several of the other"
        ));
    }
    for at in 0..left.within.len() {
        let [ours, theirs] =
            [&*left, &*right].map(|source| source.schema().field(source.within[at].0).clone());
        if key_type(ours.data_type(), theirs.data_type()).is_some() {
            continue;
        }
        let Some(common) = compared_as(ours.data_type(), theirs.data_type()) else {
            return Err(format!(
                "within cannot compare \"{}\", which is {} in '{}' and {} in '{}'. Cast it in a query",
                ours.name(),
                ours.data_type(),
                left.name,
                theirs.data_type(),
                right.name
            ));
        };
        for source in [&mut *left, &mut *right] {
            source.keys_in_pairs[at] =
                cast_key(source, source.within[at], &common).map_err(|error| error.to_string())?;
        }
    }
    Ok(())
}

fn check_groupable(sources: &[SourceTable]) -> Result<(), String> {
    let mut keys = sources
        .iter()
        .flat_map(|source| source.within.iter().map(|key| source.schema().field(key.0)));
    match keys.find(|key| key_type(key.data_type(), key.data_type()).is_none()) {
        Some(key) => Err(format!(
            "within cannot compare \"{}\", which is {}. Cast it in a query",
            key.name(),
            key.data_type()
        )),
        None => Ok(()),
    }
}

/// The type to which a plain join would cast both keys.
fn compared_as(left: &DataType, right: &DataType) -> Option<DataType> {
    let (common, _) = BinaryTypeCoercer::new(left, &Operator::IsNotDistinctFrom, right)
        .get_input_types()
        .ok()?;
    key_type(&common, &common)
}

/// The column that has the values of `key` in another type. It is added to the source, unless that is `key` itself.
fn cast_key(
    source: &mut SourceTable,
    key: SourceColumn,
    to: &DataType,
) -> datafusion::error::Result<SourceColumn> {
    let (table, field) = source.plan.schema().qualified_field(key.0);
    if field.data_type() == to {
        return Ok(key);
    }
    let values = cast(Expr::from((table, field)), to.clone());
    let name = field.name().clone();
    source.add_column(values, name, " (as a key)")
}

/// The text between the commas that stand outside quotes.
fn names(text: &str) -> Vec<String> {
    let Ok(tokens) = Tokenizer::new(&GenericDialect, text)
        .with_unescape(false)
        .tokenize()
    else {
        return vec![text.to_owned()];
    };
    let name = |tokens: &[Token]| {
        tokens
            .iter()
            .map(Token::to_string)
            .collect::<String>()
            .trim()
            .to_owned()
    };
    tokens
        .split(|token| *token == Token::Comma)
        .map(name)
        .collect()
}
