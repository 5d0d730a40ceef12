//! Performs a step of a join that another process has handed out.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

use super::kept::Kept;
use super::pairs::Collectors;
use super::plan::{Planner, Prepared};
use super::remote::{Action, Part, Rows, Step, Task, shares_of, with_groups};
use super::rows::{Copies, clump_leaders};
use super::tiles::search_part;
use super::{Admits, Join, JoinSide, Output, Side};
use crate::engine::job::{Job, Result, encode, message};
use crate::engine::orchestrate::Cut;
use crate::engine::store::{Resolver, Store};
use crate::engine::vector::Element;

impl Step {
    /// `admits` is that of a nearest join. `schema` is that of what the step emits.
    pub fn perform(
        self,
        job: &Job,
        resolver: Resolver,
        kept: &mut Kept,
        admits: Option<Admits>,
        schema: &SchemaRef,
        emit: &(dyn Fn(RecordBatch) -> Result<()> + Sync),
    ) -> Result<()> {
        let Self { call, task } = self;
        job.memory.plan_for(call.budget);
        kept.only_of(call.id);
        let kept = &*kept;
        let parts = match task {
            Task::OnRows(parts) => parts,
            Task::OnSigns(place, stage) => {
                kept.clear();
                let space = call.stores[0].open(resolver)?.space(job);
                let space = space.with_metric(call.metric);
                let shipment = stage.perform(job, &space, &place.locate(resolver)?)?;
                return emit(message(encode(&shipment)?)?);
            }
        };
        let stores = call
            .stores
            .iter()
            .map(|store| store.open(resolver)?.load(job));
        let stores = stores.collect::<Result<Vec<Store>>>()?;
        let element = Element::common_to(stores.iter().map(Store::element));
        let side = |(rows, side): (&Rows, JoinSide)| -> Result<Side> {
            let attributes = side.of(&call.attributes).clone();
            let own = Side::choosing(job, side.of(&stores), attributes, element, |all| {
                Ok(rows.among(&all))
            })?;
            Ok(own.within(job, side.of(&call.keys).clone()))
        };
        let collectors: Collectors = &|| {
            Box::new(Output::new(
                job,
                schema,
                &call.columns,
                call.orientation,
                emit,
            ))
        };
        for Part { sides, action } in parts {
            // One process that stands for many must not gain by it.
            let keeps = action.uses_kept() && job.tuning.executors.is_none();
            if !keeps {
                kept.clear();
            }
            let sides = sides
                .iter()
                .zip(JoinSide::BOTH)
                .map(|rows| Ok(side(rows)?.keeping(keeps.then_some(kept))))
                .collect::<Result<Vec<Side>>>()?;
            let join = Join {
                left: &sides[0],
                right: sides.get(1),
                space: stores[0].layout.space.with_metric(call.metric),
                goal: call.goal,
                admits,
            };
            if join.is_empty() {
                continue;
            }
            for reply in perform(job, &join, action, resolver, collectors)? {
                emit(message(reply)?)?;
            }
        }
        Ok(())
    }
}

/// Returns the messages that the action replies with.
fn perform(
    job: &Job,
    join: &Join,
    action: Action,
    resolver: Resolver,
    collectors: Collectors,
) -> Result<Vec<Vec<u8>>> {
    let no_reply = |outcome: Result<()>| outcome.map(|()| Vec::new());
    let reply = match action {
        Action::Whole(None) => return no_reply(join.run_with(job, collectors)),
        Action::Whole(Some(share)) => {
            let sides = with_groups(job, join, &|key| share.has(key))?;
            return no_reply(join.of(&sides[0], sides.get(1)).run_with(job, collectors));
        }
        Action::Across(labels) => return no_reply(join.run_across(job, &labels, collectors)),
        Action::Run(plan) => {
            return no_reply(plan.run(job, join, Prepared::default(), collectors));
        }
        Action::PairWithItself => return no_reply(join.pair_with_itself(job, collectors)),
        Action::Survey { number, count } => encode(&search_part(job, join, number, count)?),
        Action::Plan {
            shares,
            workers,
            fallback,
            tallies,
        } => {
            let mut planner = Planner::new(job, join);
            if let Some(fallback) = fallback {
                planner.fall_back(fallback);
            }
            let plan = match tallies {
                Some(tallies) => Some(planner.by_tiles(&tallies)?),
                None => planner.without_tiles(shares, workers)?,
            };
            drop(planner);
            let cut = |plan| shares_of(job, join, plan, Cut { shares, workers });
            let shares = plan.map(cut).transpose()?.unwrap_or_default();
            return shares.iter().map(encode).collect();
        }
        Action::Leaves(place, stage) => {
            let reply = stage.perform(job, join, &place.locate(resolver)?, collectors)?;
            return Ok(Vec::from_iter(reply));
        }
        Action::FindCopies => encode(&Copies::list(job, join)?),
        Action::FindClumps => encode(&clump_leaders(job, join)?),
    };
    Ok(vec![reply?])
}
