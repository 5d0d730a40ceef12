//! The join by *leaves*: small overlapping groups of rows, within which all pairs are compared by their signs.
//!
//! ```text
//!  rows --> signs --+--> sample --> a tree for each round --> survey: are the sampled pairs found yet?
//!                   |                    |
//!                   '--> round:  nearest leaders --> groups --> leaves --> candidates --> recheck --> pairs
//! ```
//!
//! A *round* sends each row to a few of its nearest *leaders*, and splits each leader's *group* again in the same way.
//! Two near rows are likely to share a leaf, and each further round is another chance. The work for a row hardly grows
//! with the number of rows, so leaves suit large joins in which rows have few neighbours.

mod cost;
mod growing;
mod leaf;
mod limits;
mod memberships;
mod method;
mod plan;
mod rival;
mod round;
mod router;
mod search;
mod signs;
mod stages;
mod survey;
mod tree;
mod values;

pub(super) use method::Leaves;
pub use plan::suits_leaves;
pub(super) use plan::{Findings, Prospect, is_possible, offer};
pub(super) use rival::{Fallback, Rival};
pub(super) use signs::{ShippedSigns, Signs};
pub(super) use stages::{OnRows, OnSigns, Verdict};
pub(super) use survey::Surveyor;
