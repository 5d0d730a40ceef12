//! The progress bar on standard error.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion_vector_join::Progress;
use datafusion_vector_join::frontend::LOG;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use parking_lot::Mutex;

/// Quicker work shows no bar.
const DELAY: Duration = Duration::from_millis(300);
const STEPS: u64 = 1000;

/// DataFusion's planner, which remembers its latest plan. A `CREATE TABLE AS` shows its plan in no other way.
#[derive(Debug, Default)]
pub struct LatestPlan(Mutex<Option<Arc<dyn ExecutionPlan>>>);

impl LatestPlan {
    pub fn progress(&self) -> Progress {
        self.0
            .lock()
            .as_deref()
            .map(Progress::of)
            .unwrap_or_default()
    }

    /// A plan can hold memory, such as the table of a hash join.
    pub fn forget(&self) {
        self.0.lock().take();
    }
}

#[async_trait]
impl QueryPlanner for LatestPlan {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = DefaultPhysicalPlanner::default()
            .create_physical_plan(plan, session)
            .await?;
        *self.0.lock() = Some(Arc::clone(&plan));
        Ok(plan)
    }
}

/// Follows the latest plan until dropped. It draws only on a terminal.
pub struct ProgressLine {
    bar: ProgressBar,
    _updates: Option<SpawnedTask<()>>,
}

impl ProgressLine {
    pub fn start(plan: &Arc<LatestPlan>, quiet: bool) -> Self {
        // A bar would be drawn over the lines of the log.
        let bar = if quiet || log::log_enabled!(target: LOG, log::Level::Info) {
            ProgressBar::hidden()
        } else {
            ProgressBar::new(STEPS)
        };
        let style = |template| {
            ProgressStyle::with_template(template)
                .unwrap_or_else(|_| ProgressStyle::default_bar())
                .progress_chars("=> ")
        };
        bar.set_style(style(""));
        let plan = Arc::clone(plan);
        let drawn = bar.clone();
        let update = async move {
            tokio::time::sleep(DELAY).await;
            loop {
                let Progress {
                    phase, done, pairs, ..
                } = plan.progress();
                if let Some(phase) = phase {
                    drawn.set_style(style(if done.is_some() {
                        "{prefix:9} [{bar:30}] {percent:>3}%  {msg}  {elapsed}"
                    } else {
                        "{prefix:9} {spinner}  {msg}  {elapsed}"
                    }));
                    drawn.set_prefix(phase);
                    drawn.set_position((done.unwrap_or(0.0) * STEPS as f64) as u64);
                    drawn.set_message(if pairs > 0 || phase == "join" {
                        format!("{} pairs", HumanCount(pairs))
                    } else {
                        String::new()
                    });
                } else {
                    drawn.set_style(style("working   {spinner}  {elapsed}"));
                }
                drawn.tick();
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        Self {
            _updates: (!bar.is_hidden()).then(|| SpawnedTask::spawn(update)),
            bar,
        }
    }

    /// Takes the bar off the screen while `print` runs.
    pub fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        self.bar.suspend(print)
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
