//! Local files that get their names together, once all of them are whole.
//!
//! The files are written in a hidden folder beside their targets, and then renamed. A target folder
//! that does not exist yet is renamed as one piece, so even a crash cannot show a part of it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::engine::OwnFolder;

/// Readers of data pass over a name that starts with a dot.
const FOLDER_PREFIX: &str = ".vecjoin-write-";

/// Files that are being written. Dropping the draft removes them, and leaves their targets as they were.
#[derive(Debug, Default)]
pub struct Draft {
    /// It is made for the first file.
    folder: Option<OwnFolder>,
    /// For each file or new folder that is to be renamed: its target, and where it lies until then.
    moves: BTreeMap<PathBuf, PathBuf>,
    /// Where each file lies until then.
    files: Vec<PathBuf>,
}

impl Draft {
    /// Creates the file that is to become `target`. It gets the permissions of a file that it will replace.
    pub fn create(&mut self, target: &Path) -> io::Result<File> {
        let target = std::path::absolute(target)?;
        if target.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        let path = self.place_of(&target)?;
        let file = File::create(&path)?;
        if let Ok(old) = target.metadata() {
            file.set_permissions(old.permissions())?;
        }
        self.files.push(path);
        Ok(file)
    }

    /// Where `target` lies in the draft. The folders that lead there are made.
    fn place_of(&mut self, target: &Path) -> io::Result<PathBuf> {
        let is_missing = |folder: &&Path| !folder.exists();
        let moved = target
            .ancestors()
            .skip(1)
            .take_while(is_missing)
            .last()
            .unwrap_or(target);
        let parent = moved.parent().ok_or(io::ErrorKind::InvalidFilename)?;
        let folder = match &self.folder {
            Some(folder) => folder,
            None => self
                .folder
                .insert(OwnFolder::create(parent, FOLDER_PREFIX, None)?),
        };
        let unused = folder.path().join(self.moves.len().to_string());
        let mut path = self.moves.entry(moved.to_owned()).or_insert(unused).clone();
        path.extend(target.components().skip(moved.components().count()));
        fs::create_dir_all(path.parent().unwrap_or(folder.path()))?;
        Ok(path)
    }

    /// Gives all files their names. If one cannot get its name, those before it lose theirs again.
    pub fn publish(self) -> io::Result<()> {
        // A full disk may show only now, and a crash after the rename must not leave an empty file.
        for path in &self.files {
            sync(path)?;
        }
        let mut moved = Vec::new();
        for (target, place) in &self.moves {
            if let Err(error) = move_in(place, target, &mut moved) {
                for (place, target) in moved {
                    fs::rename(target, place).ok();
                }
                return Err(error);
            }
        }
        Ok(())
    }
}

/// Windows syncs only a file that is open for writing, and Unix must also sync a file that is read-only.
fn sync(path: &Path) -> io::Result<()> {
    File::options()
        .read(true)
        .write(cfg!(windows))
        .open(path)?
        .sync_all()
}

/// Renames `place` to `target`, and notes that in `moved`. A folder that another writer has made meanwhile is added to.
fn move_in(place: &Path, target: &Path, moved: &mut Vec<(PathBuf, PathBuf)>) -> io::Result<()> {
    match fs::rename(place, target) {
        Ok(()) => moved.push((place.to_owned(), target.to_owned())),
        Err(_) if place.is_dir() && target.is_dir() => {
            for entry in place.read_dir()? {
                let name = entry?.file_name();
                move_in(&place.join(&name), &target.join(&name), moved)?;
            }
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

/// Replaces the file at `path`, or the one that it links to, whole or not at all. A pipe or a device is simply written to.
pub fn write_whole(path: &Path, bytes: &[u8]) -> io::Result<()> {
    if path.exists() && !path.is_file() {
        return fs::write(path, bytes);
    }
    let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let mut draft = Draft::default();
    io::Write::write_all(&mut draft.create(&target)?, bytes)?;
    draft.publish()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn draft_of(folder: &Path, names: &[&str]) -> Draft {
        let mut draft = Draft::default();
        for name in names {
            draft
                .create(&folder.join(name))
                .unwrap()
                .write_all(b"new")
                .unwrap();
        }
        draft
    }

    fn names(folder: &Path) -> Vec<String> {
        let entries = folder.read_dir().unwrap();
        let mut names: Vec<_> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    #[test]
    fn a_dropped_draft_leaves_nothing() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("a"), "old").unwrap();
        drop(draft_of(folder.path(), &["a", "new/k=1/b"]));
        assert_eq!(names(folder.path()), ["a"]);
        assert_eq!(fs::read(folder.path().join("a")).unwrap(), b"old");
    }

    #[test]
    fn two_drafts_can_make_the_same_folder() {
        let folder = tempfile::tempdir().unwrap();
        let first = draft_of(folder.path(), &["new/k=1/a"]);
        let second = draft_of(folder.path(), &["new/k=1/b", "new/k=2/b"]);
        first.publish().unwrap();
        second.publish().unwrap();
        assert_eq!(names(folder.path()), ["new"]);
        assert_eq!(names(&folder.path().join("new")), ["k=1", "k=2"]);
        assert_eq!(names(&folder.path().join("new/k=1")), ["a", "b"]);
    }

    #[test]
    fn a_file_that_cannot_get_its_name_takes_the_others_back() {
        let folder = tempfile::tempdir().unwrap();
        let draft = draft_of(folder.path(), &["a", "b"]);
        fs::create_dir(folder.path().join("b")).unwrap();
        assert!(draft.publish().is_err());
        assert_eq!(names(folder.path()), ["b"]);
    }

    #[cfg(unix)]
    #[test]
    fn a_private_file_stays_private() {
        use std::os::unix::fs::PermissionsExt;

        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a");
        fs::write(&path, "old").unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        write_whole(&path, b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"new");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}
