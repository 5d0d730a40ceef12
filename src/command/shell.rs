//! The session, and the running of one statement in it.

use std::fmt;
use std::io::{ErrorKind, IsTerminal};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use datafusion::common::exec_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::object_store::ObjectStore;
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion_cli::cli_context::CliSessionContext;
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::functions::ParquetMetadataFunc;
use datafusion_cli::object_storage::is_stdin_location;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use parking_lot::Mutex;

use super::estimate::Estimator;
use super::flags::Flags;
use super::progress::{LatestPlan, ProgressLine};
use super::signals::interrupt;
use super::{output, script};
use crate::sql::builder::SessionBuilder;
use crate::sql::objects::without_secrets;
use crate::sql::operator::Progress;
use crate::sql::statement::{guarded, run_plan};
use crate::sql::syntax::{parse_statement, plan_statement};
use crate::sql::warnings::take_warnings;

/// How long a statement that has ended gets to remove its files.
const CLEAN_UP: Duration = Duration::from_secs(30);

/// Why a statement did not finish.
pub enum Stop {
    Failed(DataFusionError),
    /// By a signal. The number is the exit status that it calls for.
    Interrupted(u8),
    /// Whoever read the results, such as `head`, has seen enough.
    OutputClosed,
}

impl From<DataFusionError> for Stop {
    fn from(error: DataFusionError) -> Self {
        match &error {
            DataFusionError::IoError(cause) if cause.kind() == ErrorKind::BrokenPipe => {
                Self::OutputClosed
            }
            _ => Self::Failed(error),
        }
    }
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Failed(error) => f.write_str(&without_secrets(&error.strip_backtrace())),
            Self::Interrupted(_) => f.write_str("Interrupted."),
            Self::OutputClosed => f.write_str("Standard output is closed."),
        }
    }
}

pub struct Shell {
    pub session: SessionContext,
    pub print: PrintOptions,
    /// It is there if statements are estimated, and not run.
    estimator: Option<Estimator>,
    latest: Arc<LatestPlan>,
    /// Those of the present statement. Planning and running it may give the same one.
    printed_warnings: Mutex<Vec<String>>,
}

impl Shell {
    pub fn new(flags: &Flags, interactive: bool) -> Result<Self> {
        let mut config = SessionConfig::from_env()?;
        if let Some(threads) = flags.threads {
            config = config.with_target_partitions(threads.get());
        }
        let session = session_builder(flags)?.build(config, &[])?;
        let latest = Arc::<LatestPlan>::default();
        let state = SessionStateBuilder::new_from_existing(session.state())
            .with_query_planner(Arc::clone(&latest) as _);
        *session.state_ref().write() = state.build();
        session.register_udtf("parquet_metadata", Arc::new(ParquetMetadataFunc {}));

        let terminal = std::io::stdout().is_terminal();
        let format = if flags.format == PrintFormat::Automatic && terminal {
            PrintFormat::Table
        } else {
            flags.format
        };
        let maxrows = flags.maxrows.unwrap_or(if terminal {
            MaxRows::Limited(40)
        } else {
            MaxRows::Unlimited
        });
        let print = PrintOptions {
            format,
            quiet: flags.quiet,
            maxrows,
            color: interactive,
            instrumented_registry: Arc::default(),
        };
        Ok(Self {
            session,
            print,
            estimator: flags.estimate.then(Estimator::default),
            latest,
            printed_warnings: Mutex::default(),
        })
    }

    /// Runs statements until one fails.
    pub async fn run_script(&mut self, text: &str) -> Result<(), Stop> {
        for statement in script::statements(text) {
            self.until_interrupted(guarded(&statement, self.run_statement(&statement)))
                .await?;
        }
        Ok(())
    }

