//! What a join needs of other processes that work for it.

use arrow::array::RecordBatch;

use crate::engine::job::{Emits, Result};
use crate::engine::store::Scratch;

pub trait Workers: Sync {
    /// How many work at once.
    fn count(&self) -> usize;

    /// How many shares to cut a join into.
    fn shares(&self) -> usize;

    /// A new place that all of them can write and read, if there is one.
    fn scratch(&self) -> Result<Option<Scratch>>;

    /// Has each step, which comes with its predicted cost, performed. `each` gets their output once, in any order.
    fn run(
        &self,
        steps: Vec<(f64, Vec<u8>)>,
        emits: Emits,
        each: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()>;
}
