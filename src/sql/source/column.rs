//! Finds the column of a source that holds its vectors.

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{TableReference, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use super::ordered_plan;
use crate::engine::SourceColumn;
use crate::engine::columns::{Likelihood, element_type, likelihood, looks_like_vector};

/// Text columns are judged by this many rows, or more if those are all empty.
const PEEKED_ROWS: usize = 256;
const MOST_PEEKED_ROWS: usize = 1 << 16;

fn quoted(schema: &SchemaRef, columns: impl Iterator<Item = usize>) -> String {
    columns.map(|at| format!("\"{}\"", schema.field(at).name())).collect::<Vec<_>>().join(", ")
}

/// The column called exactly `name`, or else what SQL would make of that name.
pub fn find_column(schema: &SchemaRef, source: &str, name: &str) -> Result<usize, String> {
    let as_sql = TableReference::parse_str(name);
    let found = schema
        .index_of(name)
        .ok()
        .or_else(|| schema.index_of(as_sql.table()).ok().filter(|_| as_sql.schema().is_none()));
    found.ok_or_else(|| {
        format!("'{source}' has no column \"{name}\". Its columns are {}", quoted(schema, 0..schema.fields().len()))
    })
}

/// A name that two columns have.
pub fn repeated_name(schema: &SchemaRef) -> Option<&str> {
    let mut seen = std::collections::HashSet::new();
    schema.fields().iter().map(|field| field.name().as_str()).find(|name| !seen.insert(*name))
}

/// How a caller asks for a vector column.
#[derive(Clone, Copy)]
pub struct ColumnRequest<'a> {
    /// The function or statement that messages start with.
    pub subject: &'a str,
    pub wanted: Option<&'a str>,
    /// How the user would name a column.
    pub argument: &'a str,
}

/// The column that is wanted, or else the one that can hold vectors. A list of floats goes before all others.
pub async fn vector_column(
    session: &dyn Session,
    name: &str,
    plan: &LogicalPlan,
    request: ColumnRequest<'_>,
) -> Result<SourceColumn> {
    let (ColumnRequest { subject, wanted, argument }, schema) = (request, plan.schema().inner());
    let fields = schema.fields();
    if let Some(wanted) = wanted {
        let at = find_column(schema, name, wanted).or_else(|message| plan_err!("{subject}: {message}"))?;
        let data_type = fields[at].data_type();
        return match likelihood(data_type) {
            Some(_) => Ok(SourceColumn(at)),
            None => plan_err!(
                "{subject}: \"{wanted}\" of '{name}' is {data_type}, but a vector column must be a list of numbers, or such a list as text"
            ),
        };
    }
    let having = |wanted: Likelihood| -> Vec<usize> {
        (0..fields.len()).filter(|&at| likelihood(fields[at].data_type()) == Some(wanted)).collect()
    };
    let mut candidates = having(Likelihood::FloatList);
    if candidates.is_empty() {
        let (integers, texts) = (having(Likelihood::IntegerList), having(Likelihood::Text));
        let verdicts = peek(session, plan, &texts).await?;
        let judged = |wanted: Option<bool>| {
            texts.iter().zip(&verdicts).filter(move |(_, verdict)| **verdict == wanted).map(|(at, _)| *at)
        };
        candidates = integers.into_iter().chain(judged(Some(true))).collect();
        if candidates.is_empty() {
            candidates.extend(judged(None));
            if let [_, .., last] = candidates[..] {
                return plan_err!(
                    "{subject}: '{name}' has no values in {} to show which holds vectors. If it is meant to be empty, name one, as in {argument} '{}'",
                    quoted(schema, candidates.into_iter()),
                    fields[last].name()
                );
            }
        }
    }
    let nested = fields.iter().find(|field| element_type(field.data_type()).is_some_and(DataType::is_list));
    match (&candidates[..], nested) {
        (&[only], _) => Ok(SourceColumn(only)),
        ([], Some(nested)) => plan_err!(
            "{subject}: '{name}' has no vector column: \"{}\" is a nested list. Make it one list in a view, with flatten",
            nested.name()
        ),
        ([], None) => plan_err!(
            "{subject}: '{name}' has no vector column: none of {} is a list of numbers. Make one in a view, for example with make_array",
            quoted(schema, 0..fields.len())
        ),
        (several, _) => plan_err!(
            "{subject}: '{name}' has several columns that could be vectors: {}. Choose one with {argument} '{}'",
            quoted(schema, several.iter().copied()),
            fields[several[0]].name()
        ),
    }
}

/// For each text column, whether most of its first values look like vectors. `None` if it has no values.
async fn peek(session: &dyn Session, plan: &LogicalPlan, columns: &[usize]) -> Result<Vec<Option<bool>>> {
    if columns.is_empty() {
        return Ok(Vec::new());
    }
    let columns: Vec<SourceColumn> = columns.iter().copied().map(SourceColumn).collect();
    let mut batches = execute_stream(ordered_plan(session, plan, &columns).await?, session.task_ctx())?;
    let (mut votes, mut rows) = (vec![None::<i64>; columns.len()], 0);
    let is_settled = |votes: &[Option<i64>]| votes.iter().any(|votes| *votes > Some(0)) || !votes.contains(&None);
    while rows < if is_settled(&votes) { PEEKED_ROWS } else { MOST_PEEKED_ROWS } {
        let Some(batch) = batches.try_next().await? else { break };
        rows += batch.num_rows();
        for (votes, column) in votes.iter_mut().zip(batch.columns()) {
            for is_vector in
                cast(column, &DataType::Utf8View)?.as_string_view().iter().flatten().filter_map(looks_like_vector)
            {
                *votes.get_or_insert(0) += if is_vector { 1 } else { -1 };
            }
        }
    }
    Ok(votes.into_iter().map(|votes| votes.map(|votes| votes >= 0)).collect())
}
