//! Joins and writes, cut into parts that other processes can do.

mod address;
mod join;
mod write;

pub use join::PairShare;
pub use write::WriteStep;
