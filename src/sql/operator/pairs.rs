//! The operator's task when its output is the pairs themselves.

use datafusion::catalog::Session;
use datafusion::error::Result;

use super::Query;
use super::exec::Task;
use super::filter::{Condition, SideColumn};
use super::input::Input;
use super::runner::Run;
use crate::execute::{Hand, Join, Orientation, Output, OutputColumn, Side};
use crate::job;
use crate::partition::CellCount;
use crate::store::{Build, RowFilter, Store};
use crate::vector::Element;

/// Which rows and columns of an input make one side.
pub struct SidePlan {
    pub input: usize,
    /// The source's columns to load, in rising order.
    shown: Vec<usize>,
    /// The same, as numbers among the stored attributes.
    pub stored: Vec<usize>,
    filter: Option<RowFilter>,
    condition: String,
}

impl SidePlan {
    pub fn new(
        session: &dyn Session,
        inputs: &[Input],
        number: usize,
        shown: &[usize],
        condition: &Condition,
    ) -> Result<Self> {
        let (input, mut shown) = (&inputs[number], shown.to_vec());
        shown.sort_unstable();
        shown.dedup();
        shown.retain(|&column| input.stored(column).is_some());
        let filter = if input.is_filtered {
            None
        } else {
            condition.compile(session, &input.schema, |column| input.stored(column))?
        };
        let (stored, condition) =
            (shown.iter().filter_map(|&column| input.stored(column)).collect(), condition.display(&input.schema));
        Ok(Self { input: number, shown, stored, filter, condition })
    }

    pub fn output(&self, hand: Hand, column: SideColumn) -> OutputColumn {
        match column {
            SideColumn::Rowid => OutputColumn::Rowid(hand),
            SideColumn::Source(at) => {
                self.shown.binary_search(&at).map_or(OutputColumn::Vector(hand), |at| OutputColumn::Attribute(hand, at))
            }
        }
    }
}

pub struct PairTask {
    pub query: Query,
    /// One for a true self-join, else two.
    pub sides: Vec<SidePlan>,
    pub orientation: Orientation,
    pub columns: Vec<OutputColumn>,
}

impl Task for PairTask {
    fn name(&self) -> &'static str {
        super::JOIN_EXEC
    }

    fn subject(&self) -> &'static str {
        self.query.function
    }

    fn details(&self, inputs: &[Input]) -> Vec<String> {
        let names = if self.sides.len() == 1 { &["filter"][..] } else { &["left_filter", "right_filter"] };
        let filters = names.iter().zip(&self.sides).filter(|(_, side)| !side.condition.is_empty());
        let both_orders = matches!(self.orientation, Orientation::BothOrders | Orientation::OnlyDistinct)
            .then(|| "both_orders=true".to_owned());
        self.query
            .details(inputs)
            .into_iter()
            .chain(both_orders)
            .chain(filters.map(|(name, side)| format!("{name}={}", side.condition)))
            .collect()
    }

    fn run(&self, run: &Run, inputs: &[Input]) -> job::Result<()> {
        let (job, emit) = (&run.job, |batch| run.emit(batch));
        self.with_join(run, inputs, |join| {
            join.run(job, || Output::new(job, &run.schema, &self.columns, self.orientation, &emit))
        })
    }
}

impl PairTask {
    /// Buckets and filters the inputs, for `work` to join.
    pub fn with_join<T>(
        &self,
        run: &Run,
        inputs: &[Input],
        work: impl FnOnce(Join) -> job::Result<T>,
    ) -> job::Result<T> {
        let job = &run.job;
        let stores = bucket_all(run, inputs, &self.query)?;
        job.stats.skipped_rows.set(stores.iter().map(|store| store.skipped).sum());
        let element = Element::common_to(stores.iter().map(|store| store.element()));
        let side =
            |plan: &SidePlan| Side::new(job, &stores[plan.input], plan.stored.clone(), plan.filter.as_ref(), element);
        let sides = self.sides.iter().map(side).collect::<job::Result<Vec<_>>>()?;
        work(Join { distances: self.columns.contains(&OutputColumn::Distance), ..self.query.join(&sides) })
    }
}

/// Buckets the inputs. The second takes the cells of a store or of the larger, so that their borders coincide.
pub fn bucket_all(run: &Run, inputs: &[Input], query: &Query) -> job::Result<Vec<Store>> {
    let train = Build::Train(query.metric, CellCount::Automatic);
    let [left, right] = inputs else { return inputs.iter().map(|input| input.bucket(run, train, 0)).collect() };
    let claim = |input: &Input| (input.store().is_some(), input.expected_rows().unwrap_or(usize::MAX));
    let right_first = claim(right) > claim(left);
    let (leader, follower) = if right_first { (right, left) } else { (left, right) };
    let (first, whose) = (leader.bucket(run, train, 0)?, format!("the rows of '{}'", leader.name));
    let second = follower.bucket(
        run,
        if first.layout.space.dimensions > 0 { Build::Reuse(&first.layout, &whose) } else { train },
        0,
    )?;
    let (ours, theirs) = (second.layout.space.dimensions, first.layout.space.dimensions);
    if ours != theirs && ours.min(theirs) > 0 {
        return Err(job::Error::Input(format!(
            "the vectors of '{}' have {ours} values, but {whose} have {theirs}",
            follower.name
        )));
    }
    Ok(if right_first { vec![second, first] } else { vec![first, second] })
}
