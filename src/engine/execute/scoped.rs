//! Joins in which rows match only within their groups, or only [`across`] them.
//!
//! ```text
//!                     .--> each large group --> cells of its own --> a join like any other
//!  rows --> by group -+
//!                     '--> small groups, in packs --> all pairs of each are measured
//! ```

mod across;
mod by_group;
mod counts;
mod join;
mod keys;
mod parts;
mod sifted;
mod small;

pub(super) use across::join_across;
pub(super) use counts::{common_keys, with_keys};
pub(super) use join::join;
pub(super) use keys::Keys;
pub use keys::key_type;
