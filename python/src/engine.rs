//! A DataFusion session with the extension added.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion_vector_join::{
    VectorJoinExt, datafusion, enable_paths, fit_to_memory_limit, memory_pool, parse_memory_limit,
};

use datafusion::catalog::{CatalogProviderList, TableProvider};
use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use pyo3::prelude::*;

use crate::error::raise;
use crate::query::Query;
use crate::source;
use crate::waiter::Waiter;

#[pyclass(frozen)]
#[derive(Clone)]
pub struct Engine {
    pub session: SessionContext,
    pub waiter: Arc<Waiter>,
    /// The catalogs without the paths.
    registered: Arc<dyn CatalogProviderList>,
}

impl Engine {
    async fn sql(&self, sql: &str) -> Result<DataFrame> {
        use DdlStatement::{CreateMemoryTable, CreateView, DropTable, DropView};
        let plan = self.session.state().create_logical_plan(sql).await?;
        let LogicalPlan::Ddl(CreateMemoryTable(_) | CreateView(_) | DropTable(_) | DropView(_)) = plan else {
            return self.session.execute_logical_plan(plan).await;
        };
        // To these statements, a folder that has the table's name is not that table.
        let session = SessionContext::new_with_state(self.session.state());
        session.register_catalog_list(Arc::clone(&self.registered));
        session.execute_logical_plan(plan).await
    }

    fn replace(&self, name: &str, table: Arc<dyn TableProvider>) -> PyResult<()> {
        self.deregister(name)?;
        self.session.register_table(name, table).map(drop).map_err(raise)
    }
}

#[pymethods]
impl Engine {
    #[new]
    fn new(memory_limit: Option<&str>, temp_dir: Option<PathBuf>, settings: Vec<(String, String)>) -> PyResult<Self> {
        // Much of PyArrow cannot work on string views.
        let config = SessionConfig::new()
            .with_information_schema(true)
            .set_bool("datafusion.execution.parquet.schema_force_view_types", false)
            .set_bool("datafusion.sql_parser.map_string_types_to_utf8view", false);
        // Our settings exist only in a configuration that has the extension.
        let mut config =
            SessionStateBuilder::new().with_config(config).with_vector_join().config().take().unwrap_or_default();
        settings.iter().try_for_each(|(key, value)| config.options_mut().set(key, value)).map_err(raise)?;
        // The disk is the only limit on temporary files. DataFusion's own is 100 GB.
        let mut runtime = RuntimeEnvBuilder::new().with_max_temp_directory_size(u64::MAX / 2);
        if let Some(folder) = temp_dir {
            runtime = runtime.with_temp_file_path(folder);
        }
        if let Some(limit) = memory_limit.map(parse_memory_limit).transpose().map_err(raise)? {
            (config, runtime) = (fit_to_memory_limit(config, limit), runtime.with_memory_pool(memory_pool(limit)));
        }
        let session = SessionContext::new_with_config_rt(config, runtime.build_arc().map_err(raise)?);
        let session = session.with_vector_join();
        let registered = Arc::clone(session.state().catalog_list());
        Ok(Self { session: enable_paths(session), waiter: Arc::new(Waiter::new()?), registered })
    }

    fn register_rows(&self, py: Python, name: &str, open: Py<PyAny>) -> PyResult<()> {
        self.replace(name, Arc::new(source::table(py, open)?))
    }

    fn register_path(&self, py: Python, name: &str, path: String) -> PyResult<()> {
        let session = self.session.clone();
        self.replace(
            name,
            self.waiter.wait(py, async move { session.table_provider(TableReference::bare(path)).await }, || Ok(()))?,
        )
    }

    fn deregister(&self, name: &str) -> PyResult<()> {
        self.session.deregister_table(name).map(drop).map_err(raise)
    }

    /// Plans one statement. DataFusion runs one that only changes the catalog or a setting right away.
    fn plan(&self, py: Python, sql: String) -> PyResult<Query> {
        let engine = self.clone();
        self.waiter.wait(py, async move { Query::new(engine.sql(&sql).await?, engine).await }, || Ok(()))
    }
}
