//! Joins in which rows match only within their groups.
//!
//! ```text
//!                     .--> each large group --> cells of its own --> a join like any other
//!  rows --> by group -+
//!                     '--> small groups, in packs --> all pairs of each are measured
//! ```

mod by_group;
mod join;
mod keys;
mod own_cells;
mod parts;
mod small;

pub(super) use join::join;
pub(super) use keys::Keys;
pub use keys::key_type;
pub(super) use own_cells::with_own_cells;
