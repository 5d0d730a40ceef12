//! Lists local files. It looks only where a file could be meant, so nothing elsewhere can get in the way.

use std::path::{Path, PathBuf};

use datafusion::error::{DataFusionError, Result};

use super::hugging_face::shards;
use super::selector::{Position, Selector};
use super::{ListedFile, Place};
use crate::formats::{Extension, FileError, format_with_extension};
use crate::sql::error::unreadable;

fn fault(path: &Path, error: std::io::Error) -> DataFusionError {
    match path.read_link() {
        Ok(target) => unreadable(FileError::new(
            path,
            format!("it is a link to '{}': {error}", target.display()),
        )),
        Err(_) => unreadable(FileError::new(path, error)),
    }
}

fn file(path: PathBuf, relative: String) -> Result<ListedFile> {
    let size = path.metadata().map_err(|error| fault(&path, error))?.len();
    Ok(ListedFile {
        relative,
        size,
        place: Place::Local(path),
    })
}

/// In path order, unless the folder says another.
pub fn list(root: &Path, selector: &Selector) -> Result<Vec<ListedFile>> {
    if root.symlink_metadata().is_err() {
        return Ok(Vec::new());
    } else if !root.is_dir() {
        return Ok(vec![file(
            root.to_owned(),
            root.file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned(),
        )?]);
    } else if !selector.is_glob()
        && let Some(names) = shards(root)?
    {
        return names
            .into_iter()
            .map(|name| file(root.join(&name), name))
            .collect();
    }
    let mut walk = Walk {
        selector,
        files: Vec::new(),
        above: Vec::new(),
    };
    walk.folder(root, "", &selector.start())?;
    walk.files.sort_by(|a, b| a.relative.cmp(&b.relative));
    Ok(walk.files)
}

struct Walk<'a> {
    selector: &'a Selector,
    files: Vec<ListedFile>,
    /// The true paths of the folders that lead to the present one.
    above: Vec<PathBuf>,
}

impl Walk<'_> {
    /// `prefix` is the folder's relative path, with a slash after it.
    fn folder(&mut self, folder: &Path, prefix: &str, position: &Position) -> Result<()> {
        let true_path = folder
            .canonicalize()
            .map_err(|error| fault(folder, error))?;
        if self.above.contains(&true_path) {
            return Err(fault(
                folder,
                std::io::Error::other("that is a folder above it, so the path has no end"),
            ));
        }
        self.above.push(true_path);
        for entry in folder.read_dir().map_err(|error| fault(folder, error))? {
            let path = entry.map_err(|error| fault(folder, error))?.path();
            let name = path
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into_owned();
            let inner = self.selector.enter(position, &name);
            let is_taken = self.selector.takes(position, &name);
            match (path.metadata(), inner) {
                (Ok(found), Some(inner)) if found.is_dir() => {
                    self.folder(&path, &format!("{prefix}{name}/"), &inner)?
                }
                (Ok(found), _) if is_taken && !found.is_dir() => self.files.push(ListedFile {
                    relative: format!("{prefix}{name}"),
                    size: found.len(),
                    place: Place::Local(path),
                }),
                (Ok(_), _) => {}
                (Err(error), inner) => {
                    let is_data =
                        is_taken && format_with_extension(&Extension::of(&name).format).is_some();
                    if is_data || (inner.is_some() && (name.contains('=') || !name.contains('.'))) {
                        return Err(fault(&path, error));
                    }
                }
            }
        }
        self.above.pop();
        Ok(())
    }
}
