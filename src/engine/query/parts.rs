//! Joins and writes, cut into parts that other processes can do.

mod input;
mod join;
mod write;

pub use input::SharedInput;
pub use join::perform_step;
pub use write::WriteStep;
