//! Builds the sessions of the command and of Python.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::prelude::{SessionConfig, SessionContext};

use super::limit::fit_to_memory_limit;
use super::objects::Buckets;
use super::paths::enable_paths;
use super::pool::memory_pool;
use super::session::VectorJoinExt;
use super::settings::Settings;
use crate::engine::OwnFolder;

/// Makes a session with the extension, paths, a memory limit, and the object stores of the environment.
#[derive(Default)]
pub struct SessionBuilder {
    /// The memory for all operators together.
    pub memory_limit: Option<usize>,
    /// The folder for temporary files.
    pub temp_dir: Option<PathBuf>,
}

impl SessionBuilder {
    /// The memory pool and the temporary files, and the folder of those, which must be kept as long.
    pub fn runtime(&self) -> Result<(Arc<RuntimeEnv>, Option<OwnFolder>)> {
        self.runtime_with(Arc::default())
    }

    fn runtime_with(&self, buckets: Arc<Buckets>) -> Result<(Arc<RuntimeEnv>, Option<OwnFolder>)> {
        // The disk is the only limit on temporary files. DataFusion's own is 100 GB.
        let mut runtime = RuntimeEnvBuilder::new().with_max_temp_directory_size(u64::MAX / 2);
        runtime.object_store_registry = buckets;
        // Where no such folder can be made, work that needs no temporary file can still be done.
        let own = OwnFolder::create(
            &self.temp_dir.clone().unwrap_or_else(std::env::temp_dir),
            "vecjoin-temp-",
            None,
        )
        .ok();
        if let Some(folder) = own
            .as_ref()
            .map(OwnFolder::path)
            .or(self.temp_dir.as_deref())
        {
            runtime = runtime.with_temp_file_path(folder);
        }
        runtime.memory_pool = self.memory_limit.map(memory_pool);
        Ok((runtime.build_arc()?, own))
    }

    /// Applies `settings` to `config`, and fits that to the limit.
    pub fn build(
        &self,
        config: SessionConfig,
        settings: &[(String, String)],
    ) -> Result<SessionContext> {
        let mut config = config
            .with_information_schema(true)
            .with_option_extension(Settings::default());
        // Rowids follow the ORDER BY of a CTE.
        config
            .options_mut()
            .sql_parser
            .enable_subquery_sort_elimination = false;
        // Columns keep the types that their files give them.
        config
            .options_mut()
            .execution
            .parquet
            .schema_force_view_types = false;
        settings
            .iter()
            .try_for_each(|(key, value)| config.options_mut().set(key, value))?;
        if let Some(limit) = self.memory_limit {
            config = fit_to_memory_limit(config, limit);
        }
        let buckets = Arc::default();
        let (runtime, folder) = self.runtime_with(Arc::clone(&buckets))?;
        config.set_extension(buckets);
        config.set_extension(Arc::new(folder));
        Ok(enable_paths(
            SessionContext::new_with_config_rt(config, runtime).with_vector_join(),
        ))
    }
}
