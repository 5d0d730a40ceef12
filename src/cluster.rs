//! Runs joins of stores, and the building of stores, on a Ballista cluster.
//!
//! The client is an ordinary session, so all SQL works in it. Where its plan has an operator that
//! can be divided, that operator plans once and hands Ballista a job with one partition a task:
//!
//! ```text
//!  client                         scheduler              each executor
//!  rest of the query
//!     ^ rows                                             filter, project, aggregate
//!  operator: plan, divide ------> WorkExec    ---------> a join or a build of one share
//!     ^                           Work, Work, ...                |
//!     +------------------- Arrow Flight -------------------------+
//! ```

mod build;
mod client;
mod codec;
mod exec;
mod executor;
mod fragment;
mod join;
mod message;
mod node;
mod part;
mod rule;
mod scheduler;
mod stop;
mod work;

pub use executor::Executor;
pub use node::external_host;
pub use rule::connect;
pub use scheduler::Scheduler;
