//! A light k-means.

use crate::engine::job::{Groups, Job, Result};
use crate::engine::vector::{Points, Row, Space};

/// Gives the number of a near centre for each row.
type Assign = fn(&Job, &Space, &Points, &[Row]) -> Result<Vec<u32>>;

/// Starts from the first `cells` rows. A centre that attracts no row is dropped.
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
    for _ in 0..rounds {
        let assigned = assign(job, space, &centres, rows)?;
        let members = Groups::new(centres.len(), assigned.iter().map(|&cell| cell as usize).zip(0_u32..));
        let means = job.map(centres.len(), |cell| {
            Ok(mean(space, centres.get(cell), members.get(cell).iter().map(|&row| rows[row as usize])))
        })?;
        centres.coordinates = means.into_iter().flatten().flatten().collect();
    }
    Ok(centres)
}

/// Sums differences from `near`, which keeps precision when all rows share a large offset.
pub(super) fn mean<'a>(space: &Space, near: &[f32], rows: impl ExactSizeIterator<Item = Row<'a>>) -> Option<Vec<f32>> {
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
