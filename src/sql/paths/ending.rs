//! What the end of a file's name says of its format.

use datafusion::execution::SessionState;

use crate::sql::files::Format;

/// The end of a file's name, such as `CSV.gz`.
pub struct Ending<'a> {
    pub written: &'a str,
    /// In lower case.
    pub format: String,
    /// As DataFusion's options name it.
    pub compression: Option<&'static str>,
}

impl<'a> Ending<'a> {
    pub fn of(name: &'a str) -> Self {
        let split = |name: &'a str| name.rsplit_once('.').unwrap_or(("", name));
        let compression = match split(name).1.to_lowercase().as_str() {
            "gz" | "gzip" => Some("gzip"),
            "zst" | "zstd" => Some("zstd"),
            "bz2" => Some("bzip2"),
            "xz" => Some("xz"),
            _ => None,
        };
        let (stem, format) = split(if compression.is_some() { split(name).0 } else { name });
        let format = if format.eq_ignore_ascii_case("pq") { "parquet".to_owned() } else { format.to_lowercase() };
        Self { written: &name[stem.len()..], format, compression }
    }
}

#[derive(PartialEq)]
pub enum Kind {
    Own(Format),
    /// DataFusion reads it, and takes only the files whose ending is written exactly like this.
    Listed(String),
}

impl Kind {
    pub fn of(state: &SessionState, name: &str) -> Option<Self> {
        let Ending { written, format, .. } = Ending::of(name);
        let listed = || state.get_file_format_factory(&format).map(|_| Self::Listed(written.to_owned()));
        Format::of(&format).map(Self::Own).or_else(listed)
    }
}
