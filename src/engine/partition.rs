//! Divides space into cells, each around a centre, and assigns rows to them.
//!
//! Good cells make a join fast. Nothing here can make one wrong: a row may lie in any cell.

mod centres;
mod index;
mod k_means;
mod probe;
mod router;
mod sample;

pub use centres::train;
pub use index::map_nearest;
pub use probe::{Prober, Probing};
pub use router::Router;
pub use sample::{CellCount, Sample, SampleSize};
