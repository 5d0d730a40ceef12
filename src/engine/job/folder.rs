//! A folder that is removed when it is dropped or, if its process is killed, by the next one that makes such a folder.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

/// The file that is locked for as long as its folder is in use.
pub const LOCK: &str = "LOCK";

#[derive(Debug)]
pub struct OwnFolder {
    path: PathBuf,
    lock: Option<File>,
    /// A forked process must leave the folder to the one that made it.
    process: u32,
}

impl OwnFolder {
    /// Makes one in `parent`, whose name is `prefix` and eight hexadecimal digits. With `like`, it gets that folder's mode.
    pub fn create(parent: &Path, prefix: &str, like: Option<&Path>) -> io::Result<Self> {
        let is_number =
            |rest: &str| rest.len() == 8 && rest.bytes().all(|byte| byte.is_ascii_hexdigit());
        for other in fs::read_dir(parent).into_iter().flatten().flatten() {
            let is_ours = other
                .file_name()
                .to_string_lossy()
                .strip_prefix(prefix)
                .is_some_and(is_number);
            // NFS locks only a file that is open for writing.
            let lock = || File::options().write(true).open(other.path().join(LOCK));
            if is_ours
                && other.file_type().is_ok_and(|kind| kind.is_dir())
                && lock().is_ok_and(|lock| lock.try_lock().is_ok())
            {
                fs::remove_dir_all(other.path()).ok();
            }
        }
        let path = parent.join(format!("{prefix}{:08x}", rand::random::<u32>()));
        fs::create_dir(&path)?;
        let lock = || {
            like.and_then(|like| like.metadata().ok())
                .map_or(Ok(()), |like| {
                    fs::set_permissions(&path, like.permissions())
                })?;
            // The lock is held before it gets its name, so that nobody takes this folder for dead.
            let lock = File::create(path.join(".lock"))?;
            let unnamed = path.join(".lock");
            lock.lock()?;
            fs::rename(unnamed, path.join(LOCK)).map(|()| lock)
        };
        Ok(Self {
            lock: Some(lock().inspect_err(|_| _ = fs::remove_dir_all(&path))?),
            path,
            process: std::process::id(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Moves it to where it stays. This replaces an empty folder, and fails on anything else.
    pub fn rename(&mut self, to: &Path) -> io::Result<()> {
        if cfg!(windows) {
            // There a folder cannot be renamed while a file in it is open, nor take an empty one's place.
            self.lock = None;
            fs::remove_dir(to).ok();
        }
        fs::rename(&self.path, to)
    }
}

impl Drop for OwnFolder {
    fn drop(&mut self) {
        if self.process != std::process::id() {
            return;
        }
        fs::remove_dir_all(&self.path).ok();
        // Closing is not enough, since a process that was forked meanwhile has the file open too.
        self.lock.take().map(|lock| lock.unlock());
    }
}
