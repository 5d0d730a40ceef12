//! The physical operator that runs the engine: its inputs, memory, threads and metrics.

mod again;
mod condition;
mod exec;
mod execution;
mod fitted;
mod input;
mod machine;
mod metrics;
mod reserve;
mod rules;
mod runner;
mod temp;

pub use condition::{Condition, PlannedCondition, row_test};
pub use exec::{OperatorExec, Task};
pub use execution::Execution;
pub use fitted::FittedExec;
pub use input::PlannedSource;
pub use machine::cgroup_limit;
pub use metrics::Progress;
pub use rules::Rule;
