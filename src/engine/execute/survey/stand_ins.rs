//! Makes up neighbours for sampled rows, where true ones are too rare to calibrate by.
//!
//! A stand-in lies at the threshold from its row, in the direction between two other sampled rows. So it varies as the
//! data does, and has no leaning towards its row's own cell. A step towards a near row would have that leaning, and
//! would make the join look easier than it is.

use crate::engine::job::Job;
use crate::engine::orchestrate::STAND_INS;
use crate::engine::vector::{Points, Space};

/// A sample with stand-ins has as many rows as would lose this many at the recall that is asked for.
pub const STAND_IN_MISSES: f64 = 12.0;

/// The stand-ins of one of the `samples`. There are fewer than [`STAND_INS`] only where many samples are copies.
pub fn stand_ins(job: &Job, space: &Space, samples: &Points, sample: usize, radius: f32) -> Points {
    let other = |draw: usize| {
        samples.get(job.hash((sample as u64) << 16 | draw as u64) as usize % samples.len())
    };
    let moved = |draw: usize| {
        space.moved(
            samples.get(sample),
            other(2 * draw),
            other(2 * draw + 1),
            radius,
        )
    };
    let coordinates = (0..2 * STAND_INS)
        .filter_map(moved)
        .take(STAND_INS)
        .flatten()
        .collect();
    Points {
        dimensions: space.dimensions,
        coordinates,
    }
}
