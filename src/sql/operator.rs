//! The join as a logical table and as a physical operator.

mod exec;
mod filter;
mod input;
mod metrics;
mod pairs;
mod runner;
mod table;
mod temp;

pub use metrics::Progress;
pub use table::{PairTable, Sides};

use crate::orchestrate::Recall;
use crate::vector::Metric;

/// What counts as a match, and how many matches must be found.
#[derive(Clone, Copy, Debug)]
pub struct Query {
    /// The name that messages start with.
    pub function: &'static str,
    pub threshold: f64,
    pub recall: Recall,
    pub metric: Metric,
}