    /// Does `work`, waits until it has cleaned up, and prints its warnings.
    pub async fn until_interrupted<T>(
        &self,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T, Stop> {
        let outcome = tokio::select! {
            biased;
            status = interrupt() => Err(Stop::Interrupted(status)),
            outcome = work => outcome.map_err(Stop::from),
        };
        // A join that was cut short removes its files on a thread of its own, and then gives back its memory.
        self.latest.forget();
        let pool = Arc::clone(&self.session.runtime_env().memory_pool);
        let ended = Instant::now();
        while pool.reserved() > 0 && ended.elapsed() < CLEAN_UP {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        self.print_warnings();
        self.printed_warnings.lock().clear();
        outcome
    }

    pub fn progress_line(&self) -> ProgressLine {
        ProgressLine::start(&self.latest, self.print.quiet)
    }

    async fn run_statement(&self, sql: &str) -> Result<()> {
        let state = self.session.state();
        let statement = parse_statement(&state, sql)?;
        let reads_standard_input = match &statement {
            Statement::CreateExternalTable(table) => table
                .locations
                .iter()
                .any(|location| is_stdin_location(location)),
            _ => false,
        };
        if !reads_standard_input {
            let plan = plan_statement(&state, statement).await;
            let plan = plan.map_err(|error| match &self.estimator {
                Some(estimator) => estimator.explain(error),
                None => error,
            })?;
            return self.execute(plan).await;
        }
        // Only DataFusion's shell can make a table of standard input. It calls `execute_logical_plan` below,
        // and is left nothing to print.
        let silent = PrintOptions {
            format: PrintFormat::Csv,
            quiet: true,
            ..self.print.clone()
        };
        exec_from_commands(self, vec![sql.to_owned()], &silent).await
    }

    fn print_warnings(&self) {
        let mut printed = self.printed_warnings.lock();
        for warning in take_warnings(&self.session) {
            if !printed.contains(&warning) {
                eprintln!("Warning: {warning}.");
                printed.push(warning);
            }
        }
    }

    async fn execute(&self, mut plan: LogicalPlan) -> Result<()> {
        let started = Instant::now();
        if let Some(estimator) = &self.estimator {
            plan = estimator.in_place_of(&self.session, plan).await?;
        }
        let is_plan = matches!(plan, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_));
        let explains = is_plan || matches!(plan, LogicalPlan::DescribeTable(_));
        let print = PrintOptions {
            maxrows: if explains {
                MaxRows::Unlimited
            } else {
                self.print.maxrows
            },
            ..self.print.clone()
        };
        let line = self.progress_line();
        self.latest.forget();
        // CREATE TABLE AS runs its query here.
        let frame = run_plan(&self.session, plan).await?;
        let skipped = self.latest.progress().skipped_rows;
        let context = self.session.task_ctx();
        let plan = frame.create_physical_plan().await?;
        line.suspend(|| self.print_warnings());
        let rows = execute_stream(Arc::clone(&plan), Arc::clone(&context))?;
        let rows = output::print(rows, &print, is_plan, &context, &line).await?;
        drop(line);

        match skipped + Progress::of(plan.as_ref()).skipped_rows {
            0 => {}
            skipped => eprintln!(
                "Warning: {skipped} {} no distance and matched nothing (a NULL or empty vector, a NULL, NaN or infinite value, or a zero vector under cosine).",
                if skipped == 1 { "row has" } else { "rows have" }
            ),
        }
        if !print.quiet && !plan.schema().fields().is_empty() {
            let cut = match print.maxrows {
                MaxRows::Limited(shown) if shown < rows && print.format == PrintFormat::Table => {
                    format!(", the first {shown} shown (see --maxrows)")
                }
                _ => String::new(),
            };
            eprintln!(
                "{rows} {}{cut}, {:.3} s\n",
                if rows == 1 { "row" } else { "rows" },
                started.elapsed().as_secs_f64()
            );
        }
        Ok(())
    }
}

/// With the memory limit and the temporary folder that the flags ask for.
pub fn session_builder(flags: &Flags) -> Result<SessionBuilder> {
    if let Some(folder) = &flags.temp_dir {
        let usable = std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
        usable.map_err(|error| {
            exec_datafusion_err!("cannot use '{}' for --temp-dir: {error}", folder.display())
        })?;
    }
    Ok(SessionBuilder {
        memory_limit: flags.memory_limit,
        temp_dir: flags.temp_dir.clone(),
    })
}

#[async_trait]
impl CliSessionContext for Shell {
    fn task_ctx(&self) -> Arc<TaskContext> {
        self.session.task_ctx()
    }

    fn session_state(&self) -> SessionState {
        self.session.state()
    }

    fn register_object_store(
        &self,
        url: &url::Url,
        store: Arc<dyn ObjectStore>,
    ) -> Option<Arc<dyn ObjectStore>> {
        self.session.register_object_store(url, store)
    }

    fn register_table_options_extension_from_scheme(&self, scheme: &str) {
        self.session
            .register_table_options_extension_from_scheme(scheme);
    }

    async fn execute_logical_plan(&self, plan: LogicalPlan) -> Result<DataFrame> {
        self.execute(plan).await?;
        self.session.read_batches([])
    }
}
