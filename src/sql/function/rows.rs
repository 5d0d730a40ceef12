//! `vector_dedup`, `vector_groups` and `vector_neighbor_count`.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::error::Result;

use super::arguments::Arguments;
use crate::sql::operator::{Fold, Preference, RowTable};
use crate::sql::source::SourceTable;

pub fn dedup(arguments: &Arguments) -> Result<Arc<dyn TableProvider>> {
    table(arguments, |source| {
        let parse = |text: &str| {
            Preference::parse(arguments.session, source.schema(), text).map_err(|error| {
                let cause = error.find_root().message().into_owned();
                arguments
                    .error(format!("prefer must be an ordering such as 'quality DESC, year', got '{text}': {cause}"))
            })
        };
        Ok(Fold::Dedup(arguments.text("prefer")?.map(parse).transpose()?))
    })
}

pub fn groups(arguments: &Arguments) -> Result<Arc<dyn TableProvider>> {
    table(arguments, |_| Ok(Fold::Groups))
}

pub fn neighbor_count(arguments: &Arguments) -> Result<Arc<dyn TableProvider>> {
    table(arguments, |_| Ok(Fold::NeighbourCount))
}

fn table(arguments: &Arguments, fold: impl Fn(&SourceTable) -> Result<Fold>) -> Result<Arc<dyn TableProvider>> {
    let (query, source) = (arguments.query()?, arguments.source("source", "vector_column")?);
    let fold = fold(&source)?;
    Ok(Arc::new(RowTable::new(query, source, fold)))
}
