//! Says why a path gives no table, and what to write instead.

use std::path::Path;

use crate::formats::{Extension, format_with_extension};
use crate::sql::quoting::text_literal;

/// Whether a name that is no table was meant as a path.
pub fn looks_like_path(name: &str) -> bool {
    let extension = Extension::of(name).format;
    name.contains(['/', '*'])
        || extension == "vectors"
        || format_with_extension(&extension).is_some()
        || Path::new(name).is_dir()
}

pub fn why_no_files(path: &str) -> String {
    vectors_beside_metadata(path).unwrap_or_else(|| match Path::new(path).is_dir() {
        true => format!(
            "the folder '{path}' has no data files{}",
            subfolder_advice(path).unwrap_or_default()
        ),
        false if path.contains(['*', '?', '[']) => format!("no file matches the path '{path}'"),
        false => format!("the path '{path}' does not exist"),
    })
}

/// The names of a folder's subfolders, in order.
fn subfolders(path: &str) -> Vec<String> {
    let entries = Path::new(path)
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| entry.path().is_dir());
    let mut names: Vec<String> = entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .collect();
    names.retain(|name| !name.starts_with(['.', '_']));
    names.sort_unstable();
    names
}

/// A path below `folder`, as a SQL string.
fn quoted(folder: &str, below: &str) -> String {
    text_literal(&format!("{}/{below}", folder.trim_end_matches('/')))
}

/// A sentence with a full stop before it, if the folder has subfolders.
pub fn subfolder_advice(path: &str) -> Option<String> {
    let first = subfolders(path).into_iter().next()?;
    Some(format!(
        ". Name a subfolder, such as {}, or use a glob, such as {}",
        quoted(path, &first),
        quoted(path, "**/*.parquet")
    ))
}

/// For a folder with `img_emb/` or the like, and `metadata/`.
pub fn vectors_beside_metadata(path: &str) -> Option<String> {
    let names = subfolders(path);
    let vectors = names
        .iter()
        .find(|name| name.contains("emb"))
        .filter(|_| names.iter().any(|name| name == "metadata"))?;
    Some(format!(
        "'{path}' has its vectors and their metadata in separate folders. Read them together with \
         (SELECT * FROM read_vectors({}, metadata => {}))",
        quoted(path, vectors),
        quoted(path, "metadata")
    ))
}
