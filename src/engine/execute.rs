//! Runs a join over stores: calibrates the sieves, follows a schedule, and hands out pairs.

mod bits;
mod bucket;
mod edge;
mod join;
mod nearest;
mod output;
mod pipeline;
mod plan;
mod plane;
mod prefix;
mod remote;
mod rows;
mod run;
mod samples;
mod scoped;
mod side;
mod sketched;
mod stand_ins;
mod stream;
mod survey;
mod threshold;
mod worker;

pub use bucket::Bucket;
pub use edge::{Collector, Pairs};
pub use join::Join;
pub use nearest::{Admits, FEW_ROWS, Ranking};
pub use output::{JoinSide, Orientation, Output, OutputColumn};
pub use remote::{Dispatch, Step};
pub use rows::{Answers, Copies, Corpus, count_neighbours, deduplicate, find_groups};
pub use scoped::key_type;
pub use side::{Remote, Side};
pub use sketched::may_sketch;
pub use threshold::{estimate_threshold, sample_filter, sample_share};
