//! Decides the pairs that sketches, signs or codes have let through, from their stored values.
//!
//! Tiles and probes have the values at hand, and decide their own pairs in `tiles/edge.rs` and `nearest/search.rs`.

mod candidates;
mod components;
mod groups;
mod hubs;
mod measure;
mod regroup;
mod shipping;

pub(super) use candidates::{Candidates, Graph, Writer};
pub(super) use groups::{Recheck, require_room_for_copies};
pub(super) use hubs::Hubs;
pub(super) use measure::Group;
pub(super) use regroup::copy_rows;
pub(super) use shipping::RowBins;
