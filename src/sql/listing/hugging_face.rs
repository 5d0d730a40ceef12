//! The folders that `save_to_disk` of Hugging Face's `datasets` makes.
//!
//! Beside its shards, such a folder may have `cache-*.arrow` files with the same rows again.

use std::path::{Component, Path};

use datafusion::common::plan_err;
use datafusion::error::Result;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::engine::columns::listed;

/// `state.json`.
#[derive(Deserialize)]
struct State {
    #[serde(rename = "_data_files")]
    data_files: Vec<Shard>,
}

#[derive(Deserialize)]
struct Shard {
    filename: String,
}

/// `dataset_dict.json`.
#[derive(Deserialize)]
struct Splits {
    splits: Vec<String>,
}

fn read<T: DeserializeOwned>(path: &Path) -> Option<T> {
    serde_json::from_reader(std::io::BufReader::new(std::fs::File::open(path).ok()?)).ok()
}

/// The relative paths of the shards in their order, if this is such a folder.
pub fn shards(folder: &Path) -> Result<Option<Vec<String>>> {
    let of = |split: &str| {
        let State { data_files } = read(&folder.join(split).join("state.json"))?;
        Some(
            data_files
                .into_iter()
                .map(|shard| format!("{split}{}", shard.filename))
                .collect::<Vec<_>>(),
        )
    };
    let shards = match read(&folder.join("dataset_dict.json")) {
        None => of(""),
        Some(Splits { splits }) if splits.len() == 1 => of(&format!("{}/", splits[0])),
        Some(Splits { splits }) => {
            let paths = listed(
                splits
                    .iter()
                    .map(|split| format!("'{}'", folder.join(split).display())),
            );
            return plan_err!(
                "'{}' is a data set with several splits. Name one: {paths}",
                folder.display()
            );
        }
    };
    let is_outside = |name: &&String| {
        !Path::new(name)
            .components()
            .all(|part| matches!(part, Component::Normal(_)))
    };
    match shards.iter().flatten().find(is_outside) {
        Some(name) => plan_err!(
            "the data set '{}' lists '{name}', which is not in its folder",
            folder.display()
        ),
        None => Ok(shards),
    }
}
