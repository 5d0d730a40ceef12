//! Joins a group so small that all its pairs are measured.

use crate::engine::execute::{Bucket, Join, Pairs, Ranking};
use crate::engine::job::Result;
use crate::engine::vector::QuickTest;

/// The rows of a bucket that are in one group.
#[derive(Clone, Copy)]
pub struct Members<'a> {
    pub bucket: &'a Bucket,
    pub rows: &'a [u32],
}

/// Adds the group's pairs to `pairs`.
pub fn measure_all(join: &Join, left: Members, right: Members, pairs: &mut Pairs) -> Result<()> {
    let mut own = Pairs::default();
    let mut quick = QuickTest::new(&join.space, join.element(), join.goal.threshold);
    for (at, &row) in left.rows.iter().enumerate() {
        // In a self-join a row meets only those after it.
        let others = if join.right.is_none() {
            &right.rows[at + 1..]
        } else {
            right.rows
        };
        let mut measure = |pairs: &mut Pairs| {
            let first = pairs.len();
            let values = left.bucket.row(row as usize);
            for &other in others {
                let other_values = right.bucket.row(other as usize);
                if let Some(distance) = quick.distance(values, other_values) {
                    pairs.push(row, other, distance);
                }
            }
            pairs.keep_within(first, join.goal.threshold);
        };
        let Some(ranking) = join.goal.ranking else {
            measure(pairs);
            continue;
        };
        own.resize(0);
        measure(&mut own);
        if let Some(admits) = join.admits {
            own.retain(admits(left.bucket, right.bucket, &own)?.iter());
        }
        let rowid = left.bucket.chunk.rowids[row as usize];
        for ((distance, other), rank) in nearest(&own, ranking, rowid, right.bucket)
            .into_iter()
            .zip(1..)
        {
            pairs.push(row, other, distance);
            pairs.ranks.push(rank);
        }
    }
    Ok(())
}

/// The distances and right rows of the nearest of one row's pairs, in order. Ties go to the lower rowid.
fn nearest(own: &Pairs, ranking: Ranking, rowid: i64, right: &Bucket) -> Vec<(f64, u32)> {
    let rowid_of = |row: u32| right.chunk.rowids[row as usize];
    let all = own.distances.iter().copied().zip(own.right.iter().copied());
    let is_candidate = |&(distance, other): &(f64, u32)| {
        let is_itself = ranking.skips_itself && rowid_of(other) == rowid;
        !is_itself && ranking.least_distance.is_none_or(|least| distance >= least)
    };
    let mut ranked = Vec::from_iter(all.filter(is_candidate));
    let order = |a: &(f64, u32), b: &(f64, u32)| {
        a.0.total_cmp(&b.0).then(rowid_of(a.1).cmp(&rowid_of(b.1)))
    };
    if ranked.len() > ranking.k {
        ranked.select_nth_unstable_by(ranking.k, order);
        ranked.truncate(ranking.k);
    }
    ranked.sort_unstable_by(order);
    ranked
}
