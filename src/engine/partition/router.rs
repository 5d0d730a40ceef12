//! Finds a near centre for each row.
//!
//! Few centres are all scanned with the tile. Many are reached through levels of *pivots*: a row
//! goes to its nearest pivot, and then scans only the short list of centres around that pivot.
//! Wide rows go by the centres' sketches instead.

use super::k_means::k_means;
use super::{Prober, map_nearest};
use crate::engine::job::{Groups, Held, Job, Result};
use crate::engine::kernel::{Picks, Strip};
use crate::engine::vector::{Codes, Encoder, Points, Row, Space};

/// Up to this many centres, a full scan is as cheap as going through pivots.
const SCAN_ALL: usize = 1024;
const CENTRES_PER_PIVOT: usize = 16;
const SHORT_LIST: usize = 320;
/// Codes rank centres well only if the distances are this many times their rounding error.
const MIN_DISTANCE_TO_ERROR: f32 = 8.0;
/// The values that one thread assigns at a time.
const BATCH_VALUES: usize = 1 << 18;
/// With more short lists than this, a batch has too few rows for each to fill a tile or to use the CPU's cache.
const MANY_LISTS: usize = 512;

pub struct Router {
    way: Way,
    _held: Held,
}

enum Way {
    OneCell,
    Sketches(Prober),
    /// The origin of the codes, and the levels from the fewest pivots down to the centres themselves.
    Tiles(Vec<f32>, Vec<Level>),
}

struct Level {
    points: Points,
    codes: Codes,
    /// For each point of the level above, the points of this level to scan.
    lists: Vec<Picks>,
}

impl Router {
    pub fn new(job: &Job, space: &Space, centres: &Points) -> Result<Self> {
        if space.metric.counts_bits() {
            return Ok(Self {
                way: Way::OneCell,
                _held: job.memory.hold(0),
            });
        } else if Prober::suits(space.dimensions) {
            let prober = Prober::new(space, centres);
            let _held = job.memory.hold(prober.bytes());
            return Ok(Self {
                way: Way::Sketches(prober),
                _held,
            });
        }
        let origin = centres.median();
        let mut levels = Vec::new();
        let mut points = centres.clone();
        loop {
            let codes = Codes::of_points(space, &points, &origin);
            if points.len() <= SCAN_ALL {
                levels.push(Level {
                    lists: vec![codes.all().picks.clone()],
                    points,
                    codes,
                });
                break;
            }
            let mut shuffled: Vec<usize> = (0..points.len()).collect();
            shuffled.sort_by_cached_key(|&at| job.hash(at as u64));
            let rows: Vec<Row> = shuffled.iter().map(|&at| Row::of(points.get(at))).collect();
            let pivots = k_means(
                job,
                &space.of_points(),
                &rows,
                points.len() / CENTRES_PER_PIVOT,
                2,
                Self::assign_all,
            )?;
            let lists = map_nearest(job, space, &pivots, &points, SHORT_LIST, |_, nearest| {
                let mut list = Picks::with_capacity(nearest.len());
                nearest.iter().for_each(|&(at, _)| {
                    codes.pick(&mut list, at as usize, codes.square(at as usize))
                });
                list
            })?;
            levels.push(Level {
                points: std::mem::replace(&mut points, pivots),
                codes,
                lists,
            });
        }
        levels.reverse();
        let bytes = |level: &Level| {
            level.points.bytes() * 5 / 4 + level.lists.len() * SHORT_LIST * Picks::BYTES_PER_ROW
        };
        Ok(Self {
            _held: job.memory.hold(levels.iter().map(bytes).sum()),
            way: Way::Tiles(origin, levels),
        })
    }

    /// The cell of each row, found on all threads.
    pub(super) fn assign_all(
        job: &Job,
        space: &Space,
        centres: &Points,
        rows: &[Row],
    ) -> Result<Vec<u32>> {
        let router = Self::new(job, space, centres)?;
        let batches = Vec::from_iter(rows.chunks(batch_rows(space)));
        let start = |at: usize| Ok(router.start(space, batches[at].iter().copied()));
        let mut cells = job.map(batches.len(), start)?.concat();
        router.finish(job, space, &mut cells, |at| rows[at])?;
        Ok(cells)
    }

