//! Arrow IPC files and streams. They are mapped, since one batch can be larger than memory.

use std::io::Read;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayData, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::buffer::Buffer;
use arrow::compute::take;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::reader::{FileDecoder, StreamDecoder, StreamReader, read_footer_length};
use arrow::ipc::{Block, convert, root_as_footer};

use super::format::{BATCH_BYTES, FileBatches, ReadError, Request, shared_schema};
use super::mapped::Mapped;
use super::text::{decompressed, decompressor};
use super::{FileError, Format};
use crate::engine::columns::{array_bytes, batch_of, cast_exactly, stored_type};

const MAGIC: &[u8] = b"ARROW1";
const CUT_SHORT: &str = "it is cut short, or is not an Arrow file";

/// Batches as they were written, each with the range of the file that it lies in.
type Written = Box<dyn Iterator<Item = Result<(RecordBatch, Range<usize>), ReadError>> + Send>;

pub struct ArrowIpc;

impl Format for ArrowIpc {
    fn name(&self) -> &'static str {
        "arrow"
    }

    fn extensions(&self) -> &[&'static str] {
        &["arrow", "arrows", "feather", "ipc"]
    }

    fn schema(&self, paths: &[&Path]) -> Result<Schema, FileError> {
        shared_schema(paths, |path| Ok(guarded(|| open(path, &Mapped::open(path)?))?.0.as_ref().clone()))
    }

    fn read(&self, path: &Path, request: Request) -> Result<FileBatches, ReadError> {
        read(path, &request.columns)
    }
}

fn read(path: &Path, wanted: &Schema) -> Result<FileBatches, ReadError> {
    let map = Mapped::open(path)?;
    let (schema, mut written) = guarded(|| open(path, &map))?;
    let columns: Vec<usize> = wanted.fields().iter().filter_map(|field| schema.index_of(field.name()).ok()).collect();
    let wanted = Arc::new(schema.project(&columns)?);
    let (mut batch, mut range, mut rows, mut step) = (RecordBatch::new_empty(schema), 0..0, 0..0, 1);
    let mut dictionaries = vec![None; columns.len()];
    let mut next = move || {
        map.bytes()?;
        while rows.is_empty() {
            map.release(range.clone());
            let Some((whole, place)) = written.next().transpose()? else { return Ok(None) };
            (batch, range, rows) = (whole.project(&columns)?, place, 0..whole.num_rows());
            let bytes: usize = batch.columns().iter().map(|column| array_bytes(column)).sum();
            step = rows.len().div_ceil(bytes / BATCH_BYTES + 1).clamp(1, 8192);
        }
        if (rows.start / step) % 16 == 15 {
            map.release(range.clone());
        }
        let len = step.min(rows.len());
        let copy = |(column, known): (&ArrayRef, _)| copy_column(&column.slice(rows.start, len), known);
        let copies = batch.columns().iter().zip(&mut dictionaries).map(copy).collect::<Result<_, _>>()?;
        rows.start += len;
        Ok(Some(batch_of(&wanted, copies, len)?))
    };
    Ok(Box::new(std::iter::from_fn(move || guarded(&mut next).transpose())))
}

/// A copy that shares no buffer with `array`. It lets the file's pages go, and outlasts a change of the file.
fn copy(array: &ArrayRef) -> Result<ArrayRef, ReadError> {
    // `take` copies only the plain types whole.
    let plain = cast_exactly(array, &stored_type(array.data_type()))?;
    let copy = take(&plain, &UInt32Array::from_iter_values(0..array.len() as u32), None)?;
    Ok(cast_exactly(&copy, array.data_type())?)
}

/// A dictionary's values serve many batches, so `known` keeps the latest ones and their copy.
fn copy_column(column: &ArrayRef, known: &mut Option<(ArrayData, ArrayRef)>) -> Result<ArrayRef, ReadError> {
    let Some(dictionary) = column.as_any_dictionary_opt() else { return copy(column) };
    let values = dictionary.values().to_data();
    let copied = match known {
        Some((original, copied)) if original.ptr_eq(&values) => copied,
        _ => &known.insert((values, copy(dictionary.values())?)).1,
    };
    let all = UInt32Array::from_iter_values(0..column.len() as u32);
    Ok(take(column, &all, None)?.as_any_dictionary().with_values(Arc::clone(copied)))
}

