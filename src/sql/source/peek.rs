//! Judges text columns by their first rows.

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use super::ordered_plan;
use crate::engine::SourceColumn;
use crate::engine::columns::{looks_like_bare_vector, looks_like_vector};

/// Text columns are judged by this many rows, or more if those are all empty.
const PEEKED_ROWS: usize = 256;
const MOST_PEEKED_ROWS: usize = 1 << 16;

/// What most of a column's first values are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Vectors,
    /// Numbers without brackets.
    BareVectors,
    Other,
    Nothing,
}

#[derive(Clone, Copy, Default)]
struct Votes {
    vectors: usize,
    bare: usize,
    all: usize,
}

impl Votes {
    fn content(self) -> Content {
        match self.all {
            0 => Content::Nothing,
            all if 2 * self.vectors >= all => Content::Vectors,
            all if 2 * self.bare > all => Content::BareVectors,
            _ => Content::Other,
        }
    }
}

pub async fn peek(session: &dyn Session, plan: &LogicalPlan, columns: &[usize]) -> Result<Vec<Content>> {
    if columns.is_empty() {
        return Ok(Vec::new());
    }
    let columns: Vec<SourceColumn> = columns.iter().copied().map(SourceColumn).collect();
    let mut batches = execute_stream(ordered_plan(session, plan, &columns, true).await?, session.task_ctx())?;
    let (mut votes, mut rows) = (vec![Votes::default(); columns.len()], 0);
    let is_settled =
        |votes: &[Votes]| votes.iter().any(|it| 2 * it.vectors > it.all) || votes.iter().all(|it| it.all > 0);
    while rows < if is_settled(&votes) { PEEKED_ROWS } else { MOST_PEEKED_ROWS } {
        let Some(batch) = batches.try_next().await? else { break };
        rows += batch.num_rows();
        for (votes, column) in votes.iter_mut().zip(batch.columns()) {
            for text in cast(column, &DataType::Utf8View)?.as_string_view().iter().flatten() {
                let Some(is_vector) = looks_like_vector(text) else { continue };
                votes.vectors += usize::from(is_vector);
                votes.bare += usize::from(looks_like_bare_vector(text));
                votes.all += 1;
            }
        }
    }
    Ok(votes.into_iter().map(Votes::content).collect())
}
