//! Tells the user of work that has stayed on the client.

use crate::sql::operator::Execution;
use crate::sql::warnings::Warnings;

/// A cluster would not be much faster on fewer rows.
const MANY_ROWS: u64 = 50_000;

pub fn warn_of_staying(execution: &Execution, subject: &str, rows: u64, reason: &str) {
    if rows >= MANY_ROWS {
        let warning =
            format!("{subject}: this runs on the client and not on the cluster, because {reason}");
        Warnings::of(execution.context.session_config()).add(warning);
    }
}
