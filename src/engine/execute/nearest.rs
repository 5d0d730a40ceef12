//! The nearest join: a threshold join in which each left row has a radius of its own, which shrinks.
//!
//! Left rows are taken a memory-full at a time, near cells together. The right cells that they need stream past twice:
//!
//! ```text
//!  group of left rows --> home cells --> a radius for each row --> cells within its gap --> the best k
//! ```

mod best;
mod bits;
mod calibrate;
mod copies;
mod emit;
mod group;
mod join;
mod method;
mod probe;
mod search;

pub(super) use copies::Thinning;
pub use join::FEW_ROWS;
pub(super) use method::{Search, offer};
