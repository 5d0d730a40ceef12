//! What the engine needs of object storage.

use std::fmt::Debug;
use std::path::PathBuf;
use std::time::SystemTime;

use crate::engine::job::Result;

#[derive(Clone, Debug)]
pub struct Listed {
    pub name: String,
    pub size: u64,
    pub written: SystemTime,
}

/// Some bytes of an object, and where they go.
pub struct Part<'a> {
    pub name: &'a str,
    pub offset: u64,
    pub into: &'a mut [u8],
}

/// The objects under one prefix. All methods block.
///
/// Failures are [`Error::Io`](crate::engine::Error::Io), of the kinds `NotFound`, `AlreadyExists`,
/// `UnexpectedEof` and `Unsupported` where those apply. One does not prove that the request had no effect.
pub trait Objects: Debug + Send + Sync {
    /// Of the prefix, with no slash at its end and no credentials.
    fn url(&self) -> &str;

    /// The objects and the folders right under the prefix.
    fn list(&self) -> Result<Vec<Listed>>;

    /// Fills all parts, many at once. It gives up when `check` fails.
    fn read(&self, parts: &mut [Part], check: &dyn Fn() -> Result<()>) -> Result<()>;

    /// Writes a small object, unless there is one of that name.
    fn create(&self, name: &str, bytes: &[u8]) -> Result<()>;

    /// Writes an object of `size` bytes. It appears whole or not at all.
    fn upload(
        &self,
        name: &str,
        size: u64,
        chunks: &mut dyn Iterator<Item = Result<Vec<u8>>>,
    ) -> Result<()>;

    /// Removes as many as it can.
    fn remove(&self, names: Vec<String>);

    /// For messages.
    fn path_of(&self, name: &str) -> PathBuf {
        format!("{}/{name}", self.url()).into()
    }
}
