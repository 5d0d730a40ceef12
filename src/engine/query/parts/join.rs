//! A step of a join, on the process that was given it.

use crate::engine::execute::{Admits, Kept, Step};
use crate::engine::job::{Job, Result, decode};
use crate::engine::query::{PairFilter, Sink};
use crate::engine::store::Resolver;

/// `step` is one that [`Workers`](crate::engine::execute::Workers) were asked to run, and `among` is that of its query.
pub fn perform_step(
    job: &Job,
    step: &[u8],
    resolver: Resolver,
    kept: &mut Kept,
    among: Option<&PairFilter>,
    sink: Sink,
) -> Result<()> {
    let step: Step = decode(step)?;
    let columns = step.call.columns.clone();
    let admits = among.map(|filter| filter.admits(job, &columns));
    step.perform(
        job,
        resolver,
        kept,
        admits.as_ref().map(|admits| admits as Admits),
        sink.schema,
        sink.emit,
    )
}
