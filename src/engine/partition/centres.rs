//! Trains the centres, and orders them so that neighbours in space are neighbours on disk.

use super::Router;
use super::k_means::{k_means, mean};
use crate::engine::job::{Job, Result};
use crate::engine::vector::{Points, Row, Space};

const ROUNDS: usize = 4;

/// At most `cells` centres for `rows`, which come in random order.
pub fn train(job: &Job, space: &Space, rows: &[Row], cells: usize) -> Result<Points> {
    if rows.is_empty() || space.metric.counts_bits() {
        return Ok(Points::zeros(space.dimensions, 1));
    }
    let centres = k_means(job, space, rows, cells, ROUNDS, Router::assign_all)?;
    let mut order: Vec<usize> = (0..centres.len()).collect();
    order_by_halves(space, &centres, &mut order);
    Ok(centres.take(order.into_iter()))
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
        let mut sides: Vec<(f32, usize)> =
            order.iter().map(|&centre| (side(centre), centre)).collect();
        sides.sort_by(|a, b| a.0.total_cmp(&b.0));
        order
            .iter_mut()
            .zip(sides)
            .for_each(|(place, (_, centre))| *place = centre);
        for (pole, members) in poles.iter_mut().zip([&order[..half], &order[half..]]) {
            *pole = mean(&space.of_points(), pole, members.iter().map(to_row)).point;
        }
    }
    let (first, second) = order.split_at_mut(half);
    order_by_halves(space, centres, first);
    order_by_halves(space, centres, second);
}
