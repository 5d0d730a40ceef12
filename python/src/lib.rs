//! The native half of the Python package: a session, and queries whose rows cross as Arrow streams.

mod engine;
mod error;
mod query;
mod source;
mod waiter;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::engine::Engine;
    #[pymodule_export]
    use crate::query::{Batch, Cursor, Query};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
