//! The rooms that need no DataFusion, built from the main crate's own files.

#[path = "../../src"]
#[allow(missing_docs)]
mod rooms {
    pub mod engine;
    pub mod formats;
}

pub use rooms::{engine, formats};

#[cfg(test)]
mod tests;
