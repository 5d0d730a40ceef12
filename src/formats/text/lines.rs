//! Files with one value on each line and no header: the vectors and the labels of TensorFlow's embedding projector.

use super::input::{Ahead, Input};
use super::syntax::{Rows, Syntax};
use super::types::Value;
use crate::formats::VECTOR_COLUMN;
use crate::formats::format::ReadError;

/// Each line that is not blank is a vector.
#[derive(Clone)]
pub struct Numbers;

impl Syntax for Numbers {
    fn open(_: &mut Input) -> Result<Self, ReadError> {
        Ok(Self)
    }

    fn row_len(&mut self, ahead: Ahead) -> Result<Option<usize>, String> {
        Ok(ahead.line_len())
    }

    fn parse(&self, row: &str, rows: &mut impl Rows) -> Result<bool, String> {
        let numbers = row.trim_ascii();
        if !numbers.is_empty() {
            rows.value(0, VECTOR_COLUMN, Value::Numbers(numbers))?;
        }
        Ok(!numbers.is_empty())
    }
}

/// Each line is a label as it stands, with any commas and quote marks. An empty one is NULL.
#[derive(Clone)]
pub struct Labels;

impl Syntax for Labels {
    const MAY_BE_WESTERN: bool = true;

    fn open(_: &mut Input) -> Result<Self, ReadError> {
        Ok(Self)
    }

    fn row_len(&mut self, ahead: Ahead) -> Result<Option<usize>, String> {
        Ok(ahead.line_len())
    }

    fn parse(&self, row: &str, rows: &mut impl Rows) -> Result<bool, String> {
        let label = row.trim_end_matches(['\n', '\r']);
        rows.value(
            0,
            "column_1",
            if label.is_empty() {
                Value::Null
            } else {
                Value::Text(label)
            },
        )?;
        Ok(true)
    }
}
