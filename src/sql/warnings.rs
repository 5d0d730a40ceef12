//! What a user should know of a statement that can go on.

use std::sync::Arc;

use datafusion::prelude::{SessionConfig, SessionContext};
use parking_lot::Mutex;

/// A session whose warnings nobody takes keeps only so many.
const MOST_KEPT: usize = 100;

/// Those of one session.
#[derive(Debug, Default)]
pub struct Warnings(Mutex<Vec<String>>);

impl Warnings {
    pub fn of(config: &SessionConfig) -> Arc<Self> {
        config.get_extension().unwrap_or_default()
    }

    pub fn add(&self, warning: String) {
        let warnings = &mut *self.0.lock();
        match warnings.len() {
            _ if warnings.contains(&warning) => {}
            ..MOST_KEPT => warnings.push(warning),
            MOST_KEPT => warnings.push("there are more warnings, which are left out".to_owned()),
            _ => {}
        }
    }
}

/// The warnings that the session's statements have given since the last call, such as that an empty file was passed over.
pub fn take_warnings(session: &SessionContext) -> Vec<String> {
    std::mem::take(&mut Warnings::of(session.state_ref().read().config()).0.lock())
}
