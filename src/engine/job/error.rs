//! The errors of the layers below SQL.

use std::io;
use std::path::{Path, PathBuf};

use arrow::error::ArrowError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The user's data or request is at fault.
    #[error("{0}")]
    Input(String),
    /// There is too little memory or temporary space.
    #[error("{0}")]
    Resources(String),
    #[error("'{}' is damaged: {what}. Restore the store from a copy, or build it again", .path.display())]
    Damaged { path: PathBuf, what: String },
    #[error("cannot {action} '{}': {source}{}", .path.display(), remedy(.source))]
    Io {
        action: &'static str,
        path: PathBuf,
        source: io::Error,
    },
    #[error(transparent)]
    Arrow(#[from] ArrowError),
    /// An error of the caller's own input or callback, handed back unchanged.
    #[error(transparent)]
    External(Box<dyn std::error::Error + Send + Sync>),
    #[error("the query was cancelled")]
    Cancelled,
    /// Our own fault.
    #[error("{0}")]
    Internal(String),
}

impl Error {
    /// For `map_err`: names the file and what was being done to it.
    pub fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io {
            action,
            path: path.to_owned(),
            source,
        }
    }

    pub fn no_threads(cause: impl std::fmt::Display) -> Self {
        Self::Resources(format!("cannot start threads: {cause}"))
    }

    pub fn is_io(&self, kind: io::ErrorKind) -> bool {
        matches!(self, Self::Io { source, .. } if source.kind() == kind)
    }

    pub fn damaged(path: &Path, what: impl ToString) -> Self {
        Self::Damaged {
            path: path.to_owned(),
            what: what.to_string(),
        }
    }
}

fn remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
            ". The disk is full: free some space, or use a larger disk \
             (for temporary files, --temp-dir or datafusion.runtime.temp_directory)"
        }
        _ => "",
    }
}
