//! What all ways to join have in common.

use std::fmt::Display;

use super::Join;
use super::pairs::Collectors;
use crate::engine::job::{Figure, Job, Path, Recalls, Result};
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

/// What planning has found out about each way that it has looked at, in that order.
#[derive(Default)]
pub(super) struct Reasons(pub Vec<String>);

impl Reasons {
    pub fn cost(&mut self, way: &str, cost: Nanos) {
        self.0.push(format!("{way} {cost}"));
    }

    pub fn ruled_out(&mut self, way: &str, why: impl Display) {
        self.0.push(format!("no {way}: {why}"));
    }
}
