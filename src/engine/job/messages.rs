//! The messages between processes that share a join or a write.

use std::sync::Arc;

use arrow::array::{AsArray, LargeBinaryArray, RecordBatch};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Error, Result};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What the batches of a step hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Emits {
    Messages,
    /// Two rowids and a distance.
    Pairs,
    /// The columns that the query has asked for.
    Answer,
}

impl Emits {
    /// `None` if it is the caller's.
    pub fn schema(self) -> Option<SchemaRef> {
        match self {
            Self::Messages => Some(message_schema()),
            Self::Pairs => Some(schema_of(&[
                DataType::Int64,
                DataType::Int64,
                DataType::Float64,
            ])),
            Self::Answer => None,
        }
    }
}

pub fn message_schema() -> SchemaRef {
    schema_of(&[DataType::LargeBinary])
}

fn schema_of(types: &[DataType]) -> SchemaRef {
    let field = |(at, data_type): (usize, &DataType)| {
        Field::new(format!("c{at}"), data_type.clone(), false)
    };
    Arc::new(Schema::new(Vec::from_iter(
        types.iter().enumerate().map(field),
    )))
}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(&(VERSION, value))
        .map_err(|error| Error::Internal(format!("cannot write a message: {error}")))
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let unreadable = |error| {
        Error::Input(format!(
            "cannot read a message: {error}. Run one build on every node"
        ))
    };
    match postcard::take_from_bytes::<&str>(bytes).map_err(unreadable)? {
        (VERSION, rest) => postcard::from_bytes(rest).map_err(unreadable),
        (other, _) => Err(Error::Input(format!(
            "one node runs vecjoin {VERSION}, and another {other}. Run one version on all"
        ))),
    }
}

/// A batch of one message.
pub fn message(bytes: Vec<u8>) -> Result<RecordBatch> {
    let column = LargeBinaryArray::try_new(
        OffsetBuffer::from_lengths([bytes.len()]),
        bytes.into(),
        None,
    )?;
    Ok(RecordBatch::try_new(
        message_schema(),
        vec![Arc::new(column)],
    )?)
}

pub fn messages(batch: &RecordBatch) -> impl Iterator<Item = &[u8]> {
    batch
        .columns()
        .iter()
        .filter_map(|column| column.as_binary_opt::<i64>())
        .flatten()
        .flatten()
}

/// The values of the messages that `run` passes on.
pub fn gather<T: DeserializeOwned>(
    run: impl FnOnce(&mut dyn FnMut(RecordBatch) -> Result<()>) -> Result<()>,
) -> Result<Vec<T>> {
    let mut values = Vec::new();
    run(&mut |batch| {
        messages(&batch).try_for_each(|bytes| decode(bytes).map(|value| values.push(value)))
    })?;
    Ok(values)
}
