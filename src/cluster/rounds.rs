//! Has tasks done until each has succeeded once.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use serde::de::DeserializeOwned;

use super::client::{Cluster, Outcome};
use super::codec::Request;
use super::message::{LONGEST_MESSAGE, Reply};
use super::part::SharedSource;
use super::places::Need;
use super::spool::Spool;
use super::work::Work;
use crate::engine::parts::{SharedInput, WriteStep, cut_by_weight, decode, encode, gather};
use crate::engine::{Division, Error, LOG, Result, Source};
use crate::sql::error::from_datafusion;
use crate::sql::operator::Execution;
use crate::sql::settings::Settings;

/// The jobs in a row that may bring nothing, and the wait before the first of them is repeated.
const TRIES: u32 = 4;
const FIRST_WAIT: Duration = Duration::from_millis(100);
/// Costs are only predicted, so an executor that is done early should find more of a join to do.
const SHARES_PER_EXECUTOR: usize = 4;
/// All tasks of a job reach the scheduler in one message. A round of more bytes than this is cut into several jobs.
const JOB_BYTES: usize = LONGEST_MESSAGE as usize / 4;

type Each<'a> = &'a mut dyn FnMut(RecordBatch) -> Result<()>;

/// A cluster at work for one operator.
pub struct Rounds<'a> {
    cluster: &'a Cluster,
    pub execution: &'a Execution,
    executors: usize,
}

impl<'a> Rounds<'a> {
    pub fn begin(cluster: &'a Cluster, execution: &'a Execution) -> Result<Self> {
        let mut executors = None;
        until_done(execution, || {
            let count = &mut |message: &[u8]| decode(message).map(|count| executors = Some(count));
            cluster
                .submit(execution, Request::Census, count)
                .map(|outcome| (outcome, false))
        })?;
        Ok(Self {
            cluster,
            execution,
            executors: execution.job.tuning.executors.or(executors).unwrap_or(1),
        })
    }

    fn tasks(&self, per_executor: usize) -> usize {
        match Settings::of(self.execution.context.session_config().options()).cluster_tasks {
            0 if self.executors <= 1 => 1,
            0 => self.executors * per_executor,
            count => count.into(),
        }
    }

    /// The tasks of a round whose parts are even.
    pub fn count(&self) -> usize {
        self.tasks(1)
    }

    pub fn shares(&self) -> usize {
        self.tasks(SHARES_PER_EXECUTOR)
    }

    /// Why the executors cannot reach all `needs`, if they cannot. Each that is idle is asked.
    pub fn unreachable(&self, needs: &[Need]) -> Result<Option<String>> {
        let mut faults: Vec<String> =
            self.ask((0..self.executors).map(|_| Work::Reach(needs.to_vec())))?;
        Ok(faults
            .pop()
            .map(|fault| format!("not every executor can reach its files: {fault}")))
    }

    /// Runs `work` with `source`, whose rows are those of `files`, as the engine takes it.
    pub fn with_input<T>(
        &self,
        source: &Source,
        files: &SharedSource,
        work: impl FnOnce(&SharedInput) -> Result<T>,
    ) -> Result<T> {
        let parts = |vectors_only| files.parts(self.count(), vectors_only);
        let counting = parts(true)
            .enumerate()
            .filter(|_| files.is_filtered)
            .map(|(at, part)| Work::Count(at, part));
        let counts: BTreeMap<usize, usize> = self.ask(counting)?.into_iter().collect();
        let tasks = |step: WriteStep| {
            if !step.reads_source() {
                return vec![Work::Write(step, None)];
            }
            let mut parts = Vec::from_iter(parts(step.reads_only_vectors()));
            let mut first = 0;
            for (part, count) in parts.iter_mut().zip(counts.values()) {
                (part.first, first) = (first, first + count);
            }
            parts
                .into_iter()
                .map(|part| Work::Write(step.clone(), Some(part)))
                .collect()
        };
        let perform = |steps: Vec<WriteStep>, each: Each| {
            self.run(
                steps
                    .into_iter()
                    .flat_map(tasks)
                    .map(|work| (1.0, work))
                    .collect(),
                each,
            )
        };
        work(&SharedInput {
            source,
            rows: if files.is_filtered {
                counts.values().sum()
            } else {
                files.rows
            },
            perform: &perform,
        })
    }

