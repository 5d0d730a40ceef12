//! Vectors: from an Arrow column to a checked matrix, their metrics, their int8 codes and their sketches.

mod bits;
mod buffer;
mod coded_rows;
mod codes;
mod column;
mod lists;
mod matrix;
mod metric;
mod quick_test;
mod reduce;
mod rotation;
mod signs;
mod sketch;
mod space;
mod text;

pub use bits::{Packed, holds_bits, is_bytes};
pub use buffer::BufferBuilder;
pub use coded_rows::CodedRows;
pub use codes::{Codes, Encoder};
pub use column::{
    Likelihood, MAX_DIMENSIONS, VectorReader, can_measure, is_restorable, likelihood, restore,
};
pub use lists::{element_field, element_type, lists};
pub(crate) use matrix::with_scalar;
pub use matrix::{Element, Matrix, Row, Scalar};
pub use metric::Metric;
pub use quick_test::QuickTest;
pub use reduce::{least_keys, squared_distance, sum_pairs};
pub use rotation::{Rotation, distortion, head_width, rotated_width};
pub use signs::{Record, Signer};
pub use sketch::{SPREAD, Sketches, Tables, push_sketch, sketch_bytes};
pub use space::{Points, Space, Threshold};
pub use text::{
    VectorLists, is_missing, is_text, listed, looks_like_bare_vector, looks_like_vector,
    number_in_text, parse_vectors, shortened,
};
