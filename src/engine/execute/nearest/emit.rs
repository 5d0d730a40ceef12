//! Hands out a group's neighbours, for which it reads the columns of their buckets once more.

use super::best::Neighbour;
use super::join::Nearest;
use crate::engine::execute::Bucket;
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::sweep::{BucketStream, Outbox};
use crate::engine::job::{Groups, Job, Result};
use crate::engine::store::{Chunk, Selection};

/// A left row, and the place of a neighbour in its list.
type Place = (u32, u32);

/// `lists` has the neighbours of each of `rows`.
pub(super) fn emit(
    job: &Job,
    join: &Nearest,
    rows: &Bucket,
    lists: &[Vec<Neighbour>],
    collectors: Collectors,
) -> Result<()> {
    let side = join.right;
    let by_bucket = places_by_bucket(job, lists, side.buckets.len())?;
    let places = |bucket: usize| by_bucket.iter().flat_map(move |some| some.get(bucket));
    let neighbour = |&(row, place): &Place| lists[row as usize][place as usize];
    let buckets =
        Vec::from_iter((0..side.buckets.len()).filter(|&bucket| places(bucket).next().is_some()));
    // The rowids are known already.
    let selection = Selection {
        rowids: false,
        vectors: join.gives_vectors,
        ..side.selection.clone()
    };

    let stream = BucketStream::new(job, side, &buckets, &selection);
    let outboxes = stream.drain(
        job,
        || Outbox::new(job, collectors),
        |outbox, at, chunk| {
            let mut rowids = chunk.rowids.to_vec();
            for neighbour in places(buckets[at]).map(neighbour) {
                rowids[neighbour.row as usize] = neighbour.rowid;
            }
            let held = job.memory.hold(chunk.bytes());
            let bucket = Bucket::uncoded(
                Chunk {
                    rowids: rowids.into(),
                    ..chunk
                },
                Vec::new(),
                held,
            );
            for place @ &(row, rank) in places(buckets[at]) {
                let neighbour = neighbour(place);
                outbox.pairs.push(row, neighbour.row, neighbour.distance);
                outbox.pairs.ranks.push(i64::from(rank) + 1);
                if outbox.is_full() {
                    outbox.hand_over(rows, &bucket)?;
                }
            }
            outbox.hand_over(rows, &bucket)
        },
    )?;
    Outbox::finish_all(outboxes)
}

/// The places of all neighbours by their right bucket, for each thread's share of the left rows.
fn places_by_bucket(
    job: &Job,
    lists: &[Vec<Neighbour>],
    buckets: usize,
) -> Result<Vec<Groups<Place>>> {
    let rows = lists.len();
    // Each share has an entry for each bucket, which must not outweigh its rows.
    let shares = job.threads().min(rows.div_ceil(buckets));
    job.map(shares, |share| {
        let of_row = |row: usize| {
            let list = lists[row].iter().zip(0..);
            list.map(move |(neighbour, place)| (neighbour.bucket as usize, (row as u32, place)))
        };
        let own = rows * share / shares..rows * (share + 1) / shares;
        Ok(Groups::new(buckets, own.flat_map(of_row)))
    })
}
