//! A join or a per-row function on a cluster. Its files are first bucketed into a temporary store.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::datasource::memory::MemorySourceConfig;

use super::answer::Answer;
use super::client::Cluster;
use super::part::SharedSource;
use super::places::{Need, scratch_in};
use super::rounds::Rounds;
use super::stay::warn_of_staying;
use super::work::Work;
use crate::engine::columns::batch_of;
use crate::engine::parts::{Emits, Place, Scratch, StoreAddress, Workers};
use crate::engine::{Error, PlannedJoin, Result, Sink, Source, Table};
use crate::sql::error::from_datafusion;
use crate::sql::join::TableTask;
use crate::sql::objects::without_secrets;
use crate::sql::operator::{Execution, PlannedSource, Task};

pub struct ClusterJoin {
    pub cluster: Arc<Cluster>,
    pub task: Arc<dyn TableTask>,
    /// Of the task's own output.
    pub schema: SchemaRef,
    /// Or why it must stay on the client.
    pub sharing: Result<Sharing, String>,
    pub has_stayed: AtomicBool,
}

pub struct Sharing {
    /// For each input that is no store.
    pub files: Vec<Option<SharedSource>>,
    /// Where their stores go, and what executors send each other. It is not empty if there are any such files.
    pub temp: String,
    pub answer: Answer,
    /// The operators above the task that this one has taken in.
    pub above: Vec<String>,
}

impl Task for ClusterJoin {
    fn subject(&self) -> &'static str {
        self.task.subject()
    }

    fn details(&self, inputs: &[PlannedSource]) -> Vec<String> {
        let mut details = self.task.details(inputs);
        if let Ok(Sharing { above, .. }) = &self.sharing {
            details.extend((!self.has_stayed.load(Relaxed)).then(|| self.cluster.detail()));
            details.extend((!above.is_empty()).then(|| format!("then=[{}]", above.join(", "))));
        }
        details
    }

    fn sorts(&self) -> bool {
        self.task.sorts()
    }

    fn planned_join(&self) -> Option<PlannedJoin> {
        self.task.planned_join()
    }

    fn run(&self, execution: &Execution, inputs: &[PlannedSource]) -> Result<()> {
        let reason = match &self.sharing {
            Ok(sharing) => self.run_there(execution, inputs, sharing)?,
            Err(reason) => Some(reason.clone()),
        };
        reason.map_or(Ok(()), |reason| self.run_here(execution, inputs, &reason))
    }
}

impl ClusterJoin {
    /// If the executors cannot do it, it emits nothing and returns why.
    fn run_there(
        &self,
        execution: &Execution,
        inputs: &[PlannedSource],
        sharing: &Sharing,
    ) -> Result<Option<String>> {
        let rounds = Rounds::begin(&self.cluster, execution)?;
        let has_files = sharing.files.iter().any(Option::is_some);
        let scratch = has_files
            .then(|| scratch_in(&execution.context.runtime_env(), &sharing.temp))
            .transpose()?;
        let stores = inputs
            .iter()
            .filter_map(|input| input.source.store())
            .map(|store| StoreAddress::of(store).map(Need::Store));
        let mut needs: Vec<Need> = stores.collect::<Result<_>>()?;
        needs.extend(
            sharing
                .files
                .iter()
                .flatten()
                .flat_map(|files| files.leaf.needs()),
        );
        needs.extend(
            scratch
                .iter()
                .map(|scratch| Need::Place(Place::of(&scratch.location))),
        );
        if let Some(reason) = rounds.unreachable(&needs)? {
            return Ok(Some(reason));
        }
        let mut sources: Vec<Source> = inputs.iter().map(|input| input.source.clone()).collect();
        if !scratch.as_ref().map_or(Ok(true), |scratch| {
            self.stage(&rounds, &mut sources, &sharing.files, scratch)
        })? {
            return Ok(Some("hardly any of its rows has a vector".into()));
        }
        let stored = Vec::from_iter(
            sources
                .into_iter()
                .map(|source| PlannedSource::of(source, None)),
        );
        let workers = Executors {
            rounds,
            answer: &sharing.answer,
            temp: &sharing.temp,
        };
        let mut tables = self.task.open(execution, &stored)?;
        tables
            .iter_mut()
            .try_for_each(|table| table.hand_to(&workers))?;
        let emit = |batch| emit(execution, &batch);
        self.task
            .answer(
                execution,
                &tables,
                Sink {
                    schema: &self.schema,
                    emit: &emit,
                },
            )
            .map(|()| None)
    }