    fn ask<T: DeserializeOwned>(&self, work: impl Iterator<Item = Work>) -> Result<Vec<T>> {
        gather(|each| self.run(work.map(|work| (1.0, work)).collect(), each))
    }

    /// Runs each work, which comes with its predicted cost, as a task. `each` gets the output of one attempt at each.
    pub fn run(&self, work: Vec<(f64, Work)>, each: Each) -> Result<()> {
        if work.is_empty() {
            return Ok(());
        }
        let (costs, work): (Vec<f64>, Vec<Work>) = work.into_iter().unzip();
        let encoded = work
            .into_iter()
            .enumerate()
            .map(|task| Ok((task.0, encode(&task)?)));
        let tasks = encoded.collect::<Result<Vec<(usize, Vec<u8>)>>>()?;
        let jobs = cut_by_weight(tasks.iter().map(|(_, bytes)| bytes.len()), JOB_BYTES);
        let mut tasks = tasks.into_iter();
        let mut seconds = Vec::new();
        let started = Instant::now();
        for job in jobs {
            seconds.extend(self.run_job(tasks.by_ref().take(job.len()).collect(), each)?);
        }
        self.execution.job.log(format_args!(
            "a round of {} tasks took {:.3} s, and its tasks {:.3} s together",
            costs.len(),
            started.elapsed().as_secs_f64(),
            seconds.iter().sum::<f64>()
        ));
        let balance = |all: &[f64]| {
            all.iter().sum::<f64>() / all.len() as f64 / all.iter().copied().fold(0.0, f64::max)
        };
        let division = Division {
            tasks: costs.len(),
            predicted_balance: balance(&costs),
            measured_balance: balance(&seconds),
        };
        *self.execution.job.stats.division.lock() = Some(division);
        Ok(())
    }

    /// Submits the `waiting` tasks, by their numbers, until each has succeeded. Returns the seconds that each took.
    fn run_job(&self, mut waiting: BTreeMap<usize, Vec<u8>>, each: Each) -> Result<Vec<f64>> {
        let execution = self.execution;
        let mut seconds = Vec::new();
        until_done(execution, || {
            let before = waiting.len();
            let request = Request::Tasks(waiting.values().cloned().collect());
            let mut spools = HashMap::new();
            let mut fault = None;
            let outcome = self.cluster.submit(execution, request, &mut |message| {
                let (task, reply, rows) = Reply::read(message).map_err(from_datafusion)?;
                let mut spool = spools
                    .remove(&task)
                    .unwrap_or_else(|| Spool::new(&execution.context));
                match reply {
                    Reply::Rows => spool.push(rows).map(|()| _ = spools.insert(task, spool))?,
                    Reply::Done(report)
                        if report.batches == spool.batches() && waiting.remove(&task).is_some() =>
                    {
                        execution.job.stats.add(&report.summary);
                        log::debug!(target: LOG, "task {task} took {:.4} s", report.seconds);
                        seconds.push(report.seconds);
                        spool.replay(each)?;
                    }
                    Reply::Done(_) => {}
                    Reply::Failed(cause) => fault = Some(cause),
                }
                Ok(())
            })?;
            let lost =
                || "the cluster keeps losing the output of a task. Run the query again".to_owned();
            let outcome = match outcome {
                _ if waiting.is_empty() => Outcome::Finished,
                Outcome::Finished => Outcome::Broken(fault.unwrap_or_else(lost)),
                broken => broken,
            };
            Ok((outcome, waiting.len() < before))
        })?;
        Ok(seconds)
    }
}

/// Repeats a job, which says whether it has brought anything, until it is finished.
fn until_done(
    execution: &Execution,
    mut job: impl FnMut() -> Result<(Outcome, bool)>,
) -> Result<()> {
    let mut tries = 0;
    loop {
        let (Outcome::Broken(message), has_progressed) = job()? else {
            return Ok(());
        };
        tries = if has_progressed { 1 } else { tries + 1 };
        if tries == TRIES {
            return Err(Error::Input(message));
        }
        std::thread::sleep(FIRST_WAIT * 3_u32.pow(tries - 1));
        execution.job.check()?;
    }
}
