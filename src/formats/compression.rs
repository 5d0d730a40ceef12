//! The compression of whole files.

use std::fs::File;
use std::io::{self, Cursor, Read, Write};
use std::path::Path;

use super::format::ReadError;
use crate::engine::format_bytes;

/// A part that unpacks to more than this, and to so many times its packed size, is taken for an attack or for damage.
const LARGE_BYTES: u64 = 256 << 20;
const MOST_GROWTH: u64 = 500;

pub type Stream = Box<dyn Read + Send>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Gzip,
    Zstd,
    Bzip2,
    Xz,
}

impl Compression {
    pub const EXTENSIONS: [(&str, Self); 6] = [
        ("gz", Self::Gzip),
        ("gzip", Self::Gzip),
        ("zst", Self::Zstd),
        ("zstd", Self::Zstd),
        ("bz2", Self::Bzip2),
        ("xz", Self::Xz),
    ];

    pub(super) fn with_extension(extension: &str) -> Option<Self> {
        Self::EXTENSIONS
            .iter()
            .find(|(known, _)| *known == extension)
            .map(|&(_, compression)| compression)
    }

    /// Detects compression from the magic bytes, since file extensions are often wrong.
    pub(super) fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => Some(Self::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Some(Self::Xz),
            _ => None,
        }
    }

    /// As DataFusion's options have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Bzip2 => "bzip2",
            Self::Xz => "xz",
        }
    }

    fn decoder(self, stream: Stream) -> io::Result<Stream> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::read::MultiGzDecoder::new(stream)),
            Self::Zstd => Box::new(zstd::Decoder::new(stream)?),
            Self::Bzip2 => Box::new(bzip2::read::MultiBzDecoder::new(stream)),
            Self::Xz => Box::new(liblzma::read::XzDecoder::new_multi_decoder(stream)),
        })
    }

    /// `bytes` as one frame. Frames that are put end to end are one stream.
    pub(super) fn compress(self, mut bytes: &[u8], out: &mut impl Write) -> io::Result<()> {
        match self {
            Self::Gzip => io::copy(
                &mut flate2::read::GzEncoder::new(bytes, Default::default()),
                out,
            )
            .map(drop),
            Self::Bzip2 => io::copy(
                &mut bzip2::read::BzEncoder::new(bytes, Default::default()),
                out,
            )
            .map(drop),
            Self::Xz => io::copy(&mut liblzma::read::XzEncoder::new(bytes, 1), out).map(drop),
            Self::Zstd => {
                let mut encoder = zstd::Encoder::new(out, 0)?;
                encoder.include_checksum(true)?;
                io::copy(&mut bytes, &mut encoder)
                    .and_then(|_| encoder.finish())
                    .map(drop)
            }
        }
    }
}

/// Up to `len` bytes of the start of a stream, and the whole stream.
pub fn peek(mut stream: Stream, len: u64) -> Result<(Vec<u8>, Stream), ReadError> {
    let mut head = Vec::new();
    stream.by_ref().take(len).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(stream))))
}

pub fn decompressed(path: &Path) -> Result<Stream, ReadError> {
    let (head, stream) = peek(Box::new(File::open(path)?), 8)?;
    Ok(match Compression::of(&head) {
        Some(compression) => compression.decoder(stream)?,
        None => stream,
    })
}

/// Refuses a part of a file that claims to unpack to an absurd size.
pub fn check_growth(packed: u64, unpacked: u64) -> Result<(), ReadError> {
    if unpacked <= LARGE_BYTES.max(packed.saturating_mul(MOST_GROWTH)) {
        return Ok(());
    }
    let [packed, unpacked] = [packed, unpacked].map(format_bytes);
    Err(format!(
        "it claims that {packed} unpack to {unpacked}, and the limit is {MOST_GROWTH} times the packed size. \
         If that is true, save it without compression"
    )
    .into())
}
