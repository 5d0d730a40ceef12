//! The report: one HTML page on which people see their duplicates, and choose a threshold.
//!
//! A nearest join gives the neighbours of sampled rows. A second pass reads the columns of the rows that are shown.

mod cells;
mod choice;
mod request;
mod sample;
mod thumbnail;

use std::collections::BTreeSet;

use datafusion::common::{TableReference, internal_datafusion_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::SessionContext;
use serde_json::json;

use self::cells::Columns;
use self::choice::Choice;
pub use self::request::Report;
use self::request::SUBJECT;
use self::sample::Sample;
use crate::engine::Metric;
use crate::sql::quoting::text_literal;
use crate::sql::source::find_table;
use crate::sql::stores::StoreTable;

const PAGE: &str = include_str!("report/page.html");

impl Report {
    /// The page. It has everything in it, and fetches nothing.
    pub async fn html(&self, session: &SessionContext) -> Result<String> {
        let table = provider_as_source(find_table(SUBJECT, &session.state(), &self.source)?);
        let rows =
            LogicalPlanBuilder::scan(TableReference::bare(self.source.as_str()), table, None)?
                .build()?;
        let of_store =
            StoreTable::of_plan(&rows).map(|store| store.opened.manifest.metric.name().to_owned());
        let metric = self.metric.clone().or(of_store);
        let named = [("metric", &metric), ("vector_column", &self.vector_column)];
        let named = named.map(|(name, value)| {
            value
                .as_ref()
                .map(|value| format!(", {name} => {}", text_literal(value)))
        });
        let source = text_literal(&self.source);
        let arguments = String::from_iter(named.into_iter().flatten());

        let join = sample::join(session, &source, &arguments, None).await?;
        let columns = Columns::choose(self, rows.schema().inner(), join.schema().inner())?;
        let sample = Sample::draw(session, &rows, &source, &arguments).await?;
        let choice = Choice::of(&sample, columns.most_pairs());
        let shown: BTreeSet<i64> = choice.rowids().collect();
        let metric: Metric = metric
            .and_then(|name| name.parse().ok())
            .unwrap_or_default();
        let data = json!({
            "source": self.source,
            "metric": metric.name(),
            "wholeDistances": metric.counts_bits(),
            "statement": [format!("SELECT * FROM vector_dedup({source}, "), format!(", recall => 0.99{arguments}) WHERE keep;")],
            "rows": sample.rows,
            "skipped": sample.skipped,
            "distances": sample.nearest_distances(),
            "choice": choice,
            "columns": columns.names(),
            "cells": columns.read(session, &rows, &shown).await?,
        });
        // No text can end the script, or start a comment in it.
        let data = data.to_string().replace('<', "\\u003c");
        let (before, after) = PAGE
            .split_once("{/*data*/}")
            .ok_or_else(|| internal_datafusion_err!("the page has no data"))?;
        Ok([before, &data, after].concat())
    }
}
