//! Finds the columns of a source that hold its vectors.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{TableReference, plan_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;

use super::SourceTable;
use super::bits::{bits_fault, detect_bits};
use super::layout::{Layout, Place, bytes_advice};
use super::peek::{Content, TextColumns};
use crate::engine::Metric;
use crate::engine::columns::{Likelihood, likelihood, listed};
use crate::sql::warnings::Warnings;

fn quoted(schema: &SchemaRef, columns: impl Iterator<Item = usize>) -> String {
    listed(columns.map(|at| format!("\"{}\"", schema.field(at).name())))
}

/// The column called exactly `name`, or else what SQL would make of that name.
pub fn find_column(schema: &SchemaRef, source: &str, name: &str) -> Result<usize, String> {
    let as_sql = TableReference::parse_str(name);
    let found = schema.index_of(name).ok().or_else(|| {
        schema
            .index_of(as_sql.table())
            .ok()
            .filter(|_| as_sql.schema().is_none())
    });
    found.ok_or_else(|| {
        format!(
            "'{source}' has no column \"{name}\". Its columns are {}",
            quoted(schema, 0..schema.fields().len())
        )
    })
}

/// A name that two columns have.
pub fn repeated_name(schema: &SchemaRef) -> Option<&str> {
    let mut seen = std::collections::HashSet::new();
    schema
        .fields()
        .iter()
        .map(|field| field.name().as_str())
        .find(|name| !seen.insert(*name))
}

/// How a caller asks for a vector column.
#[derive(Clone, Copy)]
pub struct ColumnRequest<'a> {
    /// The function or statement that messages start with.
    pub subject: &'a str,
    pub metric: Metric,
    pub wanted: Option<&'a str>,
    /// How the user would name a column.
    pub argument: &'a str,
}

/// The source `name`, with the vectors that are wanted, or else with the only ones that it can have.
pub async fn find_vectors(
    session: &dyn Session,
    name: &str,
    plan: LogicalPlan,
    request: ColumnRequest<'_>,
) -> Result<SourceTable> {
    let schema = plan.schema().inner();
    let mut as_read = Arc::clone(schema);
    let layout = match request.wanted {
        Some(wanted) => match find_column(schema, name, wanted) {
            Ok(at) => Ok(Layout::of_column(schema, at)),
            Err(missing) => {
                if Layout::is_pattern(wanted) {
                    as_read = TextColumns::of(session, &plan).await?.as_numbers(schema);
                }
                Layout::of_path(schema, wanted)
                    .or_else(|| Layout::of_pattern(&as_read, wanted))
                    .ok_or(missing)
            }
        },
        None if request.metric.counts_bits() => detect_bits(schema, name, request.argument),
        None => {
            let has_floats = schema
                .fields()
                .iter()
                .any(|field| likelihood(field.data_type()) == Some(Likelihood::FloatList));
            let texts = if has_floats {
                TextColumns::default()
            } else {
                TextColumns::of(session, &plan).await?
            };
            as_read = texts.as_numbers(schema);
            detect(session, name, &as_read, &texts, request)
        }
    };
    let fault = |layout: &Layout| {
        if request.metric.counts_bits() {
            bits_fault(layout, name)
        } else {
            layout.fault(&as_read, name)
        }
    };
    let sound = layout.and_then(|layout| fault(&layout).map_or(Ok(layout), Err));
    sound
        .map_err(|fault| plan_datafusion_err!("{}: {fault}", request.subject))?
        .apply(name.to_owned(), plan)
}

/// A list of floats goes first, then a list of integers or text in brackets, and then the other layouts.
fn detect(
    session: &dyn Session,
    name: &str,
    schema: &SchemaRef,
    texts: &TextColumns,
    ColumnRequest {
        subject, argument, ..
    }: ColumnRequest<'_>,
) -> Result<Layout, String> {
    let all = 0..schema.fields().len();
    let column = |at| Layout::of_column(schema, at);
    let having = |wanted| {
        all.clone()
            .filter(move |&at| likelihood(schema.field(at).data_type()) == Some(wanted))
    };
    let names =
        |layouts: &[Layout]| listed(layouts.iter().map(|layout| format!("\"{}\"", layout.name)));
    let warn =
        |warning: String| Warnings::of(session.config()).add(format!("{subject}: {warning}"));

    let mut candidates: Vec<Layout> = having(Likelihood::FloatList).map(column).collect();
    if candidates.is_empty() {
        let holding = |wanted| texts.holding(wanted).map(column);
        let others: Vec<Layout> = holding(Content::BareVectors)
            .chain(Layout::suggested(schema))
            .collect();
        candidates = having(Likelihood::IntegerList)
            .map(column)
            .chain(holding(Content::Vectors))
            .collect();
        match (
            &candidates[..],
            &others[..],
            holding(Content::Vectors).count(),
        ) {
            ([integers], [other, ..], 0) => warn(format!(
                "the integers of \"{}\" are taken for the vectors of '{name}', but {} could be too. To choose, use {argument} '{}'",
                integers.name,
                names(&others),
                other.name
            )),
            ([], [], _) => candidates.extend(holding(Content::Nothing)),
            ([], ..) => candidates = others,
            _ => {}
        }
        if let [_, .., last] = &candidates[..]
            && candidates
                .iter()
                .map(|layout| layout.name.clone())
                .eq(holding(Content::Nothing).map(|layout| layout.name))
        {
            return Err(format!(
                "'{name}' has no values in {} to show which holds vectors. If it is meant to be empty, name one, as in {argument} '{}'",
                names(&candidates),
                last.name
            ));
        }
    }
    if let [
        Layout {
            name: pattern,
            place: Place::Dimensions(taken),
        },
    ] = &candidates[..]
        && let Some(Layout {
            place: Place::Dimensions(matched),
            ..
        }) = Layout::of_pattern(schema, pattern)
        && matched.len() > taken.len()
    {
        let left_out = quoted(schema, matched.into_iter().filter(|at| !taken.contains(at)));
        warn(format!(
            "the vectors of '{name}' leave out {left_out}. If that is part of them, use {argument} '{pattern}'"
        ));
    }
    match candidates.len() {
        1 => Ok(candidates.swap_remove(0)),
        0 => Err(format!(
            "'{name}' has no vector column: none of {} is a list of numbers{}",
            quoted(schema, all),
            schema.fields().iter().find_map(|field| bytes_advice(field.data_type(), field.name())).unwrap_or(format!(
                ". Name a column for each dimension with a pattern, as in {argument} 'emb_*', or read base64 in a view, with parse_vector(text, 'float32')"
            ))
        )),
        _ => Err(format!(
            "'{name}' has several columns that could be vectors: {}. Choose one with {argument} '{}'",
            names(&candidates),
            candidates[0].name
        )),
    }
}
