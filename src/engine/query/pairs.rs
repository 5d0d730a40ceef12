//! The pairs of rows within a threshold.

use serde::{Deserialize, Serialize};

use super::{Filter, Query, SideColumn, Sink, Table};
use crate::engine::execute::{Join, JoinSide, Orientation, Output, OutputColumn, Side};
use crate::engine::job::{Job, Result};
use crate::engine::vector::Element;

/// What can be asked of a pair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PairColumn {
    Of(JoinSide, SideColumn),
    Distance,
}

impl PairColumn {
    /// The column, if it is one of `side`.
    pub fn of(self, side: JoinSide) -> Option<SideColumn> {
        match self {
            Self::Of(owner, column) if owner == side => Some(column),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub struct PairQuery {
    pub query: Query,
    /// One for each side, or one for both sides of a self-join.
    pub filters: Vec<Option<Filter>>,
    /// Whether a self-join gives (a, b) and (b, a), and not only the pair whose left row is the earlier.
    pub both_orders: bool,
    pub columns: Vec<PairColumn>,
}

/// How the stored values of a pair become a row of the answer.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Projection {
    /// The attributes to load: for each side, or for both.
    pub attributes: Vec<Vec<usize>>,
    columns: Vec<OutputColumn>,
    orientation: Orientation,
}

impl Projection {
    pub fn collector<'a>(&'a self, job: &Job, sink: Sink<'a>) -> Output<'a> {
        Output::new(job, sink.schema, &self.columns, self.orientation, sink.emit)
    }
}

impl PairQuery {
    /// Joins one table with itself, or two tables.
    pub fn run(&self, job: &Job, tables: &[Table], sink: Sink) -> Result<()> {
        self.with_join(job, tables, |join, projection| join.run(job, || projection.collector(job, sink)))
    }

    pub(super) fn with_join<T>(
        &self,
        job: &Job,
        tables: &[Table],
        work: impl FnOnce(Join, Projection) -> Result<T>,
    ) -> Result<T> {
        let projection = self.projection(tables);
        let element = Element::common_to(tables.iter().map(|table| table.store.element()));
        let side = |(side, filter): (JoinSide, &Option<Filter>)| {
            let Table { source, store } = side.of(tables);
            let filter = filter.as_ref().map(|filter| source.row_filter(filter));
            Side::new(job, store, side.of(&projection.attributes).clone(), filter.as_ref(), element)
        };
        let sides = JoinSide::BOTH.into_iter().zip(&self.filters).map(side).collect::<Result<Vec<_>>>()?;
        work(self.query.join(&sides, self.columns.contains(&PairColumn::Distance)), projection)
    }

    fn projection(&self, tables: &[Table]) -> Projection {
        let mut attributes = vec![Vec::new(); self.filters.len()];
        let column = |column: &PairColumn| match *column {
            PairColumn::Distance => OutputColumn::Distance,
            PairColumn::Of(side, SideColumn::Rowid) => OutputColumn::Rowid(side),
            PairColumn::Of(side, SideColumn::Source(column)) => {
                let Some(stored) = side.of(tables).source.attribute(column) else { return OutputColumn::Vector(side) };
                let loaded = &mut attributes[(side as usize).min(self.filters.len() - 1)];
                loaded.extend((!loaded.contains(&stored)).then_some(stored));
                OutputColumn::Attribute(side, loaded.iter().take_while(|&&other| other != stored).count())
            }
        };
        let columns = self.columns.iter().map(column).collect();
        let orientation = match (tables.len(), self.filters.len(), self.both_orders) {
            (1, 1, false) => Orientation::EarlierLeft,
            (1, 1, true) => Orientation::BothOrders,
            (1, _, false) => Orientation::OnlyEarlierLeft,
            (1, _, true) => Orientation::OnlyDistinct,
            _ => Orientation::AsFound,
        };
        Projection { attributes, columns, orientation }
    }
}
