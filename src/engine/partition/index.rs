//! The centre index: the nearest centres of each of many points.

use hnsw_rs::prelude::{Distance, Hnsw};

use crate::engine::job::{Job, Result};
use crate::engine::kernel::{Picks, STRIP, Strip};
use crate::engine::vector::{Codes, Points, Space};

/// A tile scan takes about a nanosecond a pair, and HNSW hundreds of microseconds a centre. So
/// HNSW pays only when both the queries and the centres are this many.
const HNSW_FROM: usize = 1 << 17;
const HNSW_BYTES_PER_CENTRE: usize = 2048;

/// Calls `each` with the number of each query and its (about) `count` nearest centres, nearest
/// first, with their distances.
pub fn map_nearest<T: Send>(
    job: &Job,
    space: &Space,
    queries: &Points,
    centres: &Points,
    count: usize,
    each: impl Fn(usize, &[(u32, f32)]) -> T + Sync,
) -> Result<Vec<T>> {
    let measured = |query: usize, candidates: &mut dyn Iterator<Item = u32>| {
        let distance = |centre| {
            space
                .squared_distance(queries.get(query), centres.get(centre as usize))
                .sqrt()
        };
        // Distances are not negative, so their bits sort like them.
        let mut keys: Vec<u64> = candidates
            .map(|centre| u64::from(distance(centre).to_bits()) << 32 | u64::from(centre))
            .collect();
        keys.sort_unstable();
        each(
            query,
            &keys
                .iter()
                .map(|&key| (key as u32, f32::from_bits((key >> 32) as u32)))
                .collect::<Vec<_>>(),
        )
    };
    let hnsw_bytes = centres.bytes() + centres.len() * HNSW_BYTES_PER_CENTRE;
    if queries.len().min(centres.len()) >= job.tuning.hnsw_from.unwrap_or(HNSW_FROM)
        && hnsw_bytes <= job.memory.planning().centre_index
    {
        job.log(format_args!(
            "{} centres are searched through an HNSW index",
            centres.len()
        ));
        let _held = job.memory.hold(hnsw_bytes);
        by_hnsw(job, space, queries, centres, count, measured)
    } else {
        by_scan(job, space, queries, centres, count, measured)
    }
}

fn by_scan<T: Send>(
    job: &Job,
    space: &Space,
    queries: &Points,
    centres: &Points,
    count: usize,
    each: impl Fn(usize, &mut dyn Iterator<Item = u32>) -> T + Sync,
) -> Result<Vec<T>> {
    let origin = centres.median();
    let query_codes = Codes::of_points(space, queries, &origin);
    let codes = Codes::of_points(space, centres, &origin);
    let _held = job.memory.hold((queries.bytes() + centres.bytes()) / 4);
    let scratch = || (Strip::default(), Picks::default(), Vec::new(), Vec::new());
    let strips = job.map_with(
        queries.len().div_ceil(STRIP),
        scratch,
        |(strip, picks, products, keys), number| {
            let rows = number * STRIP..queries.len().min((number + 1) * STRIP);
            picks.reset(0);
            rows.clone()
                .for_each(|row| query_codes.pick(picks, row, 0.0));
            products.clear();
            space
                .kernel
                .products(strip, query_codes.picked(picks), codes.all(), products);
            let mut results = Vec::with_capacity(STRIP);
            for (query, products) in
                rows.zip(products.chunks(codes.all().picks.padded_len().max(1)))
            {
                let square = |centre| {
                    (query_codes.square(query) + codes.square(centre) - 2.0 * products[centre])
                        .abs()
                };
                keys.clear();
                keys.extend(
                    (0..centres.len())
                        .map(|centre| u64::from(square(centre).to_bits()) << 32 | centre as u64),
                );
                if count < keys.len() {
                    keys.select_nth_unstable(count);
                }
                results.push(each(
                    query,
                    &mut keys.iter().take(count).map(|&key| key as u32),
                ));
            }
            Ok(results)
        },
    )?;
    Ok(strips.into_iter().flatten().collect())
}

struct Squared(Space);

impl Distance<f32> for Squared {
    /// Centres are finite and of bounded size, so this is never the NaN on which the index panics.
    fn eval(&self, x: &[f32], y: &[f32]) -> f32 {
        self.0.squared_distance(x, y)
    }
}

fn by_hnsw<T: Send>(
    job: &Job,
    space: &Space,
    queries: &Points,
    centres: &Points,
    count: usize,
    each: impl Fn(usize, &mut dyn Iterator<Item = u32>) -> T + Sync,
) -> Result<Vec<T>> {
    let index = Hnsw::new(12, centres.len(), 16, 48, Squared(*space));
    // Parallel insertion would give another graph each time, and so other pairs.
    for (at, centre) in centres.iter().enumerate() {
        job.check()?;
        index.insert_slice((centre, at));
    }
    job.map(queries.len(), |query| {
        let found = index.search(queries.get(query), count, count.max(32));
        Ok(each(
            query,
            &mut found.iter().map(|neighbour| neighbour.d_id as u32),
        ))
    })
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::engine::kernel::Kernel;
    use crate::engine::vector::Metric;

    #[test]
    fn scan_and_hnsw_both_find_the_nearest_centres_and_repeat_themselves() {
        let mut random = StdRng::seed_from_u64(4);
        let job = Job::for_test(64 << 20, 2);
        let space = Space::new(Metric::L2, 8, 1.0, Kernel::select(None));
        let centres = Points {
            dimensions: 8,
            coordinates: (0..8 * 600).map(|_| random.random()).collect(),
        };
        let ids = |_, found: &mut dyn Iterator<Item = u32>| found.collect::<Vec<_>>();
        let hnsw = by_hnsw(&job, &space, &centres, &centres, 10, ids).unwrap();
        assert_eq!(
            hnsw,
            by_hnsw(&job, &space, &centres, &centres, 10, ids).unwrap()
        );
        for lists in [
            hnsw,
            by_scan(&job, &space, &centres, &centres, 10, ids).unwrap(),
        ] {
            let mut found = 0;
            for (query, list) in centres.iter().zip(lists) {
                let mut all: Vec<u32> = (0..600).collect();
                all.sort_by_key(|&at| {
                    space
                        .squared_distance(query, centres.get(at as usize))
                        .to_bits()
                });
                found += all[..10].iter().filter(|at| list.contains(at)).count();
            }
            assert!(found > 5700, "{found}");
        }
    }
}
