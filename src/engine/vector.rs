//! Vectors: from an Arrow column to a checked matrix, their metrics, and their int8 codes.

mod buffer;
mod codes;
mod column;
mod matrix;
mod metric;
mod reduce;
mod space;
mod text;

pub use buffer::BufferBuilder;
pub use codes::{Codes, Encoder};
pub use column::{Likelihood, MAX_DIMENSIONS, VectorReader, element_type, is_restorable, likelihood, restore};
pub(crate) use matrix::with_scalar;
pub use matrix::{Element, Matrix, Row, Scalar};
pub use metric::Metric;
pub use reduce::squared_distance;
pub use space::{Points, Space, Threshold};
pub use text::{is_text, looks_like_vector, parse_vectors, shortened};
