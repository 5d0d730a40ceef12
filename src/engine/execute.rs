//! Runs a join over stores. Every join takes the same five steps:
//!
//! | step | where | what it does |
//! |---|---|---|
//! | Goal | [`goal`] | Says what to keep: the pairs within a threshold, or each row's nearest. |
//! | Survey | [`survey`] | Samples rows, whose true neighbours show what each setting would miss. |
//! | Plan | [`plan`] | Holds the cheapest method and setting that meet the recall. It is a plain value. |
//! | Memory plan | [`MemoryPlan`](super::job::MemoryPlan) | Gives the size of every buffer. |
//! | Sweep | [`sweep`] | Runs the method's work on all threads, with reads ahead, and hands the pairs on. |
//!
//! [`run`] takes a join through them. The methods are [`tiles`], [`sketched`], [`leaves`], [`bits`] and [`nearest`].

mod answer_size;
mod bits;
mod bucket;
mod goal;
mod join;
mod kept;
mod leaves;
mod method;
mod nearest;
mod output;
mod own_cells;
mod pairs;
mod plan;
mod recheck;
mod remote;
mod rows;
mod run;
mod scoped;
mod side;
mod sketched;
mod sorted;
mod survey;
mod sweep;
#[cfg(test)]
mod testing;
mod threshold;
mod tiles;
mod worker;
mod workers;

pub use bucket::Bucket;
pub use goal::{Goal, Ranking};
pub use join::{Admits, Join};
pub use kept::Kept;
pub use leaves::suits_leaves;
pub use nearest::{FEW_ROWS, may_link};
pub use output::{JoinSide, Orientation, Output, OutputColumn};
pub use pairs::{Collector, Pairs};
pub use remote::{Dispatch, Step};
pub use rows::{
    Answers, Copies, Corpus, count_neighbours, deduplicate, find_clusters, find_groups,
    find_novelty, require_foldable,
};
pub use scoped::key_type;
pub use side::{Remote, Side};
pub use sketched::may_sketch;
pub use threshold::{estimate_threshold, sample_shares, sample_test};
pub use workers::Workers;
