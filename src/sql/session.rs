//! Adds the extension to a session.

use std::sync::Arc;

use datafusion::config::TableOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;

use super::copy::{CopyStatements, whole_writes};
use super::endings::Ending;
use super::files::RawFileFactory;
use super::function::{CallPlanner, table_functions};
use super::memory_tables::MemoryTableChanges;
use super::operator::Rule;
use super::rewrite::{NearestJoins, RewriteJoins};
use super::scalar::add_scalar_functions;
use super::settings::Settings;
use super::state::rebuild;
use super::stores::{StoreFactory, StoreOptions, StoreStatements};
use super::warnings::Warnings;
use crate::formats::FORMATS;

/// Adds the vector join's table functions, optimizer rules, store format and settings.
///
/// Sources are then registered tables and views. To allow paths as well, see
/// [`enable_paths`](crate::enable_paths).
pub trait VectorJoinExt: sealed::Sealed {
    /// Returns the session, or the builder, with the extension added. On a builder, call this after
    /// the calls that set the configuration and the default features.
    #[must_use]
    fn with_vector_join(self) -> Self;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for super::SessionStateBuilder {}
    impl Sealed for super::SessionContext {}
}

impl VectorJoinExt for SessionStateBuilder {
    fn with_vector_join(mut self) -> Self {
        let extensions = &mut self
            .config()
            .get_or_insert_default()
            .options_mut()
            .extensions;
        if extensions.get::<Settings>().is_none() {
            extensions.insert(Settings::default());
        }
        let defaults = self
            .config()
            .as_ref()
            .map(|config| TableOptions::default_from_session_config(config.options()));
        self.table_options()
            .get_or_insert(defaults.unwrap_or_default())
            .extensions
            .insert(StoreOptions::default());
        let formats = self.file_formats().get_or_insert_default();
        formats.retain(|format| format.get_ext() != Ending::STORE);
        for ending in Ending::all() {
            formats.extend(
                formats
                    .iter()
                    .all(|format| format.get_ext() != ending.0)
                    .then(|| Arc::new(ending) as _),
            );
        }
        let config = self.config().get_or_insert_default();
        let warnings = Warnings::of(config);
        config.set_extension(Arc::clone(&warnings));
        self.table_functions()
            .get_or_insert_default()
            .extend(table_functions().map(|function| (function.name().to_owned(), function)));
        add_scalar_functions(self.scalar_functions().get_or_insert_default());
        for format in FORMATS.iter().filter(|format| format.is_raw()) {
            self = self.with_table_factory(format.name().to_uppercase(), Arc::new(RawFileFactory));
        }
        self.physical_optimizers()
            .get_or_insert_default()
            .rules
            .insert(0, Arc::new(Rule::hide_sources()));
        self.relation_planners()
            .get_or_insert_default()
            .push(Arc::new(CallPlanner));
        self.with_table_factory(Ending::STORE.to_uppercase(), Arc::new(StoreFactory))
            .with_analyzer_rule(Arc::new(NearestJoins))
            .with_analyzer_rule(Arc::new(StoreStatements))
            .with_analyzer_rule(Arc::new(CopyStatements(warnings)))
            .with_optimizer_rule(Arc::new(RewriteJoins))
            .with_optimizer_rule(Arc::new(MemoryTableChanges))
            .with_physical_optimizer_rule(Arc::new(whole_writes()))
            .with_physical_optimizer_rule(Arc::new(Rule::finish_operators()))
    }
}

impl VectorJoinExt for SessionContext {
    fn with_vector_join(self) -> Self {
        rebuild(self, SessionStateBuilder::with_vector_join)
    }
}
