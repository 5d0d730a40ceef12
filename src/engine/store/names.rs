//! The names of a store's files.

use std::time::{SystemTime, UNIX_EPOCH};

pub(super) const MANIFEST: &str = "MANIFEST";
const PAGES_SUFFIX: &str = ".pages";

/// Names a file of pages, and salts its checksums.
pub type FileId = u64;

/// Small enough for any JSON reader to hold exactly.
pub fn random_id() -> u64 {
    rand::random::<u64>() >> 11
}

pub(super) fn file_name(id: FileId) -> String {
    format!("{id:016x}{PAGES_SUFFIX}")
}

pub(super) fn file_id(name: &str) -> Option<FileId> {
    FileId::from_str_radix(name.strip_suffix(PAGES_SUFFIX)?, 16)
        .ok()
        .filter(|&id| file_name(id) == name)
}

/// On object storage each commit makes the next manifest. That of a folder which was copied there is number 0.
pub(super) fn manifest_name(number: u64) -> String {
    if number == 0 {
        MANIFEST.to_owned()
    } else {
        format!("{MANIFEST}-{number:012}")
    }
}

pub(super) fn manifest_number(name: &str) -> Option<u64> {
    let digits = name
        .strip_prefix(MANIFEST)?
        .strip_prefix('-')
        .unwrap_or("0");
    digits
        .parse()
        .ok()
        .filter(|&number| number < 1 << 60 && manifest_name(number) == name)
}

/// Since 1970.
pub(super) fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH)
        .map_or(0, |since| since.as_secs())
}
