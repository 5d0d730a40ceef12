//! The bucket sieve: scores pairs of cells, so that those past a cut can be dropped.
//!
//! There are two scores, and calibration picks one. *Rank* is the place of one centre among the
//! other's nearest. *Arccos* is the paper's probabilistic pruning: each neighbour counts with the
//! angle of the cap that it cuts from the ball around a cell, and the farthest go first.

use super::{Cells, Geometry, Levels};
use crate::engine::job::{Groups, Job, Result};
use crate::engine::partition::map_nearest;

/// Each level holds about this many times the neighbours of the one before.
const GROWTH: f32 = 1.2;
const LONGEST_LIST: usize = 512;

pub struct Scores {
    /// For each left cell, the right cells that are scored, in rising order.
    pairs: Groups<(u32, Levels)>,
    symmetric: bool,
}

impl Scores {
    pub const RANK: usize = 0;
    pub const ARCCOS: usize = 1;
    /// The level of every pair that is in no list. A cut here drops nothing.
    pub const ALL: u8 = 36;

    /// The lists take about `bytes` of memory at their peak.
    pub fn new(job: &Job, geometry: &Geometry, bytes: usize) -> Result<Self> {
        let occupied = |side: Cells| side.cells.iter().filter(|cell| cell.rows > 0).count();
        let lefts = occupied(geometry.left);
        let rights = occupied(geometry.right);
        let lists = if geometry.symmetric {
            lefts
        } else {
            2 * lefts.min(rights)
        };
        let entry_bytes = 2 * size_of::<(u32, u32, Levels)>();
        let length = (bytes / entry_bytes / lists.max(1)).clamp(8, LONGEST_LIST);
        let _held = job
            .memory
            .hold(bytes.min(entry_bytes * length * (lefts + rights)));

        let mut pairs = score_lists(job, geometry, length)?.concat();
        if geometry.symmetric {
            pairs
                .iter_mut()
                .for_each(|(a, b, _)| (*a, *b) = (*a.min(b), *a.max(b)));
        } else {
            pairs.extend(
                score_lists(job, &geometry.mirrored(), length)?
                    .into_iter()
                    .flatten()
                    .map(|(b, a, levels)| (a, b, levels)),
            );
        }
        let by_right = Groups::new(
            geometry.right.cells.len(),
            pairs
                .iter()
                .map(|&(a, b, levels)| (b as usize, (a, levels))),
        );
        // Going through the right cells in order sorts each left cell's list. A pair can be in
        // the lists of both its cells, and then it takes the lower level.
        pairs.clear();
        let mut last_at = vec![usize::MAX; geometry.left.cells.len()];
        for (b, list) in by_right.iter() {
            for &(a, levels) in list {
                match pairs
                    .get_mut(last_at[a as usize])
                    .filter(|pair| pair.1 == b as u32)
                {
                    Some((_, _, known)) => {
                        *known = [known[0].min(levels[0]), known[1].min(levels[1])]
                    }
                    None => {
                        last_at[a as usize] = pairs.len();
                        pairs.push((a, b as u32, levels));
                    }
                }
            }
        }
        drop(by_right);
        let pairs = Groups::new(
            geometry.left.cells.len(),
            pairs
                .iter()
                .map(|&(a, b, levels)| (a as usize, (b, levels))),
        );
        Ok(Self {
            pairs,
            symmetric: geometry.symmetric,
        })
    }

    pub fn bytes(&self) -> usize {
        self.pairs.bytes()
    }

    pub fn levels(&self, left: u32, right: u32) -> Levels {
        let (a, b) = if self.symmetric {
            (left.min(right), left.max(right))
        } else {
            (left, right)
        };
        let list = self.pairs.get(a as usize);
        list.binary_search_by_key(&b, |pair| pair.0)
            .map_or([Self::ALL; 2], |at| list[at].1)
    }

    /// Every scored pair of a left and a right cell.
    pub fn iter(&self) -> impl Iterator<Item = (u32, u32, Levels)> + Clone {
        self.pairs
            .iter()
            .flat_map(|(a, list)| list.iter().map(move |&(b, levels)| (a as u32, b, levels)))
    }
}

/// Scores each left cell's nearest right cells that pass the triangle test.
fn score_lists(
    job: &Job,
    geometry: &Geometry,
    length: usize,
) -> Result<Vec<Vec<(u32, u32, Levels)>>> {
    let (lefts, queries) = geometry.left.occupied();
    let (rights, centres) = geometry.right.occupied();
    // Where one side has far more cells, each of them gets a shorter list, so that a level means
    // the same number of pairs from both sides.
    let stretch = (lefts.len() as f32 / rights.len() as f32).max(1.0);
    map_nearest(
        job,
        &geometry.space,
        &queries,
        &centres,
        (length as f32 / stretch) as usize,
        |query, nearest| {
            let a = lefts[query];
            let own = geometry.symmetric.then_some((a, 0.0));
            let others = nearest
                .iter()
                .map(|&(at, distance)| (rights[at as usize], distance))
                .filter(|&(b, _)| Some(b) != own.map(|own| own.0));
            let list: Vec<(u32, f32)> = own.into_iter().chain(others).collect();
            let ball = geometry.left.cells[a as usize].radius
                + list
                    .first()
                    .and_then(|&(b, _)| geometry.radius(a, b))
                    .unwrap_or(0.0);
            let shares = arccos_shares(list.iter().map(|&(_, distance)| distance), ball);
            let scored = list
                .iter()
                .zip(shares)
                .enumerate()
                .filter(|&(_, (&(b, distance), _))| geometry.may_match(a, b, distance));
            scored
                .map(|(rank, (&(b, _), share))| {
                    (
                        a,
                        b,
                        [rank as f32, share * list.len() as f32]
                            .map(|place| level((place + 1.0) * stretch)),
                    )
                })
                .collect()
        },
    )
}

/// For neighbours from the nearest to the farthest: the share of the summed cap angles that is
/// kept if this neighbour and all beyond it are pruned.
fn arccos_shares(distances: impl Iterator<Item = f32>, ball: f32) -> impl Iterator<Item = f32> {
    let angles: Vec<f32> = distances
        .map(|distance| (distance / 2.0 / ball).min(1.0).acos())
        .collect();
    let total = angles.iter().sum::<f32>().max(f32::MIN_POSITIVE);
    angles.into_iter().scan(0.0, move |kept, angle| {
        Some(std::mem::replace(kept, *kept + angle) / total)
    })
}

fn level(place: f32) -> u8 {
    ((place.ln() / GROWTH.ln()).ceil() as u8).min(Scores::ALL - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_neighbour_whose_plane_misses_the_ball_costs_nothing_to_prune() {
        let shares: Vec<f32> = arccos_shares([0.0, 1.0, 2.0, 5.0].into_iter(), 1.0).collect();
        // The angles are 90, 60, 0 and 0 degrees.
        assert!(
            shares
                .iter()
                .zip([0.0, 0.6, 1.0, 1.0])
                .all(|(share, expected)| (share - expected).abs() < 1e-6),
            "{shares:?}"
        );
    }

    #[test]
    fn the_longest_list_has_levels_to_its_end() {
        assert_eq!(
            (level(1.0), level(LONGEST_LIST as f32)),
            (0, Scores::ALL - 1)
        );
    }
}
