//! Judges text columns by their first rows.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use super::layout::UNNAMED;
use super::ordered_plan;
use crate::engine::SourceColumn;
use crate::engine::columns::{is_text, looks_like_bare_vector, looks_like_vector, number_in_text};

/// Text columns are judged by this many rows, or more if those are all empty.
const PEEKED_ROWS: usize = 256;
const MOST_PEEKED_ROWS: usize = 1 << 16;

/// What most of a column's first values are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Vectors,
    /// Numbers without brackets.
    BareVectors,
    /// One number each, or a word for a missing one. Some have decimals, with a point or a comma.
    Decimals,
    WholeNumbers,
    Other,
    Nothing,
}

#[derive(Clone, Copy, Default)]
struct Votes {
    vectors: usize,
    bare: usize,
    numbers: usize,
    decimals: usize,
    all: usize,
}

impl Votes {
    fn content(self) -> Content {
        match self.all {
            0 => Content::Nothing,
            all if 2 * self.vectors >= all => Content::Vectors,
            all if 2 * self.bare > all => Content::BareVectors,
            all if self.numbers == all && self.decimals > 0 => Content::Decimals,
            all if self.numbers == all => Content::WholeNumbers,
            _ => Content::Other,
        }
    }
}

/// A source's columns of text, each with what it holds.
#[derive(Default)]
pub struct TextColumns(Vec<(usize, Content)>);

impl TextColumns {
    pub async fn of(session: &dyn Session, plan: &LogicalPlan) -> Result<Self> {
        let fields = plan.schema().fields();
        let columns: Vec<usize> = (0..fields.len())
            .filter(|&at| is_text(fields[at].data_type()))
            .collect();
        let contents = peek(session, plan, &columns).await?;
        Ok(Self(columns.into_iter().zip(contents).collect()))
    }

    pub fn holding(&self, wanted: Content) -> impl Iterator<Item = usize> {
        self.0
            .iter()
            .filter(move |(_, content)| *content == wanted)
            .map(|&(at, _)| at)
    }

    /// `schema` with numeric types for the numbered columns that hold numbers. A dimension is text if it has decimal
    /// commas, or `NA`. Other text, and whole numbers without a name, may be codes such as 007.
    pub fn as_numbers(&self, schema: &SchemaRef) -> SchemaRef {
        let mut fields = schema.fields().to_vec();
        for &(at, content) in &self.0 {
            let name = fields[at].name();
            let data_type = match content {
                _ if !name.ends_with(|letter: char| letter.is_ascii_digit()) => continue,
                Content::Decimals => DataType::Float64,
                Content::WholeNumbers
                    if !name.starts_with(UNNAMED) || self.is_between_numbers(schema, at) =>
                {
                    DataType::Int64
                }
                _ => continue,
            };
            fields[at] = Arc::new(Field::new(name, data_type, true));
        }
        Arc::new(Schema::new(fields))
    }

    /// Ids and labels stand at the ends of a row.
    fn is_between_numbers(&self, schema: &Schema, at: usize) -> bool {
        let is_number = |at: usize| {
            schema.field(at).data_type().is_numeric() || self.0.contains(&(at, Content::Decimals))
        };
        (0..at).any(is_number) && (at + 1..schema.fields().len()).any(is_number)
    }
}

async fn peek(
    session: &dyn Session,
    plan: &LogicalPlan,
    columns: &[usize],
) -> Result<Vec<Content>> {
    if columns.is_empty() {
        return Ok(Vec::new());
    }
    let columns: Vec<SourceColumn> = columns.iter().copied().map(SourceColumn).collect();
    let mut batches = execute_stream(
        ordered_plan(session, plan, &columns, true).await?,
        session.task_ctx(),
    )?;
    let mut votes = vec![Votes::default(); columns.len()];
    let mut rows = 0;
    let is_settled = |votes: &[Votes]| {
        votes.iter().any(|it| 2 * it.vectors > it.all) || votes.iter().all(|it| it.all > 0)
    };
    while rows
        < if is_settled(&votes) {
            PEEKED_ROWS
        } else {
            MOST_PEEKED_ROWS
        }
    {
        let Some(batch) = batches.try_next().await? else {
            break;
        };
        rows += batch.num_rows();
        for (votes, column) in votes.iter_mut().zip(batch.columns()) {
            for text in cast(column, &DataType::Utf8View)?
                .as_string_view()
                .iter()
                .flatten()
            {
                let Some(is_vector) = looks_like_vector(text) else {
                    continue;
                };
                votes.vectors += usize::from(is_vector);
                votes.bare += usize::from(looks_like_bare_vector(text));
                if number_in_text(text).is_some() {
                    votes.numbers += 1;
                    votes.decimals += usize::from(text.contains(['.', ',']));
                }
                votes.all += 1;
            }
        }
    }
    Ok(votes.into_iter().map(Votes::content).collect())
}
