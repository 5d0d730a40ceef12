//! The threshold join of packed bits by *masks*:
//!
//! ```text
//!  for each mask:  rows --> key of the masked bits --> rows of one key --> count the differing bits
//! ```
//!
//! A pair may agree under several masks, and counts only under the first. Masks suit hashes and small radii. The pairs of
//! binary embeddings differ in too many bits to agree under any long mask, so those go by [leaves](super::leaves).

mod blocks;
mod masks;
mod meet;
mod method;
mod schemes;
mod words;

pub(super) use masks::Masks;
pub(super) use schemes::cheapest_masks;
pub(super) use words::Words;
