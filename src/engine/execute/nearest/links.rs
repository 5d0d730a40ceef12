//! The nearest join of two large sides, by *links*: each row keeps a list of the nearest right rows that it has met.
//!
//! ```text
//!  rows --> codes --> round:  groups --> leaves --> circles --> circles ... --> recheck --> the best k
//!             |         ^                   |          |
//!             |         '-- not yet --------+----------+
//!             '--> true neighbours of a sample: does it have enough of them in its lists?
//! ```
//!
//! A *round* sends each row to a few of its nearest leaders, and splits each leader's *group* into small *leaves* in the
//! same way. All pairs of a leaf meet by their codes, and each row is offered to the list of the other. Then the rows
//! that one row lists, and those that list it, meet as that row's *circle*. Neighbours of neighbours are likely to be
//! neighbours, so this finds most of what the leaves have missed.
//!
//! Rows that do not fit in memory are dealt out to *parts* of near groups in each round, and their lists are merged
//! afterwards. *Hops* then reach the neighbours of neighbours that were in other parts. The work for a row hardly grows
//! with the number of rows.

mod circles;
mod hops;
mod improve;
mod leaders;
mod lists;
mod meet;
mod method;
mod pace;
mod part;
mod plan;
mod rounds;
mod samples;
mod shape;
mod shelves;
mod split;
mod survey;

pub use method::Links;
pub use plan::{may_link, offer};
