//! Performs a step of a join that another process has handed out.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

use super::edge::Collectors;
use super::plan::search_part;
use super::remote::{Action, Call, Part, Rows, Step, of_tiles, with_groups};
use super::rows::{Copies, clump_leaders};
use super::{Admits, Join, JoinSide, Output, Ranking, Side, bits, pipeline, sketched};
use crate::engine::job::{Error, Job, Result, encode, message};
use crate::engine::orchestrate::CellGraph;
use crate::engine::store::{Resolver, Store};
use crate::engine::vector::Element;

impl Step {
    /// `admits` is that of a nearest join. `schema` is that of what the step emits.
    pub fn perform(
        &self,
        job: &Job,
        resolver: Resolver,
        admits: Option<Admits>,
        schema: &SchemaRef,
        emit: &(dyn Fn(RecordBatch) -> Result<()> + Sync),
    ) -> Result<()> {
        let call @ &Call {
            threshold,
            recall,
            distances,
            only_left_rows,
            ranking,
            ..
        } = &self.call;
        job.memory.plan_for(call.budget);
        let stores = call
            .stores
            .iter()
            .map(|store| store.open(resolver)?.load(job))
            .collect::<Result<Vec<Store>>>()?;
        let element = Element::common_to(stores.iter().map(Store::element));
        let space = stores[0].layout.space.with_metric(call.metric);
        for Part { sides, action } in &self.parts {
            let side = |(rows, side): (&Rows, JoinSide)| {
                let store = side.of(&stores);
                let attributes = side.of(&call.attributes).clone();
                let own =
                    Side::choosing(job, store, attributes, element, |all| Ok(rows.among(all)))?;
                Ok(own.within(job, side.of(&call.keys).clone()))
            };
            let sides = sides
                .iter()
                .zip(JoinSide::BOTH)
                .map(side)
                .collect::<Result<Vec<Side>>>()?;
            let join = Join {
                left: &sides[0],
                right: sides.get(1),
                space,
                threshold,
                recall,
                distances,
                only_left_rows,
            };
            let collector = || {
                Box::new(Output::new(
                    job,
                    schema,
                    &call.columns,
                    call.orientation,
                    emit,
                )) as _
            };
            let work = Work {
                job,
                join,
                ranking,
                admits,
                collector: &collector,
            };
            if !join.is_empty() {
                work.perform(action)?
                    .map_or(Ok(()), |reply| emit(message(reply)?))?;
            }
        }
        Ok(())
    }
}

struct Work<'a> {
    job: &'a Job,
    join: Join<'a>,
    ranking: Option<Ranking>,
    admits: Option<Admits<'a>>,
    collector: Collectors<'a>,
}

impl Work<'_> {
    /// Returns the reply, if the action has one.
    fn perform(&self, action: &Action) -> Result<Option<Vec<u8>>> {
        let Self {
            job,
            ref join,
            ranking,
            admits,
            collector,
        } = *self;
        let nearest = || {
            ranking
                .map(|it| it.of(*join, admits))
                .ok_or_else(|| Error::Internal("the join has no k".into()))
        };
        let done = |outcome: Result<()>| outcome.map(|()| None);
        let reply = match *action {
            Action::Whole(ref groups) => {
                let own = groups
                    .as_ref()
                    .map(|share| with_groups(job, join, &|key| share.has(key)))
                    .transpose()?;
                let join = own.as_ref().map_or(*join, |sides| join.of(sides));
                return done(match ranking {
                    Some(ranking) => ranking.of(join, admits).run(job, collector),
                    None => join.run_with(job, collector),
                });
            }
            Action::Tiles(ref pairs, method) => {
                let pairs = pairs.as_ref().map(|pairs| pairs.iter().copied());
                let cells = CellGraph::new(
                    join.left.cells.len(),
                    join.right.map(|right| right.cells.len()),
                    pairs,
                );
                return done(pipeline::run(job, join, cells, method, collector));
            }
            Action::Sketches { scan, first_row } => {
                return done(scan.run_share(job, join, first_row, collector));
            }
            Action::Bits(ref plan) => return done(plan.run(job, join, collector)),
            Action::Nearest(reach) => return done(nearest()?.search(job, Some(reach), collector)),
            Action::PairWithItself => return done(join.pair_with_itself(job, collector)),
            Action::Survey { number, count } => encode(&search_part(job, join, number, count)?),
            Action::PlanTiles {
                shares,
                ref searched,
            } => encode(&of_tiles(job, join, searched, shares)?),
            Action::PlanSketches { shares } => {
                encode(&sketched::plan(job, join, shares, |plan| Ok(plan.scan))?)
            }
            Action::PlanBits => encode(&bits::Plan::choose(job, join)?),
            Action::PlanNearest => encode(&nearest()?.calibrate(job)?),
            Action::FindCopies => encode(&Copies::list(job, join)?),
            Action::FindClumps => encode(&clump_leaders(job, join)?),
        };
        reply.map(Some)
    }
}
