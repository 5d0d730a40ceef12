//! What all ways to join have in common.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use super::Join;
use super::pairs::Collectors;
use crate::engine::job::{Figure, Job, Path, PlanNote, Recalls, Result};
use crate::engine::orchestrate::Nanos;

/// A way to join, with the settings that a survey has chosen. With those, any rows of the two sides can be joined.
///
/// It is a plain value, so it can be shown and sent to an executor.
pub(super) trait Method: Display {
    /// What planning has loaded or found already, and the sweep can use again. An executor starts with the default.
    type Prepared: Default;

    fn path(&self) -> Path;

    /// The setting that is also a metric of the operator, if there is one.
    fn figure(&self) -> Option<Figure> {
        None
    }

    /// Finds the pairs on all threads. Each side has rows.
    fn sweep(
        self,
        job: &Job,
        join: &Join,
        prepared: Self::Prepared,
        collectors: Collectors,
    ) -> Result<()>;
}

/// A method with its settings, as its survey offers it.
pub(super) struct Offer<M: Method> {
    pub method: M,
    pub recalls: Recalls,
    pub prepared: M::Prepared,
}

impl<M: Method> Offer<M> {
    /// Logs that it is chosen, and keeps that for `EXPLAIN ANALYZE`.
    pub fn note(&self, job: &Job, join: &Join, reasons: &Reasons) {
        let Self {
            method, recalls, ..
        } = self;
        let text = fmt::from_fn(|f| {
            write!(f, "{method}")?;
            let mut reasons = reasons.0.iter();
            reasons.try_for_each(|reason| write!(f, "; {reason}"))
        })
        .to_string();
        let rows = join.rows();
        job.log(format_args!(
            "plan for {rows} rows: {text}; expected recall {:.4} of pairs and {:.4} of rows",
            recalls.of_pairs, recalls.of_rows
        ));
        job.stats.note_plan(PlanNote {
            path: method.path(),
            text,
            recalls: *recalls,
            rows,
            figure: method.figure(),
        });
    }
}

/// What planning has found out about each way that it has looked at, in that order.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Reasons(pub Vec<String>);

impl Reasons {
    pub fn cost(&mut self, way: &str, cost: Nanos) {
        self.0.push(format!("{way} {cost}"));
    }

    pub fn ruled_out(&mut self, way: &str, why: impl Display) {
        self.0.push(format!("no {way}: {why}"));
    }
}
