//! Opens a text file as UTF-8, however it is compressed or encoded.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::format::ReadError;

/// No row is longer. It bounds the memory that an unclosed quote can take.
pub const LONGEST_ROW: u64 = 64 << 20;

pub type Stream = Box<dyn Read + Send>;

/// Detects compression from the magic bytes, since file extensions are often wrong.
pub fn decompressor(head: &[u8]) -> Option<fn(Stream) -> io::Result<Stream>> {
    Some(match head {
        [0x1f, 0x8b, ..] => |stream| Ok(Box::new(flate2::read::MultiGzDecoder::new(stream))),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            |stream| Ok(Box::new(zstd::Decoder::new(stream)?))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => {
            |stream| Ok(Box::new(bzip2::read::MultiBzDecoder::new(stream)))
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            |stream| Ok(Box::new(liblzma::read::XzDecoder::new_multi_decoder(stream)))
        }
        _ => return None,
    })
}

/// Up to `len` bytes of the start of a stream, and the whole stream.
pub fn peek(mut stream: Stream, len: u64) -> Result<(Vec<u8>, Stream), ReadError> {
    let mut head = Vec::new();
    stream.by_ref().take(len).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(stream))))
}

pub fn decompressed(path: &Path) -> Result<Stream, ReadError> {
    let (head, stream) = peek(Box::new(File::open(path)?), 8)?;
    Ok(decompressor(&head).unwrap_or(Ok)(stream)?)
}

pub fn open(path: &Path) -> Result<Stream, ReadError> {
    let (head, stream) = peek(decompressed(path)?, 4)?;
    let encoding = match head[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, ..] | [_, 0, 0, 0] => {
            return Err("it is UTF-32, or not text. Save it as UTF-8".into());
        }
        [b'P', b'K', 3, 4] => return Err("it is a zip archive or a spreadsheet, not text".into()),
        [_, 0, ..] => Some(UTF_16LE),
        [0, _, ..] => Some(UTF_16BE),
        _ => None,
    };
    Ok(Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).utf8_passthru(true).strip_bom(true).build(stream)))
}

pub fn as_utf8(bytes: &[u8]) -> Result<&str, ReadError> {
    str::from_utf8(bytes)
        .map_err(|_| "its text is not UTF-8, and a code page cannot be guessed. Save the file as UTF-8".into())
}
