//! Cuts the work of a join into shares, by their predicted cost.

use std::ops::Range;

use super::rows::{Picker, Rows};
use super::step::{Action, Part, Share, Task};
use crate::engine::execute::bits::Masks;
use crate::engine::execute::plan::Plan;
use crate::engine::execute::sketched::{Scan, UNCALIBRATED_ROWS};
use crate::engine::execute::sweep::load_vectors;
use crate::engine::execute::tiles::Tiles;
use crate::engine::execute::{FEW_ROWS, Join, JoinSide, Side};
use crate::engine::job::{Error, Job, Phase, Result};
use crate::engine::orchestrate::{Cut, Portion, divide};
use crate::engine::store::Piece;
use crate::engine::vector::Points;

/// The rows of each cell that show what it will cost.
const SAMPLED_ROWS: usize = 8;

pub(in super::super) fn shares_of(
    job: &Job,
    join: &Join,
    plan: Plan,
    cut: Cut,
) -> Result<Vec<Share>> {
    Ok(match plan {
        Plan::Tiles(tiles) => of_tiles(job, join, tiles, cut)?,
        Plan::Sketches(scan) => of_sketches(join, scan, cut.shares),
        // Each share routes all rows that come before its own, so there are few.
        Plan::Leaves(_) => of_rows(join, cut.workers, &Action::Run(plan)),
        Plan::Links(_) => return Err(Error::Internal("links cannot be shared out".into())),
        Plan::Masks(masks) => of_masks(join, &masks, cut.shares),
        Plan::Nearest(_) => {
            // A share of few rows would read the right side for little.
            let worthwhile = (join.left.rows() / 2 / FEW_ROWS) as usize;
            let count = cut.shares.min(worthwhile).max(1);
            of_one_side(join, JoinSide::Left, count, &Action::Run(plan))
        }
    })
}

fn of_tiles(job: &Job, join: &Join, tiles: Tiles, cut: Cut) -> Result<Vec<Share>> {
    let cells = tiles.graph(join);
    let comparison = tiles.comparison;
    drop(tiles);
    job.begin(Phase::Schedule, 0);
    job.stats
        .buckets
        .set(join.sides().map(|side| side.buckets.len() as u64).sum());
    let pickers = Vec::from_iter(join.sides().map(Picker::of));
    let share = |Portion { parts, cost }| {
        let parts = parts.into_iter().map(|part| Part {
            sides: part
                .sides
                .iter()
                .zip(JoinSide::BOTH)
                .map(|(rows, side)| side.of(&pickers).members(rows))
                .collect(),
            action: Action::Run(Plan::Tiles(Tiles {
                cell_pairs: part.pairs,
                comparison,
            })),
        });
        (cost, Task::OnRows(parts.collect()))
    };
    let samples = join
        .sides()
        .map(|side| first_points(job, join, side))
        .collect::<Result<Vec<_>>>()?;
    let _held = job
        .memory
        .hold(samples.iter().flatten().map(Points::bytes).sum());
    let samples = JoinSide::BOTH.map(|side| &side.of(&samples)[..]);
    Ok(divide(
        job,
        &join.geometry(),
        samples,
        &cells,
        comparison.reach,
        cut,
    )?
    .into_iter()
    .map(share)
    .collect())
}

