//! The threshold join of packed bits. It takes the cheaper of two ways:
//!
//! ```text
//!  masks:  for each mask:  rows --> key of the masked bits --> rows of one key --> count the differing bits
//!  cells:  right rows --> by nearest centre;  left rows --> the cells within their gap --> count the differing bits
//! ```
//!
//! Masks suit hashes and small radii. A pair may agree under several, and counts only under the first.
//! Cells suit binary embeddings, whose pairs differ in too many bits to agree under any long mask.

mod blocks;
mod centres;
mod masks;
mod meet;
mod plan;
mod probe;
mod schemes;
mod survey;
mod words;

pub(super) use plan::{BitMethod, offer};
pub(super) use words::Words;
