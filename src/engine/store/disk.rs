//! The steps by which a store's folder changes, and what makes them durable.

use std::fs::{self, File};
use std::io;
use std::path::Path;

/// Runs in the place of each step below a folder, and gets the step to do.
#[cfg(test)]
pub type Fault =
    std::sync::Arc<dyn Fn(&mut dyn FnMut() -> io::Result<()>) -> io::Result<()> + Send + Sync>;

#[cfg(test)]
pub static FAULTS: parking_lot::Mutex<Vec<(std::path::PathBuf, Fault)>> =
    parking_lot::Mutex::new(Vec::new());

/// Does one change to the file or folder at `path`. Tests can make any of them fail.
#[cfg_attr(not(test), allow(unused_variables))]
pub(super) fn step(path: &Path, mut change: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    #[cfg(test)]
    {
        let fault = FAULTS
            .lock()
            .iter()
            .find(|(folder, _)| path.starts_with(folder))
            .cloned();
        if let Some((_, fault)) = fault {
            return fault(&mut change);
        }
    }
    change()
}

/// SMB from macOS refuses a full sync, and takes a plain one.
pub(super) fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        #[cfg(unix)]
        Err(error) if is_refusal(&error) => {
            #[allow(unsafe_code)]
            // SAFETY: the descriptor is open.
            let status = unsafe { libc::fsync(std::os::fd::AsRawFd::as_raw_fd(file)) };
            if status == 0 {
                Ok(())
            } else {
                Err(io::Error::last_os_error())
            }
        }
        other => other,
    }
}

#[cfg(unix)]
fn is_refusal(error: &io::Error) -> bool {
    let codes = [
        libc::ENOTSUP,
        libc::EOPNOTSUPP,
        libc::ENOSYS,
        libc::ENOTTY,
        libc::EINVAL,
    ];
    error
        .raw_os_error()
        .is_some_and(|code| codes.contains(&code))
}

/// Only Unix can sync a folder.
#[cfg(not(unix))]
fn is_refusal(_: &io::Error) -> bool {
    true
}

/// A new or renamed file survives a crash only once its folder is synced too, where that can be done.
pub(super) fn sync_folder(path: &Path) -> io::Result<()> {
    step(path, || {
        match File::open(path).and_then(|folder| sync(&folder)) {
            Err(error) if is_refusal(&error) => Ok(()),
            other => other,
        }
    })
}

pub(super) fn create_folders(folder: &Path) -> io::Result<()> {
    let missing = folder
        .ancestors()
        .take_while(|ancestor| !ancestor.exists())
        .count();
    fs::create_dir_all(folder)?;
    folder
        .ancestors()
        .skip(1)
        .take(missing)
        .try_for_each(sync_folder)
}

#[cfg(unix)]
pub(super) fn is_mount_point(path: &Path, parent: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    matches!((path.metadata(), parent.metadata()), (Ok(own), Ok(above)) if own.dev() != above.dev())
}

#[cfg(not(unix))]
pub(super) fn is_mount_point(_: &Path, _: &Path) -> bool {
    false
}
