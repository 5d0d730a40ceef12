//! Has other processes do all work on the vectors of a join.
//!
//! The client knows the cells and which rows take part. It hands out steps in rounds, and each round's replies shape the next:
//!
//! ```text
//!  tiles:     survey, on all --> calibrate and divide, on one --> shares of the graph
//!  sketches:  calibrate, on one --------------------------------> ranges of the probing rows
//!  bits:      choose masks or cells, on one --------------------> some masks each, or ranges of the right rows
//!  nearest:   calibrate, on one --------------------------------> ranges of the left rows
//!  within:    each worker takes some groups whole. A large group is a join of its own.
//! ```

mod dispatch;
mod groups;
mod rows;
mod shares;
mod step;

pub use dispatch::Dispatch;
pub(super) use groups::with_groups;
pub(super) use rows::Rows;
pub(super) use shares::of_tiles;
pub use step::Step;
pub(super) use step::{Action, Call, Part};
