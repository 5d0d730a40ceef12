//! Cuts a text file into blocks of whole rows, and has several threads work on them in order.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;

use super::input::{CODE_PAGE_DOUBT, Input, decoded, lines_in};
use super::syntax::{Rows, Syntax};
use crate::formats::format::{BATCH_BYTES, ReadError};

const MOST_ROWS: usize = 8192;
/// The text that is being parsed at once, however many threads there are. A longer row is parsed alone.
const BYTES_AT_WORK: usize = 16 * BATCH_BYTES;

pub struct Block<S> {
    syntax: S,
    text: Vec<u8>,
    /// Where each row ends.
    ends: Vec<usize>,
    first_line: u64,
}

impl<S: Syntax> Block<S> {
    pub fn parse(&self, rows: &mut impl Rows, warn: &dyn Fn(&str)) -> Result<(), ReadError> {
        let mut is_utf8 = true;
        for (start, &end) in std::iter::once(0)
            .chain(self.ends.iter().copied())
            .zip(&self.ends)
        {
            let row = &self.text[start..end];
            let parse = |text: Cow<str>| {
                is_utf8 &= matches!(text, Cow::Borrowed(_));
                self.syntax.parse(&text, rows)
            };
            let is_row = decoded(row, S::MAY_BE_WESTERN)
                .and_then(parse)
                .map_err(|fault| {
                    let first_letter = end - row.trim_ascii_start().len();
                    format!(
                        "line {}: {fault}",
                        self.first_line + lines_in(&self.text[..first_letter])
                    )
                })?;
            if is_row && !rows.end_row(row.len()) {
                break;
            }
        }
        if !is_utf8 {
            warn(CODE_PAGE_DOUBT);
        }
        Ok(())
    }
}

pub struct Blocks<S> {
    pub syntax: S,
    /// `None` after the end, or a fault.
    input: Option<Input>,
}

impl<S: Syntax> Blocks<S> {
    pub fn open(mut input: Input) -> Result<Self, ReadError> {
        Ok(Self {
            syntax: S::open(&mut input)?,
            input: Some(input),
        })
    }

    fn cut(&mut self, input: &mut Input) -> Result<Option<Block<S>>, ReadError> {
        let mut ends = Vec::new();
        let mut len = 0;
        while len < BATCH_BYTES && ends.len() < MOST_ROWS {
            let row_len = input.find(len, |ahead| match ahead.text {
                [] if ahead.is_last => self.syntax.end().map(|()| Some(0)),
                [] => Ok(None),
                _ => self.syntax.row_len(ahead),
            })?;
            if row_len == 0 {
                break;
            }
            len += row_len;
            ends.push(len);
        }
        let (text, first_line) = input.take(len);
        Ok((len > 0).then(|| Block {
            syntax: self.syntax.clone(),
            text,
            ends,
            first_line,
        }))
    }
}

impl<S: Syntax> Iterator for Blocks<S> {
    type Item = Result<Block<S>, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut input = self.input.take()?;
        let block = self.cut(&mut input).transpose()?;
        self.input = block.is_ok().then_some(input);
        Some(block)
    }
}

/// What `work` makes of each block, in order. Each block but the first gets a thread, so a small file or a
/// look at the first rows starts none.
pub fn in_parallel<S: Syntax, T: Send + 'static>(
    mut blocks: Blocks<S>,
    threads: usize,
    work: impl Fn(Block<S>) -> Result<T, ReadError> + Send + Sync + 'static,
) -> impl Iterator<Item = Result<T, ReadError>> + Send {
    let work = Arc::new(work);
    let mut is_first = true;
    let mut running: VecDeque<(usize, Result<JoinHandle<_>, ReadError>)> = VecDeque::new();
    std::iter::from_fn(move || {
        if std::mem::take(&mut is_first) || threads < 2 {
            return Some(blocks.next()?.and_then(&*work));
        }
        while running.len() < 2 * threads
            && running.iter().map(|(bytes, _)| bytes).sum::<usize>() < BYTES_AT_WORK
        {
            let (Some(block), work) = (blocks.next(), Arc::clone(&work)) else {
                break;
            };
            let bytes = block.as_ref().map_or(0, |block| block.text.len());
            let thread = std::thread::Builder::new();
            running.push_back((
                bytes,
                block.and_then(|block| Ok(thread.spawn(move || work(block))?)),
            ));
        }
        Some(
            running
                .pop_front()?
                .1
                .and_then(|thread| thread.join().map_err(|_| "a thread has panicked")?),
        )
    })
}