    /// Makes each of `sources` a store, with the cells that [`TableTask::open`] would give it. False if one has no vectors.
    fn stage(
        &self,
        rounds: &Rounds,
        sources: &mut [Source],
        files: &[Option<SharedSource>],
        scratch: &Scratch,
    ) -> Result<bool> {
        let job = &rounds.execution.job;
        let metric = self.task.query().metric;
        let is_nearest = self.task.is_nearest();
        let mut order = Vec::from_iter(
            files
                .iter()
                .enumerate()
                .filter_map(|(at, files)| Some((at, files.as_ref()?))),
        );
        order.sort_by_key(|&(at, files)| {
            std::cmp::Reverse(if is_nearest { at } else { files.rows })
        });
        for (at, files) in order {
            let like = sources.iter().find(|source| source.store().is_some());
            match rounds.with_input(&sources[at], files, |input| {
                input.stage(job, &scratch.location, metric, like, is_nearest)
            })? {
                Some(stored) => sources[at] = stored,
                None => return Ok(false),
            }
        }
        Ok(sources[0].is_comparable_to(&sources[sources.len() - 1]))
    }

    fn run_here(
        &self,
        execution: &Execution,
        inputs: &[PlannedSource],
        reason: &str,
    ) -> Result<()> {
        self.has_stayed.store(true, Relaxed);
        let tables = self.task.open(execution, inputs)?;
        warn_of_staying(
            execution,
            self.subject(),
            tables.iter().map(Table::rows).sum(),
            reason,
        );
        let above = self
            .sharing
            .as_ref()
            .ok()
            .filter(|sharing| !sharing.above.is_empty());
        // The operators above work on any share of the pairs, so on one batch too.
        let emit = |batch: RecordBatch| {
            let Some(Sharing { answer, .. }) = above else {
                return emit(execution, &batch);
            };
            let leaf = |schema| {
                Ok(MemorySourceConfig::try_new_exec(&[vec![batch.clone()]], schema, None)? as _)
            };
            let plan = answer
                .above
                .over(&execution.context, leaf)
                .map_err(from_datafusion)?;
            execution
                .read(&plan, 0)
                .try_for_each(|batch| emit(execution, &batch?))
        };
        self.task.answer(
            execution,
            &tables,
            Sink {
                schema: &self.schema,
                emit: &emit,
            },
        )
    }
}

fn emit(execution: &Execution, batch: &RecordBatch) -> Result<()> {
    execution.emit(batch_of(
        &execution.schema,
        batch.columns().to_vec(),
        batch.num_rows(),
    )?)
}

struct Executors<'a> {
    rounds: Rounds<'a>,
    answer: &'a Answer,
    /// The setting `cluster_temp`.
    temp: &'a str,
}

impl Executors<'_> {
    /// A new place under `cluster_temp`, or why not all executors can use one.
    fn try_scratch(&self) -> Result<Result<Scratch, String>> {
        if self.temp.is_empty() {
            return Ok(Err("it is not set".to_owned()));
        }
        let runtime = self.rounds.execution.context.runtime_env();
        let scratch = match scratch_in(&runtime, self.temp) {
            Ok(scratch) => scratch,
            Err(error) => return Ok(Err(without_secrets(&error.to_string()))),
        };
        let need = Need::Place(Place::of(&scratch.location));
        Ok(self.rounds.unreachable(&[need])?.map_or(Ok(scratch), Err))
    }
}

impl Workers for Executors<'_> {
    fn count(&self) -> usize {
        self.rounds.count()
    }

    fn shares(&self) -> usize {
        self.rounds.shares()
    }

    /// A join can do without one, so a place that does not work is no error.
    fn scratch(&self) -> Result<Option<Scratch>> {
        let log = |fault: String| {
            self.rounds.execution.job.log(format_args!(
                "the executors cannot exchange signs through vector_join.cluster_temp, so they may repeat work: {fault}"
            ));
        };
        Ok(self.try_scratch()?.map_err(log).ok())
    }

    fn run(
        &self,
        steps: Vec<(f64, Vec<u8>)>,
        emits: Emits,
        each: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let answer = emits.schema().map_or_else(
            || Some(self.answer.clone()),
            |schema| self.answer.with_schema(schema),
        );
        let answer =
            answer.ok_or_else(|| Error::Internal("the columns of a step cannot be sent".into()))?;
        self.rounds.run(
            steps
                .into_iter()
                .map(|(cost, step)| (cost, Work::Join(step, answer.clone())))
                .collect(),
            each,
        )
    }
}