/// Arrow's decoder panics on some damaged files.
fn guarded<T>(work: impl FnOnce() -> Result<T, ReadError>) -> Result<T, ReadError> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("it is damaged".into()))
}

fn open(path: &Path, map: &Mapped) -> Result<(SchemaRef, Written), ReadError> {
    let bytes = map.bytes()?;
    if decompressor(&bytes).is_some() {
        // A file is a stream between a magic word and a footer.
        let (mut stream, mut head) = (decompressed(path)?, Vec::new());
        stream.by_ref().take(8).read_to_end(&mut head)?;
        while head.starts_with(MAGIC) || head == [0; 8] {
            head.clear();
            stream.by_ref().take(8).read_to_end(&mut head)?;
        }
        let reader = StreamReader::try_new(std::io::Cursor::new(head).chain(stream), None)?;
        return Ok((reader.schema(), Box::new(reader.map(|batch| Ok((batch?, 0..0))))));
    }
    if bytes.starts_with(MAGIC) { open_file(bytes) } else { open_stream(bytes) }
}

fn open_file(bytes: Buffer) -> Result<(SchemaRef, Written), ReadError> {
    let (body, trailer) = bytes.split_last_chunk().ok_or(CUT_SHORT)?;
    let start = read_footer_length(*trailer).ok().and_then(|len| body.len().checked_sub(len)).ok_or(CUT_SHORT)?;
    let footer = root_as_footer(&body[start..]).map_err(|error| format!("its footer is damaged: {error}"))?;
    let schema = Arc::new(convert::fb_to_schema(footer.schema().ok_or(CUT_SHORT)?));
    let whole = bytes.clone();
    let locate = move |block: &Block| -> Result<(Buffer, Range<usize>), ReadError> {
        let start = usize::try_from(block.offset())?;
        let len = usize::try_from(block.bodyLength())? + usize::try_from(block.metaDataLength())?;
        whole.get(start..).and_then(|rest| rest.get(..len)).ok_or(CUT_SHORT)?;
        Ok((whole.slice_with_length(start, len), start..start + len))
    };
    let mut decoder = FileDecoder::new(Arc::clone(&schema), footer.version());
    for block in footer.dictionaries().iter().flatten() {
        decoder.read_dictionary(block, &locate(block)?.0)?;
    }
    let blocks: Vec<Block> = footer.recordBatches().iter().flatten().copied().collect();
    let decode = move |block: Block| {
        let (message, range) = locate(&block)?;
        Ok((decoder.read_record_batch(&block, &message)?.ok_or(CUT_SHORT)?, range))
    };
    Ok((schema, Box::new(blocks.into_iter().map(decode))))
}

fn open_stream(mut bytes: Buffer) -> Result<(SchemaRef, Written), ReadError> {
    // The first message is the schema: a marker, its length, and that many bytes.
    let len = match *bytes.first_chunk().ok_or(CUT_SHORT)? {
        [0xff, 0xff, 0xff, 0xff, a, b, c, d] => u32::from_le_bytes([a, b, c, d]) as usize,
        _ => return Err(CUT_SHORT.into()),
    };
    let schema = Arc::new(convert::try_schema_from_flatbuffer_bytes(bytes[8..].get(..len).ok_or(CUT_SHORT)?)?);
    let (mut decoder, total) = (StreamDecoder::new(), bytes.len());
    let mut next = move || {
        let start = total - bytes.len();
        match decoder.decode(&mut bytes)? {
            Some(batch) => Ok(Some((batch, start..total - bytes.len()))),
            None => decoder.finish().map(|()| None).map_err(|_| CUT_SHORT.into()),
        }
    };
    Ok((schema, Box::new(std::iter::from_fn(move || next().transpose()))))
}