    /// The cell of each row. It depends on that row alone.
    pub fn assign<'a>(&self, space: &Space, rows: impl Iterator<Item = Row<'a>>) -> Vec<u32> {
        let rows = Vec::from_iter(rows);
        match &self.way {
            Way::OneCell => vec![0; rows.len()],
            Way::Sketches(prober) => prober.assign(&rows),
            Way::Tiles(origin, levels) => descend(space, origin, levels, &rows, 0),
        }
    }

    /// The origin, the upper levels and the last one, if that is best scanned for very many rows at once.
    fn split_levels(&self) -> Option<(&[f32], &[Level], &[Level])> {
        let Way::Tiles(origin, levels) = &self.way else {
            return None;
        };
        let (upper, last) = levels.split_at(levels.len() - 1);
        (last[0].lists.len() > MANY_LISTS).then_some((origin, upper, last))
    }

    /// The first of two steps that give the same as [`Self::assign`], in less time where the centres are many.
    /// It is for a few rows at a time, and may give only their pivots.
    pub fn start<'a>(&self, space: &Space, rows: impl Iterator<Item = Row<'a>>) -> Vec<u32> {
        match self.split_levels() {
            Some((origin, upper, _)) => descend(space, origin, upper, &Vec::from_iter(rows), 0),
            None => self.assign(space, rows),
        }
    }

    /// The second step, for many rows together and on all threads. It turns what the first has given into `cells`.
    pub fn finish<'a>(
        &self,
        job: &Job,
        space: &Space,
        cells: &mut [u32],
        row: impl Fn(usize) -> Row<'a> + Sync,
    ) -> Result<()> {
        let Some((origin, _, last)) = self.split_levels() else {
            return Ok(());
        };
        let keyed = cells.iter().map(|&pivot| pivot as usize).zip(0_u32..);
        let by_pivot = Groups::new(last[0].lists.len(), keyed);
        let mut batches = Vec::new();
        for (pivot, members) in by_pivot.iter() {
            batches.extend(members.chunks(batch_rows(space)).map(|some| (pivot, some)));
        }
        let found = job.map(batches.len(), |at| {
            let (pivot, members) = batches[at];
            let rows = Vec::from_iter(members.iter().map(|&at| row(at as usize)));
            Ok(descend(space, origin, last, &rows, pivot as u32))
        })?;
        let members = batches.iter().flat_map(|(_, members)| *members);
        for (&at, cell) in members.zip(found.into_iter().flatten()) {
            cells[at as usize] = cell;
        }
        Ok(())
    }
}

fn batch_rows(space: &Space) -> usize {
    (BATCH_VALUES / space.dimensions).max(8)
}

/// The point of the last of some `levels` that each row reaches, if all start at the list of this `pivot`.
fn descend(space: &Space, origin: &[f32], levels: &[Level], rows: &[Row], pivot: u32) -> Vec<u32> {
    let mut codes = Codes::with_capacity(space.dimensions, rows.len());
    let mut encoder = Encoder::new(space);
    for &row in rows {
        encoder.push_row(&mut codes, row, space.norm(row), origin);
    }
    let mut cells = vec![pivot; rows.len()];
    let mut order = Vec::from_iter(0..rows.len());
    let mut strip = Strip::default();
    let mut picks = Picks::default();
    let mut found = Vec::new();
    for level in levels {
        let above = cells.clone();
        order.sort_unstable_by_key(|&row| above[row]);
        for members in order.chunk_by(|&a, &b| above[a] == above[b]) {
            let list = &level.lists[above[members[0]] as usize];
            picks.reset(0);
            for &row in members {
                codes.pick(&mut picks, row, codes.square(row));
            }
            found.clear();
            space.kernel.nearest(
                &mut strip,
                codes.picked(&picks),
                level.codes.picked(list),
                &mut found,
            );
            for (&row, &(at, square)) in members.iter().zip(&found) {
                let too_coarse = list.len() > 1
                    && square < (MIN_DISTANCE_TO_ERROR * codes.errors()[row]).powi(2);
                cells[row] = if too_coarse {
                    level.nearest_by_points(space, rows[row], list, at as usize)
                } else {
                    list.row(at as usize)
                } as u32;
            }
        }
    }
    cells
}

impl Level {
    /// The slow and precise scan, for rows in a tight clump far from the origin.
    fn nearest_by_points(&self, space: &Space, row: Row, list: &Picks, guess: usize) -> usize {
        let mut point = vec![0.0; space.dimensions];
        space.point(row, &mut point);
        let distance = |at: usize| {
            (
                space.squared_distance(&point, self.points.get(list.row(at))),
                list.row(at),
            )
        };
        let guess = distance(guess);
        if guess.0 == 0.0 {
            return guess.1;
        }
        (0..list.len())
            .map(distance)
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .unwrap_or(guess)
            .1
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::engine::kernel::Kernel;
    use crate::engine::vector::Metric;

    #[test]
    fn nearly_all_rows_reach_their_nearest_centre() {
        let mut random = StdRng::seed_from_u64(3);
        let job = Job::for_test(64 << 20, 2);
        let space = Space::new(Metric::L2, 6, 1.0, Kernel::select(None));
        // The gap makes two tight clumps, in which codes alone cannot tell centres apart.
        for (cells, gap) in [(50, 0.0), (3000, 0.0), (12_000, 0.0), (200, 1e4)] {
            let mut points = |len: usize| Points {
                dimensions: 6,
                coordinates: (0..6 * len)
                    .map(|at| random.random::<f32>() + gap * (at / 6 % 2) as f32)
                    .collect(),
            };
            let centres = points(cells);
            let rows = points(500);
            let assigned = Router::new(&job, &space, &centres)
                .unwrap()
                .assign(&space, rows.iter().map(Row::of));
            let as_rows = Vec::from_iter(rows.iter().map(Row::of));
            let in_two_steps = Router::assign_all(&job, &space, &centres, &as_rows).unwrap();
            assert_eq!(in_two_steps, assigned);
            let good = rows.iter().zip(assigned).filter(|(row, cell)| {
                let least = centres
                    .iter()
                    .map(|centre| space.squared_distance(row, centre))
                    .fold(f32::MAX, f32::min);
                space.squared_distance(row, centres.get(*cell as usize)) <= least * 1.1
            });
            assert!(good.count() >= 490, "{cells} cells");
        }
    }
}
