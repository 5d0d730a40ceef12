//! Runs joins, and the building of stores, on a Ballista cluster.
//!
//! The client is an ordinary session, so all SQL works in it. The engine cuts an operator's work into rounds of
//! steps. Each round is a job for Ballista, with one partition a task:
//!
//! ```text
//!  client                         scheduler              each executor
//!  rest of the query
//!     ^ rows                                             filter, project, aggregate
//!  operator: rounds of steps ---> WorkExec    ---------> one step of a join or a build
//!     ^                           Work, Work, ...                |
//!     +------------------- Arrow Flight -------------------------+
//! ```

mod answer;
mod build;
mod client;
mod codec;
mod exec;
mod executor;
mod fragment;
mod join;
mod keeper;
mod leaf;
mod message;
mod node;
mod part;
mod places;
mod rounds;
mod rule;
mod scheduler;
mod spool;
mod stay;
mod stop;
mod work;

pub use executor::Executor;
pub use node::external_host;
pub use rule::connect;
pub use scheduler::Scheduler;
