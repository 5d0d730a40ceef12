//! Hands all work on the vectors of a join to other processes.
//!
//! The client knows the cells and which rows take part. One executor makes the [`Plan`](super::plan::Plan) and cuts the
//! join into shares. Each share is that plan with some of the rows:
//!
//! ```text
//!  tiles:     survey, on all --> plan, on one --> stretches of the graph
//!  sketches:  plan, on one ---------------------> ranges of the probing rows
//!  leaves:    an [`exchange`], or else plan, on one --> ranges of the rows
//!  bits:      plan, on one ---------------------> some masks each, or ranges of the right rows
//!  nearest:   plan, on one ---------------------> ranges of the left rows
//!  within:    each executor takes some groups whole. A large group is a join of its own.
//! ```

mod dispatch;
mod exchange;
mod groups;
mod rounds;
mod rows;
mod shares;
mod step;

pub use dispatch::Dispatch;
pub(super) use groups::with_groups;
pub(super) use rows::Rows;
pub(super) use shares::shares_of;
pub use step::Step;
pub(super) use step::{Action, Part, Task};
