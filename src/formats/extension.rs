//! What the end of a file's name says of its format.

use super::Compression;

/// The end of a file's name, such as `CSV.gz`.
pub struct Extension {
    /// In lower case.
    pub format: String,
    pub compression: Option<Compression>,
}

impl Extension {
    pub fn of(name: &str) -> Self {
        let (rest, last) = name.rsplit_once('.').unwrap_or(("", ""));
        let compression = Compression::with_extension(&last.to_lowercase());
        let format = if compression.is_some() {
            rest.rsplit_once('.').unwrap_or(("", "")).1
        } else {
            last
        };
        Self {
            format: format.to_lowercase(),
            compression,
        }
    }
}
