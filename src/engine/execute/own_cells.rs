//! Gives some rows cells of their own, which fit them better than the cells that were made for all rows.

use std::sync::Arc;

use super::{JoinSide, Side};
use crate::engine::job::{Job, Result};
use crate::engine::partition::CellCount;
use crate::engine::store::{Chunk, Notes, Store, divide, train_centres};
use crate::engine::vector::Points;

/// Joins a left side with a right one, or with itself. The sides have no keys.
pub type JoinOfSides<'a> = &'a (dyn Fn(&Job, &Side, Option<&Side>) -> Result<()> + Sync);

/// The kind of join that cells are made for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CellsFor {
    Threshold,
    Nearest,
}

impl CellsFor {
    fn count(self) -> CellCount {
        match self {
            Self::Threshold => CellCount::Automatic,
            Self::Nearest => CellCount::Fine,
        }
    }
}

/// Calls `join` with the rows of one or two sides in new cells.
pub fn with_own_cells(
    job: &Job,
    sides: &[&Side],
    cells: CellsFor,
    join: JoinOfSides,
) -> Result<()> {
    let gather = |side: &&Side| {
        let all_in_one = Box::new(|chunk: &Chunk| Ok(vec![0; chunk.len()]));
        divide(job, side.store, &side.pieces, 1, all_in_one)
    };
    let stores = sides.iter().map(gather).collect::<Result<Vec<Store>>>()?;
    join_part(job, sides, &stores, 0, cells, join)
}

/// The same for one `part` of the `stores` into which `sides` have been divided. If a side has no rows there, nothing is joined.
pub fn join_part(
    job: &Job,
    sides: &[&Side],
    stores: &[Store],
    part: u32,
    cells: CellsFor,
    join: JoinOfSides,
) -> Result<()> {
    let is_one_source = Arc::ptr_eq(
        &sides[0].store.layout,
        &JoinSide::Right.of(sides).store.layout,
    );
    let one_cell = |store: &Store| {
        let centre = Points::zeros(store.layout.space.dimensions, 1);
        store.part(part, store.layout.with_centres(centre))
    };
    let mut own: Vec<Store> = stores.iter().map(one_cell).collect();
    let all_have_rows = own.iter().all(|store| store.rows() > 0);
    let Some(larger) = own
        .iter()
        .max_by_key(|store| store.rows())
        .filter(|_| all_have_rows)
    else {
        return Ok(());
    };
    // One store may go by leaves, which need no cells. A nearest join needs at least the middle of the rows.
    if stores.len() == 1 && cells == CellsFor::Threshold {
        own[0].notes = Some(Notes::blank(job, cells.count())?);
    } else {
        let centres = train_centres(job, larger, cells.count())?;
        for store in own.iter_mut() {
            store.layout = store.layout.with_centres(centres.clone());
        }
    }
    if let ([left, right], true) = (&mut own[..], is_one_source) {
        right.layout = Arc::clone(&left.layout);
    }
    let side = |(at, side): (JoinSide, &&Side)| {
        Side::new(
            job,
            at.of(&own),
            side.selection.columns.clone(),
            None,
            side.element,
        )
    };
    let own = JoinSide::BOTH
        .into_iter()
        .zip(sides)
        .map(side)
        .collect::<Result<Vec<Side>>>()?;
    join(job, &own[0], own.get(1))
}
