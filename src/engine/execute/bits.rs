//! The threshold join of packed bits. Cells would prune little here, so rows are matched by some of their bits instead.
//!
//! ```text
//!  for each mask:  rows --> key of the masked bits --> rows of one key --> count the differing bits
//! ```
//!
//! A pair may agree under several masks, and counts only under the first.

mod blocks;
mod choose;
mod masks;
mod meet;
mod words;

pub(super) use blocks::run;
pub(super) use choose::choose;
pub(super) use masks::Masks;
pub(super) use words::Words;
