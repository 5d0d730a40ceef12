//! `--estimate`: what takes the place of each statement.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, StringArray, UInt64Array};
use datafusion::common::plan_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{CreateView, DdlStatement, LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::SessionContext;
use indicatif::HumanDuration;
use parking_lot::Mutex;

use crate::engine::{Estimate, format_bytes};
use crate::sql::estimate::{JoinEstimate, estimate};
use crate::sql::statement::run_plan;

/// Stands in for the statements of one session.
#[derive(Default)]
pub struct Estimator {
    /// The paths that a `COPY` would have written.
    unwritten: Mutex<Vec<String>>,
}

impl Estimator {
    /// A query that gives the estimates of `plan`. It has no columns if `plan` has no vector join.
    ///
    /// What later statements need is done: settings change, and a table or a view gets its name.
    pub async fn in_place_of(
        &self,
        session: &SessionContext,
        plan: LogicalPlan,
    ) -> Result<LogicalPlan> {
        let estimates = estimate(&session.state(), &plan).await?;
        if let LogicalPlan::Copy(copy) = &plan {
            self.unwritten.lock().push(copy.output_url.clone());
        }
        if let Some(harmless) = harmless_part(plan) {
            run_plan(session, harmless).await?;
        }
        if estimates.is_empty() {
            return LogicalPlanBuilder::empty(false).build();
        }
        Ok(session
            .read_batch(table_of(&estimates)?)?
            .into_unoptimized_plan())
    }

    /// Adds the cause to an `error` about a path that is missing only because a `COPY` was not run.
    pub fn explain(&self, error: DataFusionError) -> DataFusionError {
        let message = error.message();
        let unwritten = self.unwritten.lock();
        match unwritten
            .iter()
            .find(|path| message.contains(&format!("'{path}'")))
        {
            Some(path) => plan_datafusion_err!(
                "{message}\n--estimate has skipped the COPY that writes '{path}'. Run that first"
            ),
            None => error,
        }
    }
}

/// What of a statement only changes the session.
fn harmless_part(plan: LogicalPlan) -> Option<LogicalPlan> {
    use DdlStatement::{CreateExternalTable, CreateMemoryTable, CreateView as View, DropView};
    use datafusion::logical_expr::Statement::SetVariable;

    match plan {
        LogicalPlan::Ddl(CreateMemoryTable(table)) => Some(LogicalPlan::Ddl(View(CreateView {
            name: table.name,
            input: table.input,
            or_replace: table.or_replace,
            definition: None,
            temporary: false,
        }))),
        LogicalPlan::Ddl(CreateExternalTable(_) | View(_) | DropView(_))
        | LogicalPlan::Statement(SetVariable(_)) => Some(plan),
        _ => None,
    }
}

fn table_of(estimates: &[JoinEstimate]) -> Result<RecordBatch> {
    let figures = || estimates.iter().map(|it| it.figures.as_ref());
    let counts = |count: fn(&Estimate) -> u64| -> ArrayRef {
        Arc::new(UInt64Array::from_iter(figures().map(|it| it.map(count))))
    };
    let names = StringArray::from_iter_values(estimates.iter().map(|it| &it.name));
    let methods = StringArray::from_iter(figures().map(|it| Some(it?.method)));
    let seconds = figures().map(|it| Some((it?.seconds * 10.0).ceil() / 10.0));
    let summaries = StringArray::from_iter_values(figures().map(summary));
    Ok(RecordBatch::try_from_iter([
        ("join", Arc::new(names) as ArrayRef),
        ("rows", counts(|it| it.rows)),
        ("method", Arc::new(methods)),
        ("pairs", counts(|it| it.pairs)),
        ("seconds", Arc::new(Float64Array::from_iter(seconds))),
        ("temp_bytes", counts(|it| it.temp_bytes)),
        ("summary", Arc::new(summaries)),
    ])?)
}

fn summary(figures: Option<&Estimate>) -> String {
    let Some(figures) = figures else {
        return "unknown: it reads the answer of another join".to_owned();
    };
    let time = Duration::try_from_secs_f64(figures.seconds.max(1.0)).unwrap_or(Duration::MAX);
    let space = format_bytes(figures.temp_bytes);
    format!("about {}, and {space} on disk", HumanDuration(time))
}
