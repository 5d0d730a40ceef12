//! What a text format must supply.

use super::input::{Ahead, Input};
use super::types::Value;
use crate::formats::format::ReadError;

/// Takes the values of one row after another.
pub trait Rows {
    /// The value is the row's one at `position`, from 0.
    fn value(&mut self, position: usize, name: &str, value: Value) -> Result<(), String>;

    /// Ends a row of so many bytes. Returns whether more are wanted.
    fn end_row(&mut self, bytes: usize) -> bool;
}

/// A file's dialect, and how far it has been cut into rows.
pub trait Syntax: Clone + Send + 'static {
    /// Whether spreadsheets write it, which use Windows-1252 in much of the world.
    const MAY_BE_WESTERN: bool = false;

    /// Works the dialect out, and takes what precedes the first row.
    fn open(input: &mut Input) -> Result<Self, ReadError>;

    /// The columns that the file declares.
    fn names(&self) -> &[String] {
        &[]
    }

    /// What the user should know of how the file's start was read.
    fn doubts(&self) -> &[String] {
        &[]
    }

    /// The length of the next row, with what parts it from the one after. `None` if it may go on past the text,
    /// which is not empty.
    fn row_len(&mut self, ahead: Ahead) -> Result<Option<usize>, String>;

    /// Checks that the file may end here.
    fn end(&self) -> Result<(), String> {
        Ok(())
    }

    /// Passes on the values of a row that [`Self::row_len`] has measured. Returns false if it is blank, and no row.
    fn parse(&self, row: &str, rows: &mut impl Rows) -> Result<bool, String>;
}
