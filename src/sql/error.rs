//! Carries errors between DataFusion and the rooms below.

use datafusion::error::DataFusionError;

use super::compat::with_reader_hint;
use crate::engine::Error;
use crate::formats::FileError;

/// The error as DataFusion reports it, led by the name of the function or statement at work.
pub fn to_datafusion(subject: &str, error: Error) -> DataFusionError {
    match error {
        Error::External(error) => error
            .downcast()
            .map_or_else(DataFusionError::External, |error| with_reader_hint(*error)),
        Error::Resources(_) => DataFusionError::ResourcesExhausted(format!("{subject}: {error}")),
        Error::Internal(_) => DataFusionError::Internal(format!("{subject}: {error}")),
        _ => DataFusionError::Execution(format!("{subject}: {error}")),
    }
}

/// Wraps DataFusion's error so that [`to_datafusion`] gives it back unchanged.
pub fn from_datafusion(error: impl Into<DataFusionError>) -> Error {
    Error::External(Box::new(error.into()))
}

pub fn unreadable(error: FileError) -> DataFusionError {
    DataFusionError::Execution(error.to_string())
}
