//! Text formats. One thread cuts a file into blocks of whole rows, and all threads parse the blocks.

mod blocks;
mod columns;
mod csv;
mod fields;
#[cfg(test)]
mod fuzz;
mod head;
mod header;
mod input;
mod json;
mod lines;
mod syntax;
mod types;
mod words;

use std::marker::PhantomData;
use std::sync::Arc;

use arrow::datatypes::Schema;

use self::blocks::{Blocks, in_parallel};
use self::columns::{Guesses, Wanted};
use self::input::Input;
use self::syntax::Syntax;
use super::compression::{Stream, decompressed};
use super::format::{FileBatches, ReadError, Request};
use super::{DataFile, FileError, Format};

pub const CSV: TextFormat<csv::Csv> = TextFormat::new("csv", &["csv", "tsv", "tab"], 0);
pub const JSON: TextFormat<json::Json> = TextFormat::new("json", &["jsonl", "ndjson", "json"], 0);
pub const WORD_VECTORS: TextFormat<words::Words> = TextFormat::new("vec", &["vec"], 1);
/// Most `.txt` files beside data are notes or labels.
pub const WORD_VECTORS_AS_TXT: TextFormat<words::Words> = TextFormat::new("txt", &["txt"], 2);
/// No extension stands for these two. Only `read_vectors` chooses them.
pub const NUMBER_LINES: TextFormat<lines::Numbers> = TextFormat::new("lines of numbers", &[], 0);
pub const LABEL_LINES: TextFormat<lines::Labels> = TextFormat::new("lines of labels", &[], 0);

pub struct TextFormat<S> {
    name: &'static str,
    extensions: &'static [&'static str],
    rank: u8,
    syntax: PhantomData<fn() -> S>,
}

impl<S: Syntax> TextFormat<S> {
    const fn new(name: &'static str, extensions: &'static [&'static str], rank: u8) -> Self {
        Self {
            name,
            extensions,
            rank,
            syntax: PhantomData,
        }
    }

    fn sample(stream: Stream, guesses: &mut Guesses) -> Result<(), ReadError> {
        let blocks = Blocks::<S>::open(Input::new(stream)?)?;
        guesses.declare(blocks.syntax.names());
        for block in blocks {
            block?.parse(guesses, &|_| ())?;
            if guesses.has_enough() {
                break;
            }
        }
        Ok(())
    }

    fn batches(stream: Stream, request: &Request) -> Result<FileBatches, ReadError> {
        let blocks = Blocks::<S>::open(Input::new(stream)?)?;
        let wanted = Wanted::new(request);
        let warn = Arc::clone(&request.warn);
        blocks.syntax.doubts().iter().for_each(|doubt| warn(doubt));
        Ok(Box::new(in_parallel(
            blocks,
            request.threads,
            move |block| {
                let mut rows = wanted.rows();
                block.parse(&mut rows, warn.as_ref())?;
                rows.finish()
            },
        )))
    }
}

impl<S: Syntax> Format for TextFormat<S> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn extensions(&self) -> &[&'static str] {
        self.extensions
    }

    fn rank(&self) -> u8 {
        self.rank
    }

    fn schema(&self, files: &[DataFile]) -> Result<Schema, FileError> {
        let mut guesses = Guesses::default();
        for DataFile { path, .. } in files {
            let sampled = decompressed(path).and_then(|stream| Self::sample(stream, &mut guesses));
            sampled.map_err(|error| FileError::new(path, error))?;
        }
        match (guesses.schema(), files.last()) {
            (schema, Some(last)) if schema.fields().is_empty() => {
                Err(FileError::new(&last.path, "it is empty"))
            }
            (schema, _) => Ok(schema),
        }
    }

    fn read(&self, file: &DataFile, request: Request) -> Result<FileBatches, ReadError> {
        Self::batches(decompressed(&file.path)?, &request)
    }
}
