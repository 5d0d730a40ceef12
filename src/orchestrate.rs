//! Decides what to compare and in which order. Nothing here does I/O.

mod belady;
mod calibrate;
mod geometry;
mod gorder;
mod graph;
mod prune;
#[cfg(feature = "distributed")]
mod runs;
mod schedule;

pub use belady::{Cache, Move};
pub use calibrate::{Costs, Evidence, Need, Observation, REACH_STEPS, Recall, Sieves, calibrate, is_sparse};
pub use geometry::{Cell, Cells, Geometry};
pub use graph::{BucketGraph, BucketId, CellGraph};
pub use prune::{Levels, Scores};
#[cfg(feature = "distributed")]
pub use runs::{Run, cut_into_runs};
pub use schedule::{Block, Schedule};
