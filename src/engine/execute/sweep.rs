//! The last step of a join: its work runs on all threads, with reads ahead, and the pairs are handed on.
//!
//! Each method has an inner loop of its own, and builds its sweep from these parts:
//!
//! ```text
//!  one side ----> each_memory_full ----> rows that stay ---.
//!                                                          +--> inner loop --> Outbox --> collector
//!  other side --> Stream, BucketStream --> rows that pass -'
//! ```

mod buckets;
mod memory_fulls;
mod outbox;
mod stream;

pub(super) use buckets::BucketStream;
pub(super) use memory_fulls::{each_memory_full, memory_full};
pub(super) use outbox::Outbox;
pub(super) use stream::{Stream, load_vectors};