/// The points of the first few rows of each cell, which take one read.
fn first_points<'a>(job: &Job, join: &Join, side: &Side<'a>) -> Result<Vec<Points>> {
    let most = (job.memory.plan().cell_samples() / side.store.layout.centres.bytes().max(1))
        .clamp(2, SAMPLED_ROWS);
    let first = |of_cell: &[Piece<'a>]| of_cell[0].slice(0..of_cell[0].len().min(most));
    let pieces: Vec<Piece> = side
        .pieces
        .chunk_by(|a, b| a.extent.cell == b.extent.cell)
        .map(first)
        .collect();
    let rows = load_vectors(job, side, &pieces)?;
    let mut rows = rows.rows();
    let mut points = vec![Points::default(); side.cells.len()];
    for piece in &pieces {
        let own: Vec<_> = rows.by_ref().take(piece.len()).collect();
        points[piece.extent.cell as usize] = Points::of_rows(&join.space, own.into_iter());
    }
    Ok(points)
}

fn of_sketches(join: &Join, scan: Scan, count: usize) -> Vec<Share> {
    let Some(right) = join.right else {
        let rows = Picker::of(join.left);
        let share = |own: Range<u64>| {
            let action = Action::Run(Plan::Sketches(scan.starting_at(own.start as u32)));
            one_part(vec![rows.range(own), rows.all()], &action)
        };
        return cut_rows(join.left, count).into_iter().map(share).collect();
    };
    // Few rows scan every sketch, and then those are the work.
    let cuts_left = scan.left_probes == (join.left.rows().min(right.rows()) > UNCALIBRATED_ROWS);
    of_one_side(
        join,
        if cuts_left {
            JoinSide::Left
        } else {
            JoinSide::Right
        },
        count,
        &Action::Run(Plan::Sketches(scan)),
    )
}

/// So many shares of masks, and where those are too few to go round, of the rows too.
fn of_masks(join: &Join, masks: &Masks, count: usize) -> Vec<Share> {
    let len = masks.all.len();
    let groups = count.min(len);
    let of_group = |number: usize| {
        let mut own = masks.clone();
        own.used = len * number / groups..len * (number + 1) / groups;
        of_rows(join, count / groups, &Action::Run(Plan::Masks(own)))
    };
    (0..groups).flat_map(of_group).collect()
}

/// Ranges of the left rows. In a self-join each meets itself, and then the rows before it.
pub(super) fn of_rows(join: &Join, count: usize, action: &Action) -> Vec<Share> {
    if join.right.is_some() {
        return of_one_side(join, JoinSide::Left, count, action);
    }
    let rows = Picker::of(join.left);
    let share = |own: Range<u64>| {
        let sides = [
            vec![rows.range(own.clone())],
            vec![rows.range(own.clone()), rows.range(0..own.start)],
        ];
        let parts = sides.map(|sides| Part {
            sides,
            action: action.clone(),
        });
        (own.end as f64, Task::OnRows(parts.into()))
    };
    cut_rows(join.left, count).into_iter().map(share).collect()
}

/// Ranges of one side's rows, each with all of the other's.
fn of_one_side(join: &Join, cut: JoinSide, count: usize, action: &Action) -> Vec<Share> {
    let pickers = Vec::from_iter(join.sides().map(Picker::of));
    let all = Vec::from_iter(pickers.iter().map(Picker::all));
    let own = cut.of(&pickers);
    let share = |rows: Range<u64>| {
        let mut sides = all.clone();
        sides[cut as usize] = own.range(rows);
        one_part(sides, action)
    };
    cut_rows(own.side, count).into_iter().map(share).collect()
}

/// Ranges of a self-join's rows that divide no cell.
pub(super) fn of_cells(side: &Side, count: usize, action: &Action) -> Vec<Share> {
    let mut ends: Vec<u64> = vec![0];
    for cell in &side.cells {
        ends.push(ends[ends.len() - 1] + cell.rows);
    }
    let start = |number: usize| {
        ends[ends.partition_point(|&end| end < side.rows() * number as u64 / count as u64)]
    };
    let picker = Picker::of(side);
    let ranges = (0..count).map(|number| start(number)..start(number + 1));
    ranges
        .filter(|rows| !rows.is_empty())
        .map(|rows| one_part(vec![picker.range(rows)], action))
        .collect()
}

pub(super) fn whole(join: &Join, action: &Action) -> Share {
    one_part(
        join.sides().map(|side| Picker::of(side).all()).collect(),
        action,
    )
}

/// One of `count` equal ranges of each side's rows.
pub(super) fn of_each_side(
    join: &Join,
    count: usize,
    action: impl Fn(usize) -> Action,
) -> Vec<Share> {
    let pickers = Vec::from_iter(join.sides().map(Picker::of));
    let share = |number: usize| {
        let own = |picker: &Picker| {
            let start = |number: usize| picker.side.rows() * number as u64 / count as u64;
            picker.range(start(number)..start(number + 1))
        };
        one_part(pickers.iter().map(own).collect(), &action(number))
    };
    (0..count).map(share).collect()
}

fn one_part(sides: Vec<Rows>, action: &Action) -> Share {
    let action = action.clone();
    (1.0, Task::OnRows(vec![Part { sides, action }]))
}

/// At most `count` ranges of rows that each search cells like their own. Half of what a row costs is taken to grow with
/// its cell.
fn cut_rows(side: &Side, count: usize) -> Vec<Range<u64>> {
    let rows = side.rows() as f64;
    let sizes = side
        .cells
        .iter()
        .map(|cell| cell.rows as f64)
        .filter(|&size| size > 0.0);
    let usual = sizes.clone().map(|size| size * size).sum::<f64>() / rows;
    // At the end of each cell: the rows so far, and their cost.
    let mut ends = vec![(0.0, 0.0)];
    for size in sizes {
        let (before, cost) = ends[ends.len() - 1];
        ends.push((before + size, cost + size * (size / usual).midpoint(1.0)));
    }
    let start = |number: usize| {
        let cost = ends[ends.len() - 1].1 * number as f64 / count as f64;
        let at = ends
            .partition_point(|end| end.1 < cost)
            .clamp(1, ends.len() - 1);
        let [from, to] = [ends[at - 1], ends[at]];
        (from.0 + (to.0 - from.0) * (cost - from.1) / (to.1 - from.1)).round() as u64
    };
    let starts = Vec::from_iter((0..count).map(start).chain([side.rows()]));
    starts
        .windows(2)
        .map(|pair| pair[0]..pair[1])
        .filter(|rows| !rows.is_empty())
        .collect()
}
