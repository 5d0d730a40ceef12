//! Carries errors between DataFusion and the layers below.

use datafusion::error::DataFusionError;

use crate::job::Error;

/// The error as DataFusion reports it, led by the name of the function or statement at work.
pub fn raise(operator: &str, error: Error) -> DataFusionError {
    match error {
        Error::External(error) => error.downcast().map_or_else(DataFusionError::External, |error| *error),
        Error::Resources(_) => DataFusionError::ResourcesExhausted(format!("{operator}: {error}")),
        Error::Internal(_) => DataFusionError::Internal(format!("{operator}: {error}")),
        _ => DataFusionError::Execution(format!("{operator}: {error}")),
    }
}

/// Wraps DataFusion's error so that [`raise`] gives it back unchanged.
pub fn lower(error: impl Into<DataFusionError>) -> Error {
    Error::External(Box::new(error.into()))
}

pub fn unreadable(path: &std::path::Path, cause: impl std::fmt::Display) -> DataFusionError {
    DataFusionError::Execution(format!("cannot read '{}': {cause}", path.display()))
}
