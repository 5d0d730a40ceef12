//! The space, the cells and the column types of a store.

use std::sync::Arc;

use arrow::datatypes::DataType;

use crate::engine::vector::{Points, Space};

/// What all segments of a store share.
#[derive(Debug)]
pub struct Layout {
    pub space: Space,
    pub centres: Points,
    /// The [`stored_type`](super::stored_type) of each attribute column. One more follows for the rows of [`NO_CELL`](super::NO_CELL):
    /// that of the vector column as it came.
    pub types: Vec<DataType>,
}

impl Layout {
    pub fn with_centres(&self, centres: Points) -> Arc<Self> {
        Arc::new(Self {
            space: self.space,
            centres,
            types: self.types.clone(),
        })
    }

    pub fn attribute_count(&self) -> usize {
        self.types.len() - 1
    }
}
