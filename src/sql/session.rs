//! Adds the extension to a session.

use std::sync::Arc;

use datafusion::config::TableOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;

use super::csv_lists::ListsAsText;
use super::distances::accept_text;
use super::files::RawKind;
use super::function::{DistinctCalls, NamedArguments, table_functions};
use super::operator::LendSpareMemory;
use super::paths::RawFileFactory;
use super::rewrite::RewriteJoins;
use super::settings::Settings;
use super::stores::{StoreFactory, StoreFormat, StoreOptions, StoreStatements};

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
        let extensions = &mut self.config().get_or_insert_default().options_mut().extensions;
        if extensions.get::<Settings>().is_none() {
            extensions.insert(Settings::default());
        }
        let defaults = self.config().as_ref().map(|config| TableOptions::default_from_session_config(config.options()));
        self.table_options().get_or_insert(defaults.unwrap_or_default()).extensions.insert(StoreOptions::default());
        let formats = self.file_formats().get_or_insert_default();
        formats.retain(|format| format.get_ext() != StoreFormat::NAME);
        formats.push(Arc::new(StoreFormat));
        self.table_functions()
            .get_or_insert_default()
            .extend(table_functions().map(|function| (function.name().to_owned(), function)));
        accept_text(self.scalar_functions().get_or_insert_default());
        for (name, _) in RawKind::ALL {
            self = self.with_table_factory(name.to_uppercase(), Arc::new(RawFileFactory));
        }
        self.relation_planners().get_or_insert_default().push(Arc::new(NamedArguments));
        self.with_table_factory(StoreFormat::NAME.to_uppercase(), Arc::new(StoreFactory))
            .with_analyzer_rule(Arc::new(DistinctCalls))
            .with_analyzer_rule(Arc::new(StoreStatements))
            .with_analyzer_rule(Arc::new(ListsAsText))
            .with_optimizer_rule(Arc::new(RewriteJoins))
            .with_physical_optimizer_rule(Arc::new(LendSpareMemory))
    }
}

impl VectorJoinExt for SessionContext {
    fn with_vector_join(self) -> Self {
        rebuild(self, SessionStateBuilder::with_vector_join)
    }
}

/// Changes a session's state in place, so that its clones and its catalogs' references stay valid.
pub(super) fn rebuild(
    session: SessionContext,
    change: impl FnOnce(SessionStateBuilder) -> SessionStateBuilder,
) -> SessionContext {
    let state = session.state_ref();
    let builder = SessionStateBuilder::new_from_existing(state.read().clone()).with_session_id(session.session_id());
    *state.write() = change(builder).build();
    session
}
