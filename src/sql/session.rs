//! Adds the extension to a session, and builds those of the command and of Python.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::config::TableOptions;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::{SessionConfig, SessionContext};

use super::copy::CopyStatements;
use super::endings::Ending;
use super::files::RawFileFactory;
use super::function::{CallPlanner, table_functions};
use super::limit::fit_to_memory_limit;
use super::objects::EnvironmentStores;
use super::operator::Rule;
use super::paths::enable_paths;
use super::pool::memory_pool;
use super::rewrite::{NearestJoins, RewriteJoins};
use super::scalar::add_scalar_functions;
use super::settings::Settings;
use super::state::rebuild;
use super::stores::{StoreFactory, StoreOptions, StoreStatements};
use super::warnings::Warnings;
use crate::engine::OwnFolder;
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
        let extensions = &mut self.config().get_or_insert_default().options_mut().extensions;
        if extensions.get::<Settings>().is_none() {
            extensions.insert(Settings::default());
        }
        let defaults = self.config().as_ref().map(|config| TableOptions::default_from_session_config(config.options()));
        self.table_options().get_or_insert(defaults.unwrap_or_default()).extensions.insert(StoreOptions::default());
        let formats = self.file_formats().get_or_insert_default();
        formats.retain(|format| format.get_ext() != Ending::STORE);
        for ending in Ending::all() {
            formats.extend(formats.iter().all(|format| format.get_ext() != ending.0).then(|| Arc::new(ending) as _));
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
        self.physical_optimizers().get_or_insert_default().rules.insert(0, Arc::new(Rule::hide_sources()));
        self.relation_planners().get_or_insert_default().push(Arc::new(CallPlanner));
        self.with_table_factory(Ending::STORE.to_uppercase(), Arc::new(StoreFactory))
            .with_analyzer_rule(Arc::new(NearestJoins))
            .with_analyzer_rule(Arc::new(StoreStatements))
            .with_analyzer_rule(Arc::new(CopyStatements(warnings)))
            .with_optimizer_rule(Arc::new(RewriteJoins))
            .with_physical_optimizer_rule(Arc::new(Rule::finish_operators()))
    }
}

impl VectorJoinExt for SessionContext {
    fn with_vector_join(self) -> Self {
        rebuild(self, SessionStateBuilder::with_vector_join)
    }
}

/// Makes a session with the extension, paths, a memory limit, and the object stores of the environment.
#[derive(Default)]
pub struct SessionBuilder {
    /// The memory for all operators together.
    pub memory_limit: Option<usize>,
    /// The folder for temporary files.
    pub temp_dir: Option<PathBuf>,
    /// Whether the caller sets up `s3://` itself.
    pub leaves_s3: bool,
}

impl SessionBuilder {
    /// The memory pool and the temporary files, and the folder of those, which must be kept as long.
    pub fn runtime(&self) -> Result<(Arc<RuntimeEnv>, Option<OwnFolder>)> {
        // The disk is the only limit on temporary files. DataFusion's own is 100 GB.
        let mut runtime = RuntimeEnvBuilder::new().with_max_temp_directory_size(u64::MAX / 2);
        runtime.object_store_registry = Arc::new(EnvironmentStores::new(!self.leaves_s3));
        // Where no such folder can be made, work that needs no temporary file can still be done.
        let own =
            OwnFolder::create(&self.temp_dir.clone().unwrap_or_else(std::env::temp_dir), "vecjoin-temp-", None).ok();
        if let Some(folder) = own.as_ref().map(OwnFolder::path).or(self.temp_dir.as_deref()) {
            runtime = runtime.with_temp_file_path(folder);
        }
        runtime.memory_pool = self.memory_limit.map(memory_pool);
        Ok((runtime.build_arc()?, own))
    }

    /// Applies `settings` to `config`, and fits that to the limit.
    pub fn build(&self, config: SessionConfig, settings: &[(String, String)]) -> Result<SessionContext> {
        let mut config = config.with_information_schema(true).with_option_extension(Settings::default());
        // Rowids follow the ORDER BY of a CTE.
        config.options_mut().sql_parser.enable_subquery_sort_elimination = false;
        // Columns keep the types that their files give them.
        config.options_mut().execution.parquet.schema_force_view_types = false;
        settings.iter().try_for_each(|(key, value)| config.options_mut().set(key, value))?;
        if let Some(limit) = self.memory_limit {
            config = fit_to_memory_limit(config, limit);
        }
        let (runtime, folder) = self.runtime()?;
        config.set_extension(Arc::new(folder));
        Ok(enable_paths(SessionContext::new_with_config_rt(config, runtime).with_vector_join()))
    }
}
