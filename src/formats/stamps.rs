//! Notices that a file has changed between two reads.

use std::path::Path;
use std::time::SystemTime;

/// What any change of a file alters, as far as the system tells.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    len: u64,
    modified: Option<SystemTime>,
    /// The file's number, and the time of its latest change. No program can set that time back.
    #[cfg(unix)]
    identity: (u64, i64, i64),
}

impl Stamp {
    /// `None` if the file cannot be seen.
    pub fn of(path: &Path) -> Option<Self> {
        #[cfg(unix)]
        use std::os::unix::fs::MetadataExt;
        let metadata = path.metadata().ok()?;
        Some(Self {
            len: metadata.len(),
            modified: metadata.modified().ok(),
            #[cfg(unix)]
            identity: (metadata.ino(), metadata.ctime(), metadata.ctime_nsec()),
        })
    }
}
