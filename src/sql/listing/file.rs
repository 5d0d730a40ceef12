//! One file of a listing.

use std::path::PathBuf;

use datafusion::object_store::ObjectMeta;
use percent_encoding::percent_decode_str;

/// The folder of the rows whose value is NULL, as Hive, Spark and PyArrow name it.
pub const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Clone, Debug)]
pub struct ListedFile {
    /// Its path from the folder that was named. Of a file that was named itself, its name.
    pub relative: String,
    pub size: u64,
    pub place: Place,
}

#[derive(Clone, Debug)]
pub enum Place {
    Local(PathBuf),
    Remote(ObjectMeta),
}

impl ListedFile {
    pub fn name(&self) -> &str {
        self.relative.rsplit('/').next().unwrap_or_default()
    }

    /// For messages.
    pub fn path(&self) -> PathBuf {
        match &self.place {
            Place::Local(path) => path.clone(),
            Place::Remote(object) => object.location.as_ref().into(),
        }
    }

    pub fn folders(&self) -> impl Iterator<Item = &str> {
        self.relative
            .rsplit_once('/')
            .into_iter()
            .flat_map(|(folders, _)| folders.split('/'))
    }

    /// The columns that folders such as `year=2024/` give it.
    pub fn partition_values(&self) -> Vec<(String, Option<String>)> {
        let decode = |value: &str| {
            percent_decode_str(value)
                .decode_utf8()
                .map_or_else(|_| value.to_owned(), Into::into)
        };
        let column = |(name, value): (&str, &str)| {
            (
                name.to_owned(),
                (value != NULL_PARTITION).then(|| decode(value)),
            )
        };
        self.folders()
            .filter_map(|folder| folder.split_once('='))
            .map(column)
            .collect()
    }
}
