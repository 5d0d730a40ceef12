//! Switches that override the engine's own choices, for tests and experiments. They are not public.

use serde::{Deserialize, Serialize};

/// The ways to join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Path {
    Tiles,
    Sketches,
    Leaves,
    Bits,
}

impl Path {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tiles => "tiles",
            Self::Sketches => "sketches",
            Self::Leaves => "leaves",
            Self::Bits => "bits",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScheduleKind {
    /// Buckets in an arbitrary order: the baseline of the paper's experiments.
    Unordered,
    Reordered,
    Blocked,
}

impl ScheduleKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unordered => "unordered",
            Self::Reordered => "reordered",
            Self::Blocked => "blocked",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Eviction {
    #[default]
    Belady,
    Lru,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tuning {
    /// The name of the instruction set to use.
    pub kernel: Option<String>,
    pub schedule: Option<ScheduleKind>,
    pub eviction: Eviction,
    pub rows_per_cell: Option<usize>,
    /// The first round of links after which rows that do not fit in memory hop.
    pub hops_from: Option<usize>,
    pub sampled_rows: Option<usize>,
    /// The rows from which a self-join by leaves has a second sample, for its pair recall.
    pub partial_rows_from: Option<usize>,
    /// The path to take wherever it can meet the recall.
    pub path: Option<Path>,
    /// Whether the rows that sketches have paired are sorted on disk before their recheck.
    pub regroup: Option<bool>,
    /// The number of centres from which they are searched through an HNSW index.
    pub hnsw_from: Option<usize>,
    /// The temporary space that a join may fill however small its data is.
    pub free_temp_bytes: Option<usize>,
    /// The executors that a cluster is taken to have, for a simulation on fewer.
    pub executors: Option<usize>,
    /// The leading dimensions that codes cover in an exact join.
    pub prefix: Option<usize>,

    /// Drop no bucket pair that the triangle inequality allows.
    pub no_bucket_sieve: bool,
    /// Compare all rows of every bucket pair that is kept.
    pub no_row_sieve: bool,
    /// Score bucket pairs by the paper's formula only.
    pub arccos_only: bool,
}

impl Tuning {
    /// The switches in `VECJOIN_TUNING`, as JSON. Only a build for experiments reads them.
    pub fn from_environment() -> super::Result<Self> {
        match std::env::var("VECJOIN_TUNING") {
            Ok(json) if cfg!(feature = "experiments") => serde_json::from_str(&json)
                .map_err(|error| super::Error::Input(format!("VECJOIN_TUNING: {error}"))),
            _ => Ok(Self::default()),
        }
    }
}
