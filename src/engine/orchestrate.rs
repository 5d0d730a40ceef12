//! Decides what to compare and in which order. Nothing here does I/O.

mod belady;
mod calibrate;
pub mod cost;
mod cut;
mod divide;
mod geometry;
mod gorder;
mod graph;
mod prune;
mod schedule;
mod sieves;

pub use belady::{Block, Cache, Move};
pub use calibrate::{
    Choices, Costs, Evidence, Levels, Need, Observation, Recall, STAND_INS, Setting, calibrate,
    is_sparse, most_misses,
};
pub use cost::{CostModel, Nanos};
pub use cut::Cut;
pub use divide::{Members, Portion, divide};
pub use geometry::{Cell, Cells, Geometry};
pub use graph::{BucketGraph, BucketId, CellGraph};
pub use prune::Scores;
pub use schedule::Schedule;
pub use sieves::{REACH_STEPS, Sieves};
