//! Makes DataFusion's planner accept the endings that `COPY` can write, beyond those of its own formats.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{GetExt, plan_err};
use datafusion::datasource::file_format::arrow::ArrowFormat;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::error::Result;

use crate::formats::Compression;

/// Only a name. A rule replaces each `COPY` that uses it.
#[derive(Debug)]
pub struct Ending(pub &'static str);

impl Ending {
    /// That of a store.
    pub const STORE: &str = "vectors";

    pub fn all() -> impl Iterator<Item = Self> {
        let formats = [
            Self::STORE,
            "pq",
            "tsv",
            "tab",
            "jsonl",
            "ndjson",
            "arrows",
            "feather",
            "ipc",
            "npy",
        ];
        formats
            .into_iter()
            .chain(Compression::EXTENSIONS.map(|(extension, _)| extension))
            .map(Self)
    }
}

impl GetExt for Ending {
    fn get_ext(&self) -> String {
        self.0.to_owned()
    }
}

impl FileFormatFactory for Ending {
    fn create(&self, _: &dyn Session, _: &HashMap<String, String>) -> Result<Arc<dyn FileFormat>> {
        plan_err!(
            "only COPY takes the format {}. To read such a file, name its path in quotes",
            self.0
        )
    }

    /// The trait allows no refusal here, and nothing in SQL calls it.
    fn default(&self) -> Arc<dyn FileFormat> {
        Arc::new(ArrowFormat)
    }
}
