//! The paper's join: pairs of buckets meet in memory, in an order that a small cache can serve.
//!
//! ```text
//!  cells --> bucket sieve --> graph --> schedule --> row sieve --> tile of int8 codes --> recheck --> pairs
//!                 ^                                      ^
//!                 '--------------- survey ---------------'
//! ```

mod earlier;
mod edge;
mod method;
mod pipeline;
mod plan;
mod plane;
mod prefix;
mod row_sieve;
mod samples;
mod survey;

pub(super) use method::Tiles;
pub(super) use plan::{Tallies, offer, search_part, survey_size};
