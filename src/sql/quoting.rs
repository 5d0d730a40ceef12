//! Keeps a user's text from being read as anything else.

use std::path::Path;

use url::Url;

/// `text` as a constant of SQL.
pub fn text_literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// The URL of the local `path`, if DataFusion would take its name as `written` for a glob or a URL.
pub fn literal_url(written: &str, path: &Path) -> Option<String> {
    let is_misread = written.contains(['*', '?', '[', ':']) && !written.contains("://");
    let is_folder = written.ends_with('/') || path.is_dir();
    let url = if is_folder {
        Url::from_directory_path(path)
    } else {
        Url::from_file_path(path)
    };
    // Parsing it again resolves any `..`.
    Some(
        Url::parse(url.ok().filter(|_| is_misread)?.as_str())
            .ok()?
            .into(),
    )
}
