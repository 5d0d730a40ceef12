//! The engine's errors as Python's exceptions.

use datafusion_vector_join::datafusion::error::DataFusionError;
use datafusion_vector_join::datafusion::object_store;
use datafusion_vector_join::frontend::{with_reader_hint, without_secrets};
use pyo3::PyErr;
use pyo3::exceptions::{PyFileNotFoundError, PyRuntimeError, PyValueError};

pub fn to_python(error: DataFusionError) -> PyErr {
    let error = with_reader_hint(error);
    let message = without_secrets(&error.find_root().message());
    match error.find_root() {
        DataFusionError::IoError(cause) => std::io::Error::new(cause.kind(), message).into(),
        DataFusionError::ObjectStore(cause)
            if matches!(**cause, object_store::Error::NotFound { .. }) =>
        {
            PyFileNotFoundError::new_err(message)
        }
        DataFusionError::Internal(_) => PyRuntimeError::new_err(message),
        _ => PyValueError::new_err(message),
    }
}
