//! The nearest join of a group so small that all its pairs are measured.

use super::Nearest;
use crate::engine::execute::Pairs;
use crate::engine::execute::scoped::Members;
use crate::engine::job::Result;

/// Adds each left row's nearest right rows to `pairs`.
pub(super) fn rank_all(
    join: &Nearest,
    left: Members,
    right: Members,
    pairs: &mut Pairs,
) -> Result<()> {
    let rowids = &right.bucket.chunk.rowids;
    let mut own = Pairs::default();
    let mut ranked = Vec::new();
    for &row in left.rows {
        let itself = join
            .skips_itself
            .then(|| left.bucket.chunk.rowids[row as usize]);
        own.resize(0);
        for &other in right
            .rows
            .iter()
            .filter(|&&other| Some(rowids[other as usize]) != itself)
        {
            own.push(
                row,
                other,
                join.space.distance(
                    left.bucket.row(row as usize),
                    right.bucket.row(other as usize),
                ),
            );
        }
        own.keep_within(0, join.threshold);
        if let Some(admits) = join.admits {
            own.retain(admits(left.bucket, right.bucket, &own)?.iter());
        }
        ranked.clear();
        ranked.extend(
            own.distances
                .iter()
                .zip(&own.right)
                .map(|(&distance, &other)| (distance, other)),
        );
        let order = |a: &(f64, u32), b: &(f64, u32)| {
            a.0.total_cmp(&b.0)
                .then(rowids[a.1 as usize].cmp(&rowids[b.1 as usize]))
        };
        if ranked.len() > join.k {
            ranked.select_nth_unstable_by(join.k, order);
            ranked.truncate(join.k);
        }
        ranked.sort_unstable_by(order);
        ranked
            .iter()
            .for_each(|&(distance, other)| pairs.push(row, other, distance));
        pairs.ranks.extend(1..=ranked.len() as i64);
    }
    Ok(())
}
