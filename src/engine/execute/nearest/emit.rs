//! Hands out a group's neighbours, for which it reads the columns of their buckets once more.

use super::Nearest;
use super::best::Neighbour;
use crate::engine::execute::{Bucket, Collector, Pairs};
use crate::engine::job::{Groups, Job, Result};
use crate::engine::store::{Chunk, Selection};

const PAIRS_AT_A_TIME: usize = 8192;

/// `lists` has the neighbours of each of `rows`.
pub(super) fn emit<C: Collector>(
    job: &Job,
    join: &Nearest,
    rows: &Bucket,
    lists: &[Vec<Neighbour>],
    collector: impl Fn() -> C + Sync,
) -> Result<()> {
    let side = join.right;
    let places = lists.iter().zip(0..).flat_map(|(list, row)| {
        list.iter()
            .zip(0..)
            .map(move |(neighbour, place)| (neighbour.bucket as usize, (row, place)))
    });
    let by_bucket: Groups<(u32, u32)> = Groups::new(side.buckets.len(), places);
    let neighbour = |&(row, place): &(u32, u32)| lists[row as usize][place as usize];
    let buckets: Vec<usize> = (0..side.buckets.len())
        .filter(|&bucket| !by_bucket.get(bucket).is_empty())
        .collect();
    // The rowids are known already.
    let selection = Selection {
        rowids: false,
        vectors: join.gives_vectors,
        ..side.selection.clone()
    };

    let states = side.read_buckets(job, &buckets, &selection, |fetched| {
        job.drain(
            fetched,
            || (collector(), Pairs::default()),
            |(collector, pairs), (numbers, mut fetched)| {
                for &number in numbers {
                    let chunk = side.chunk(number, &selection, &mut fetched)?;
                    let mut rowids = chunk.rowids.to_vec();
                    let held = job.memory.hold(chunk.bytes());
                    by_bucket
                        .get(number)
                        .iter()
                        .map(neighbour)
                        .for_each(|own| rowids[own.row as usize] = own.rowid);
                    let bucket = Bucket::uncoded(
                        Chunk {
                            rowids: rowids.into(),
                            ..chunk
                        },
                        Vec::new(),
                        held,
                    );
                    for some in by_bucket.get(number).chunks(PAIRS_AT_A_TIME) {
                        pairs.resize(0);
                        some.iter().for_each(|place| {
                            pairs.push(place.0, neighbour(place).row, neighbour(place).distance)
                        });
                        pairs.ranks = some
                            .iter()
                            .map(|(_, place)| i64::from(*place) + 1)
                            .collect();
                        job.stats.pairs.add(some.len() as u64);
                        collector.collect(rows, &bucket, pairs)?;
                    }
                }
                Ok(())
            },
        )
    })?;
    states
        .into_iter()
        .try_for_each(|(mut collector, _)| collector.finish())
}
