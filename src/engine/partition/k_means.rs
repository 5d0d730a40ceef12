//! A light k-means that keeps its cells even.
//!
//! With few rows for each centre and many dimensions, plain k-means does not. The mean of many rows lies near
//! the middle of all, which is nearer to most rows than any mean of a few, so large cells grow. Here the
//! largest cells are split in the place of the smallest, and no centre is left much nearer the middle than the others.

use std::collections::BinaryHeap;

use crate::engine::job::{Groups, Job, Result};
use crate::engine::vector::{Points, Row, Space};

/// A cell with under this share of the mean size gives its centre to one with over this many times that size.
const SMALL: f32 = 0.25;
const LARGE: f32 = 2.0;
/// A centre moves by at most this share of its rows' distance from it, so that of a tight clump stays in it.
const LONGEST_MOVE: f32 = 0.75;
/// Fewer rows than this say nothing of their cell's spread.
const FEW_ROWS: usize = 4;

/// Gives the number of a near centre for each row.
type Assign = fn(&Job, &Space, &Points, &[Row]) -> Result<Vec<u32>>;

pub(super) struct Mean {
    pub point: Vec<f32>,
    rows: usize,
    /// The rows' mean squared distance from it.
    variance: f32,
}

/// Starts from the first `cells` rows, which come in random order. A centre that attracts no row is dropped.
pub(super) fn k_means(
    job: &Job,
    space: &Space,
    rows: &[Row],
    cells: usize,
    rounds: usize,
    assign: Assign,
) -> Result<Points> {
    let mut centres = Points::of_rows(space, rows.iter().copied().take(cells));
    let _held = job.memory.hold(3 * centres.bytes());
    for round in 1..=rounds {
        let assigned = assign(job, space, &centres, rows)?;
        let members = Groups::new(
            centres.len(),
            assigned.iter().map(|&cell| cell as usize).zip(0_u32..),
        );
        let sizes: Vec<usize> = members.iter().map(|(_, rows)| rows.len()).collect();
        let parts = if round < rounds {
            parts_of_each(&sizes)
        } else {
            sizes.iter().map(|&size| size.min(1)).collect()
        };
        let means = job.map(centres.len(), |cell| {
            let own = members.get(cell);
            let parts = parts[cell];
            let part = |at: usize| {
                own[at * own.len() / parts..(at + 1) * own.len() / parts]
                    .iter()
                    .map(|&row| rows[row as usize])
            };
            Ok((0..parts)
                .map(|at| mean(space, centres.get(cell), part(at)))
                .collect::<Vec<_>>())
        })?;
        let means: Vec<Mean> = means.into_iter().flatten().collect();
        centres.coordinates = means
            .iter()
            .map(|mean| &mean.point[..])
            .collect::<Vec<_>>()
            .concat();
        even_out(space, &mut centres, &means);
    }
    Ok(centres)
}

/// How many centres each cell makes for the next round.
fn parts_of_each(sizes: &[usize]) -> Vec<usize> {
    let usual = sizes.iter().sum::<usize>() as f32 / sizes.len() as f32;
    let mut parts: Vec<usize> = sizes.iter().map(|&size| size.min(1)).collect();
    let mut largest: BinaryHeap<(usize, usize)> = sizes.iter().copied().zip(0..).collect();
    let mut smallest: Vec<usize> = (0..sizes.len())
        .filter(|&cell| (sizes[cell] as f32) < SMALL * usual)
        .collect();
    smallest.sort_by_key(|&cell| sizes[cell]);
    for small in smallest {
        let Some((_, large)) = largest
            .pop()
            .filter(|&(size, _)| size as f32 > LARGE * usual)
        else {
            break;
        };
        (parts[small], parts[large]) = (0, parts[large] + 1);
        largest.push((sizes[large] / parts[large], large));
    }
    parts
}

/// Moves each centre along the line from the middle, until all lie at the same share of their rows' distance from there.
fn even_out(space: &Space, centres: &mut Points, means: &[Mean]) {
    let total: f32 = means.iter().map(|mean| mean.rows as f32).sum();
    let middle = centres.median();
    let squares: Vec<f32> = centres
        .iter()
        .map(|centre| space.squared_distance(centre, &middle))
        .collect();
    let share_of = |(mean, &square): (&Mean, &f32)| {
        mean.rows as f32 * square / (square + mean.variance).max(f32::MIN_POSITIVE)
    };
    let share = (means.iter().zip(&squares).map(share_of).sum::<f32>() / total).min(1.0);
    for (at, (mean, square)) in means
        .iter()
        .zip(squares)
        .enumerate()
        .filter(|(_, (_, square))| square.is_normal())
    {
        let length = square.sqrt();
        let of_rows = square + mean.variance;
        let longest = LONGEST_MOVE
            * if mean.rows < FEW_ROWS {
                (1.0 - share) * of_rows
            } else {
                mean.variance
            }
            .sqrt();
        let stretch = ((share * of_rows).sqrt() - length).clamp(-longest, longest) / length;
        for (coordinate, middle) in centres.get_mut(at).iter_mut().zip(&middle) {
            *coordinate = (*coordinate + stretch * (*coordinate - middle))
                .clamp(-Points::LARGEST, Points::LARGEST);
        }
    }
}

/// Of at least one row. It sums differences from `near`, which keeps precision when all rows share a large offset.
pub(super) fn mean<'a>(
    space: &Space,
    near: &[f32],
    rows: impl ExactSizeIterator<Item = Row<'a>>,
) -> Mean {
    let count = rows.len();
    let mut square = 0.0;
    let mut sums = vec![0.0; near.len()];
    let mut point = vec![0.0; near.len()];
    for row in rows {
        space.point(row, &mut point);
        square += space.squared_distance(&point, near) / count as f32;
        for ((sum, coordinate), near) in sums.iter_mut().zip(&point).zip(near) {
            *sum += coordinate - near;
        }
    }
    let point: Vec<f32> = sums
        .iter()
        .zip(near)
        .map(|(sum, near)| near + sum / count as f32)
        .collect();
    Mean {
        variance: (square - space.squared_distance(&point, near)).max(0.0),
        point,
        rows: count,
    }
}
