//! The files that a path, a glob or a folder stands for.

use datafusion::catalog::Session;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::Result;
use datafusion::execution::cache::TableScopedPath;
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::local::LocalFileSystem;
use futures::TryStreamExt;
use glob::MatchOptions;
use percent_encoding::percent_decode_str;
use url::Url;

use crate::formats::DataFile;

pub struct Listing {
    pub url: ListingTableUrl,
    /// In path order.
    pub files: Vec<ObjectMeta>,
}

pub fn name_of(file: &ObjectMeta) -> &str {
    file.location.filename().unwrap_or_default()
}

impl Listing {
    /// `None` if there is no file. In a folder, names that start with `_` or `.` are not data.
    pub async fn of(session: &dyn Session, path: &str) -> Result<Option<Self>> {
        let Ok(url) = ListingTableUrl::parse(literal_url(path).as_deref().unwrap_or(path)) else { return Ok(None) };
        // DataFusion remembers a folder's files for ever, and would miss those added since.
        if let Some(cache) = session.runtime_env().cache_manager.get_list_files_cache() {
            cache.remove(&TableScopedPath { table: None, path: url.prefix().clone() });
        }
        let store = session.runtime_env().object_store(&url)?;
        let mut files: Vec<ObjectMeta> = match url.get_glob() {
            // DataFusion's own globs do not reach into subfolders, and lose files with a `=` in their name.
            Some(glob) => {
                let (options, mut all) = (
                    MatchOptions { require_literal_separator: true, ..MatchOptions::new() },
                    store.list(Some(url.prefix())).try_collect::<Vec<_>>().await?,
                );
                let relative = |file: &ObjectMeta| {
                    url.strip_prefix(&file.location).into_iter().flatten().collect::<Vec<_>>().join("/")
                };
                all.retain(|file| url.contains(&file.location, true) || glob.matches_with(&relative(file), options));
                all
            }
            None => match url.list_all_files(session, store.as_ref(), "").await {
                Ok(files) => files.try_collect().await?,
                Err(_) => Vec::new(),
            },
        };
        let is_hidden = |part: &str| part.starts_with('.') || (part.starts_with('_') && !part.contains('='));
        files.retain(|file| !url.strip_prefix(&file.location).is_some_and(|mut parts| parts.any(is_hidden)));
        files.sort_by(|a, b| a.location.cmp(&b.location));
        Ok((!files.is_empty()).then_some(Self { url, files }))
    }

    pub fn is_local(&self) -> bool {
        self.url.scheme() == "file"
    }

    /// Whether DataFusion finds just these files at the same path, when it looks for `extension`.
    pub async fn agrees_with_datafusion(&self, session: &dyn Session, extension: &str) -> Result<bool> {
        let store = session.runtime_env().object_store(&self.url)?;
        let theirs = self.url.list_all_files(session, store.as_ref(), extension).await?;
        let mut theirs: Vec<_> = theirs.map_ok(|file| file.location).try_collect().await?;
        theirs.sort();
        Ok(theirs.iter().eq(self.files.iter().map(|file| &file.location)))
    }

    /// The columns that folders such as `year=2024/` give a file.
    pub fn partition_values(&self, file: &ObjectMeta) -> Vec<(String, Option<String>)> {
        let parts: Vec<&str> = self.url.strip_prefix(&file.location).into_iter().flatten().collect();
        let folders = parts.iter().take(parts.len().saturating_sub(1)).filter_map(|folder| folder.split_once('='));
        let decode =
            |value: &str| percent_decode_str(value).decode_utf8().map_or_else(|_| value.to_owned(), Into::into);
        folders.map(|(name, value)| (name.to_owned(), Some(decode(value)))).collect()
    }

    pub fn local_files(&self) -> Result<Vec<DataFile>> {
        let local = |file: &ObjectMeta| {
            Ok(DataFile {
                path: LocalFileSystem::new().path_to_filesystem(&file.location)?,
                partition_values: self.partition_values(file),
            })
        };
        self.files.iter().map(local).collect()
    }
}

/// A path that exists is not a glob, whatever brackets or stars its name has.
fn literal_url(path: &str) -> Option<String> {
    let path = std::path::absolute(path).ok().filter(|_| path.contains(['*', '?', '[']))?;
    let url = if path.metadata().ok()?.is_dir() { Url::from_directory_path(path) } else { Url::from_file_path(path) };
    Some(url.ok()?.into())
}
