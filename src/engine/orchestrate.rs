//! Decides what to compare and in which order. Nothing here does I/O.

mod belady;
mod calibrate;
#[cfg(feature = "distributed")]
mod divide;
mod geometry;
mod gorder;
mod graph;
mod prune;
mod schedule;

pub use belady::{Block, Cache, Move};
pub use calibrate::{Costs, Evidence, Need, Observation, REACH_STEPS, Recall, Sieves, calibrate, is_sparse};
#[cfg(feature = "distributed")]
pub use divide::{Portion, divide};
pub use geometry::{Cell, Cells, Geometry};
pub use graph::{BucketGraph, BucketId, CellGraph};
pub use prune::{Levels, Scores};
pub use schedule::Schedule;
