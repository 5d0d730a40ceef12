//! The bytes of a Parquet file, on disk or on object storage.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::reader::{ChunkReader, Length};

use crate::engine::Part;
use crate::formats::format::{DataFile, RemoteFile};

/// A request for less costs about as much.
const LEAST_WINDOW: usize = 64 << 10;

pub enum Input {
    Local(File),
    Remote(Arc<Windows>),
}

/// Pages are asked for one by one, so each column chunk is read a longer stretch at a time.
pub struct Windows {
    file: RemoteFile,
    /// Where the column chunks end, in rising order.
    ends: Vec<u64>,
    size: usize,
    /// For each chunk, the start and the bytes of its latest stretch.
    latest: Mutex<HashMap<usize, (u64, Bytes)>>,
}

impl Input {
    pub fn open(file: &DataFile) -> io::Result<Self> {
        Self::with_windows(file, Vec::new(), LEAST_WINDOW)
    }

    /// For reading so many `columns` of a row group, on one of so many `threads`.
    pub fn of_group(
        file: &DataFile,
        group: &RowGroupMetaData,
        columns: usize,
        threads: usize,
    ) -> io::Result<Self> {
        let ends = group.columns().iter().map(|column| {
            let start = column
                .dictionary_page_offset()
                .unwrap_or(column.data_page_offset());
            start.saturating_add(column.compressed_size()) as u64
        });
        let shared = ((16 << 20) / threads.max(1)).max(1 << 20);
        Self::with_windows(
            file,
            ends.collect(),
            (shared / columns.max(1)).max(LEAST_WINDOW),
        )
    }

    fn with_windows(file: &DataFile, mut ends: Vec<u64>, size: usize) -> io::Result<Self> {
        let Some(file) = file.remote.clone() else {
            return File::open(&file.path).map(Self::Local);
        };
        ends.sort_unstable();
        Ok(Self::Remote(Arc::new(Windows {
            file,
            ends,
            size,
            latest: Mutex::default(),
        })))
    }
}

impl Windows {
    /// The bytes from `start` on, at least `len` of them.
    fn bytes_from(&self, start: u64, len: usize) -> Result<Bytes> {
        let RemoteFile {
            objects,
            name,
            size,
        } = &self.file;
        let Some(end) = start.checked_add(len as u64).filter(|end| end <= size) else {
            return Err(ParquetError::EOF("the file is cut short".into()));
        };
        let chunk = self.ends.partition_point(|&end| end <= start);
        let latest = &mut *self.latest.lock();
        let held =
            |(first, bytes): &(u64, Bytes)| -> Range<u64> { *first..first + bytes.len() as u64 };
        let known = latest
            .remove(&chunk)
            .filter(|window| held(window).contains(&start));
        let mut bytes = known.map_or_else(Bytes::new, |(first, bytes)| {
            bytes.slice((start - first) as usize..)
        });
        if bytes.len() < len {
            let chunk_end = self.ends.get(chunk).map_or(*size, |end| *end.min(size));
            let mut longer =
                vec![0; (end.max(chunk_end.min(start + self.size as u64)) - start) as usize];
            let (old, into) = longer.split_at_mut(bytes.len());
            old.copy_from_slice(&bytes);
            let part = Part {
                name,
                offset: start + bytes.len() as u64,
                into,
            };
            objects
                .read(&mut [part], &|| Ok(()))
                .map_err(|error| ParquetError::External(error.into()))?;
            bytes = longer.into();
        }
        latest.insert(chunk, (start, bytes.clone()));
        Ok(bytes)
    }
}

/// Reads on from a position.
struct Cursor(Arc<Windows>, u64);

impl Read for Cursor {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.1 >= self.0.file.size {
            return Ok(0);
        }
        let len = self
            .0
            .bytes_from(self.1, 1)
            .map_err(io::Error::other)?
            .as_ref()
            .read(into)?;
        self.1 += len as u64;
        Ok(len)
    }
}

impl Length for Input {
    fn len(&self) -> u64 {
        match self {
            Self::Local(file) => Length::len(file),
            Self::Remote(windows) => windows.file.size,
        }
    }
}

impl ChunkReader for Input {
    type T = Box<dyn Read + Send>;

    fn get_read(&self, start: u64) -> Result<Self::T> {
        Ok(match self {
            Self::Local(file) => Box::new(file.get_read(start)?),
            Self::Remote(windows) => Box::new(Cursor(Arc::clone(windows), start)),
        })
    }

    fn get_bytes(&self, start: u64, len: usize) -> Result<Bytes> {
        match self {
            Self::Local(file) => file.get_bytes(start, len),
            // A copy, so that a page which is kept does not keep its whole stretch.
            Self::Remote(windows) => Ok(Bytes::copy_from_slice(
                &windows.bytes_from(start, len)?[..len],
            )),
        }
    }
}
