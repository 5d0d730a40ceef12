//! What the end of a file's name says of its format.

/// The end of a file's name, such as `CSV.gz`.
pub struct Extension<'a> {
    pub written: &'a str,
    /// In lower case.
    pub format: String,
    /// As DataFusion's options name it.
    pub compression: Option<&'static str>,
}

impl<'a> Extension<'a> {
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
        Self { written: &name[stem.len()..], format: format.to_lowercase(), compression }
    }
}
