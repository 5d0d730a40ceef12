//! What a client and its executors tell each other.

use std::sync::{Arc, LazyLock};

use arrow::array::{AsArray, LargeBinaryArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::{DataFusionError, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use url::form_urlencoded;

use crate::engine::parts::ScheduleKind;
use crate::engine::{Counter, Stats};

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The longest gRPC message. A job's holds the pairs of cells of all its tasks.
pub const LONGEST_MESSAGE: u32 = i32::MAX as u32;

/// The last thing that a task sends.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub task: usize,
    pub rows: usize,
    pub seconds: f64,
    totals: Vec<u64>,
    peak_memory: u64,
    schedule: Option<ScheduleKind>,
}

impl Report {
    pub fn new(task: usize, rows: usize, seconds: f64, stats: &Stats) -> Self {
        let (totals, schedule) = (stats.totals().map(Counter::get).to_vec(), *stats.schedule.lock());
        Self { task, rows, seconds, totals, peak_memory: stats.peak_memory.get(), schedule }
    }

    pub fn add_to(&self, stats: &Stats) {
        for (counter, &amount) in stats.totals().into_iter().zip(&self.totals) {
            counter.add(amount);
        }
        stats.peak_memory.raise_to(self.peak_memory);
        let schedule = &mut *stats.schedule.lock();
        *schedule = schedule.or(self.schedule);
    }
}

pub enum Reply {
    Rows(RecordBatch),
    Done(Report),
}

/// Ballista carries all messages as one column of bytes, so no type of a user's column is lost on it.
pub static ENVELOPE: LazyLock<SchemaRef> =
    LazyLock::new(|| Arc::new(Schema::new(vec![Field::new("message", DataType::LargeBinary, false)])));

pub fn envelop(message: Vec<u8>) -> Result<RecordBatch> {
    let offsets = arrow::buffer::OffsetBuffer::from_lengths([message.len()]);
    let column = LargeBinaryArray::try_new(offsets, message.into(), None)?;
    Ok(RecordBatch::try_new(Arc::clone(&ENVELOPE), vec![Arc::new(column)])?)
}

pub fn messages(envelopes: &RecordBatch) -> impl Iterator<Item = &[u8]> {
    envelopes.columns().iter().filter_map(|column| column.as_binary_opt::<i64>()).flatten().flatten()
}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(&(VERSION, value)).map_err(|error| exec_datafusion_err!("cannot write a message: {error}"))
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let unreadable = |error| exec_datafusion_err!("cannot read a message: {error}. Run one build on every node");
    match postcard::take_from_bytes::<&str>(bytes).map_err(unreadable)? {
        (VERSION, rest) => postcard::from_bytes(rest).map_err(unreadable),
        (other, _) => exec_err!("one node runs vecjoin {VERSION}, and another {other}. Run one version on all"),
    }
}

fn write_rows(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
    writer.write(batch)?;
    Ok(writer.into_inner()?)
}

fn read_rows(bytes: &[u8]) -> Result<RecordBatch> {
    let batch = StreamReader::try_new(bytes, None)?.next().transpose()?;
    batch.ok_or_else(|| exec_datafusion_err!("an executor has sent an empty message"))
}

impl Reply {
    /// The last byte tells the kinds apart.
    pub fn to_envelope(&self) -> Result<RecordBatch> {
        let mut bytes = match self {
            Self::Done(report) => encode(report)?,
            Self::Rows(batch) => write_rows(batch)?,
        };
        bytes.push(u8::from(matches!(self, Self::Done(_))));
        envelop(bytes)
    }

    pub fn read(message: &[u8]) -> Result<Self> {
        match message.split_last() {
            Some((1, report)) => decode(report).map(Self::Done),
            _ => read_rows(message).map(Self::Rows),
        }
    }
}

const CAUSE: &str = "vecjoin-cause=";

/// Ballista wraps an error in quotes and escapes several times over. This form comes through whole.
pub fn escape_error(error: &DataFusionError) -> DataFusionError {
    let cause: String = form_urlencoded::byte_serialize(error.find_root().message().as_bytes()).collect();
    exec_datafusion_err!("{CAUSE}{cause};")
}

/// The message of the error that [`escape_error`] was given, if that is what lies in `error`.
pub fn unescape_error(error: &DataFusionError) -> Option<String> {
    let text = error.to_string();
    let (cause, _) = text.split_once(CAUSE)?.1.split_once(';')?;
    Some(form_urlencoded::parse(cause.as_bytes()).next()?.0.into_owned())
}
