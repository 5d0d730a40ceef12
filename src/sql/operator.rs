//! The join as a logical table and as a physical operator.

mod exec;
mod filter;
mod input;
mod metrics;
mod pairs;
mod preference;
mod reserve;
mod rows;
mod runner;
mod spare;
mod table;
mod temp;

pub use exec::{OperatorExec, Task};
pub use filter::{Condition, SideColumn};
pub use input::Input;
pub use metrics::Progress;
#[cfg(feature = "distributed")]
pub use pairs::PairTask;
pub use pairs::bucket_all;
pub use preference::Preference;
pub use rows::{Fold, RowTable};
pub use runner::Run;
pub use spare::LendSpareMemory;
pub use table::{PairTable, Sides};

use crate::execute::{Join, Side};
use crate::orchestrate::Recall;
use crate::vector::Metric;

pub const JOIN_EXEC: &str = "VectorSimilarityJoinExec";

/// What counts as a match, and how many matches must be found.
#[derive(Clone, Copy, Debug)]
pub struct Query {
    /// The name that messages start with.
    pub function: &'static str,
    pub threshold: f64,
    pub recall: Recall,
    pub metric: Metric,
}

impl Query {
    /// The join of one side with itself, or of two, without distances.
    pub fn join<'a>(&self, sides: &'a [Side<'a>]) -> Join<'a> {
        let (Self { threshold, recall, .. }, space) = (*self, sides[0].store.layout.space.with_metric(self.metric));
        Join { left: &sides[0], right: sides.get(1), space, threshold, recall, distances: false }
    }

    /// The `key=value` items of `EXPLAIN`.
    pub fn details(&self, inputs: &[Input]) -> Vec<String> {
        let names = if inputs.len() == 1 { &["source"][..] } else { &["left", "right"] };
        let source = |(key, input): (&&str, &Input)| {
            format!("{key}={}{}", input.name, if input.store().is_some() { " (store)" } else { "" })
        };
        let query = [
            format!("metric={}", self.metric),
            format!("threshold={}", self.threshold),
            format!("recall={}", self.recall.get()),
        ];
        names.iter().zip(inputs).map(source).chain(query).collect()
    }
}
