//! `vector_self_join` and `vector_join`.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::error::Result;

use super::Arguments;
use crate::sql::operator::{PairTable, Sides};

pub fn self_join(arguments: &Arguments) -> Result<Arc<dyn TableProvider>> {
    let (query, both_orders) = (arguments.query()?, arguments.flag("both_orders")?.unwrap_or(false));
    let source = arguments.source("source", "vector_column")?;
    Ok(Arc::new(PairTable::new(query, Sides::One { source, both_orders })))
}

pub fn cross_join(arguments: &Arguments) -> Result<Arc<dyn TableProvider>> {
    let query = arguments.query()?;
    let sources = [arguments.source("left", "left_vector_column")?, arguments.source("right", "right_vector_column")?];
    Ok(Arc::new(PairTable::new(query, Sides::Two(sources))))
}
