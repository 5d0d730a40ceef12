//! A light k-means, and an order of its centres in which neighbours in space are neighbours on disk.

use super::Router;
use crate::job::{Groups, Job, Result};
use crate::vector::{Points, Row, Space};

const ROUNDS: usize = 4;
/// Rows that one thread assigns at a time.
const BATCH_BYTES: usize = 1 << 18;

/// At most `cells` centres for `rows`, which come in random order.
pub fn train(job: &Job, space: &Space, rows: &[Row], cells: usize) -> Result<Points> {
    if rows.is_empty() {
        return Ok(Points::zeros(space.dimensions, 1));
    }
    let centres = k_means(job, space, rows, cells, ROUNDS)?;
    let mut order: Vec<usize> = (0..centres.len()).collect();
    order_by_halves(space, &centres, &mut order);
    Ok(centres.take(order.into_iter()))
}

/// Starts from the first `cells` rows. A centre that attracts no row is dropped.
pub(super) fn k_means(job: &Job, space: &Space, rows: &[Row], cells: usize, rounds: usize) -> Result<Points> {
    let mut centres = Points::of_rows(space, rows.iter().copied().take(cells));
    let _held = job.memory.hold(3 * centres.bytes());
    let batches: Vec<&[Row]> = rows.chunks((BATCH_BYTES / space.dimensions).max(8)).collect();
    for _ in 0..rounds {
        let router = Router::new(job, space, &centres)?;
        let assigned = job.map(batches.len(), || (), |(), at| Ok(router.assign(space, batches[at].iter().copied())))?;
        let members = Groups::new(centres.len(), assigned.iter().flatten().map(|&cell| cell as usize).zip(0_u32..));
        let means = job.map(
            centres.len(),
            || (),
            |(), cell| Ok(mean(space, centres.get(cell), members.get(cell).iter().map(|&row| rows[row as usize]))),
        )?;
        centres.coordinates = means.into_iter().flatten().flatten().collect();
    }
    Ok(centres)
}

/// Sums differences from `near`, which keeps precision when all rows share a large offset.
fn mean<'a>(space: &Space, near: &[f32], rows: impl ExactSizeIterator<Item = Row<'a>>) -> Option<Vec<f32>> {
    let count = rows.len() as f32;
    let (mut sums, mut point) = (vec![0.0; near.len()], vec![0.0; near.len()]);
    for row in rows {
        space.point(row, &mut point);
        for ((sum, coordinate), near) in sums.iter_mut().zip(&point).zip(near) {
            *sum += coordinate - near;
        }
    }
    (count > 0.0).then(|| sums.iter().zip(near).map(|(sum, near)| near + sum / count).collect())
}

/// Sorts along a direction of wide spread, then does the same to each half.
fn order_by_halves(space: &Space, centres: &Points, order: &mut [usize]) {
    if order.len() <= 2 {
        return;
    }
    let to_row = |&centre: &usize| Row::of(centres.get(centre));
    let mut poles = [order[0], order[order.len() - 1]].map(|centre| centres.get(centre).to_vec());
    let half = order.len() / 2;
    // A few rounds of 2-means with equal halves turn any first direction into a good one.
    for _ in 0..3 {
        let side = |centre| {
            space.squared_distance(centres.get(centre), &poles[0])
                - space.squared_distance(centres.get(centre), &poles[1])
        };
        let mut sides: Vec<(f32, usize)> = order.iter().map(|&centre| (side(centre), centre)).collect();
        sides.sort_by(|a, b| a.0.total_cmp(&b.0));
        order.iter_mut().zip(sides).for_each(|(place, (_, centre))| *place = centre);
        for (pole, members) in poles.iter_mut().zip([&order[..half], &order[half..]]) {
            *pole = mean(&space.of_points(), pole, members.iter().map(to_row)).unwrap_or_default();
        }
    }
    let (first, second) = order.split_at_mut(half);
    order_by_halves(space, centres, first);
    order_by_halves(space, centres, second);
}
