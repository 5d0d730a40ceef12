//! The list of formats.

use super::Format;
use super::csv::CSV;
use super::ipc::ArrowIpc;
use super::json::JSON_LINES;
use super::parquet::Parquet;
use super::raw::{RawFormat, RawKind};

pub static FORMATS: &[&dyn Format] = &[
    &Parquet,
    &ArrowIpc,
    &CSV,
    &JSON_LINES,
    &RawFormat(["npy"], RawKind::Npy),
    &RawFormat(["fvecs"], RawKind::Vecs("f4")),
    &RawFormat(["bvecs"], RawKind::Vecs("u1")),
    &RawFormat(["ivecs"], RawKind::Vecs("i4")),
    &RawFormat(["fbin"], RawKind::Bin("f4")),
    &RawFormat(["u8bin"], RawKind::Bin("u1")),
    &RawFormat(["i8bin"], RawKind::Bin("i1")),
];

pub fn format_named(name: &str) -> Option<&'static dyn Format> {
    FORMATS.iter().copied().find(|format| format.name().eq_ignore_ascii_case(name))
}

/// `extension` is in lower case, and without that of any compression.
pub fn format_with_extension(extension: &str) -> Option<&'static dyn Format> {
    FORMATS.iter().copied().find(|format| format.extensions().contains(&extension))
}
