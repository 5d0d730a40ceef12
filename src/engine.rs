//! The join itself. It knows Arrow, and nothing of DataFusion.
//!
//! A caller makes a [`Job`], which is the budget. It opens each [`Source`] of batches as a [`Table`],
//! asks a query of the tables, and gets batches in its [`Sink`]:
//!
//! | query | answer |
//! |---|---|
//! | [`PairQuery::run`] | The pairs of rows within a threshold, or each left row with its nearest. |
//! | [`Table::fold`] | Dedup, groups, counts, clusters or novelty: an answer for each row. |
//! | [`threshold_for`] | The threshold that gives some number of neighbours. |
//! | [`PlannedJoin::estimate`] | What a join would take. |
//! | [`Table::scan`] | The rows themselves. |
//! | [`StoreWrite`] | A store, on disk or on object storage. |
//! | [`delete_rows`] | A store without some rows. |

// Only a cluster calls what is in `parts`.
#![cfg_attr(not(feature = "distributed"), allow(dead_code, unused_imports))]

mod execute;
mod job;
mod kernel;
mod orchestrate;
mod partition;
mod query;
mod store;
mod vector;

pub use execute::{Answers, JoinSide};
pub use job::{
    Counter, Division, Error, Figure, Job, LEAST_BUDGET, LIMIT_OPTIONS, LOCK, LOG, OwnFolder,
    Phase, Plans, Result, Stats, TempFile, TempFiles, Tuning, format_bytes, require_free_space,
    trim_heaps,
};
pub use orchestrate::Recall;
pub use query::{
    Batches, Estimate, Filter, Fold, Input, Neighbours, PairColumn, PairFilter, PairQuery,
    Partitions, Picked, PlannedJoin, Query, Reread, RowTest, Scan, SideColumn, Sink, Source,
    SourceColumn, StoreTarget, StoreWrite, Table, threshold_for,
};
pub use store::{
    Listed, Location, Objects, Part, RowKind, RowOrder, Snapshot, StoreSettings, changed,
    delete_rows, is_store,
};
pub use vector::Metric;

/// What readers of files and planners must know of Arrow columns, and of vectors in them.
pub mod columns {
    pub use super::execute::key_type;
    pub use super::job::unset_bits;
    pub use super::store::{array_bytes, batch_of, cast_exactly, stored_type};
    pub use super::vector::{
        BufferBuilder, Likelihood, MAX_DIMENSIONS, Packed, VectorLists, can_measure, element_field,
        element_type, holds_bits, is_bytes, is_missing, is_text, likelihood, listed, lists,
        looks_like_bare_vector, looks_like_vector, number_in_text, parse_vectors, shortened,
    };
}

/// Joins and writes, cut into parts that other processes can do.
pub mod parts {
    pub use super::execute::{Kept, Workers};
    pub use super::job::{
        Emits, Summary, cut_by_weight, decode, encode, gather, message, message_schema, messages,
    };
    pub use super::query::{SharedInput, WriteStep, perform_step};
    pub use super::store::{Place, Resolver, Scratch, StoreAddress};
}

#[cfg(test)]
pub use job::{Eviction, Path, ScheduleKind, fuzz_rounds, mutate};
#[cfg(test)]
pub use kernel::Kernel;
#[cfg(test)]
pub use store::{FAULTS, Fault};
