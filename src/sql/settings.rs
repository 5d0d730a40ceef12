//! The `vector_join.*` settings.

use std::any::Any;
use std::time::Duration;

use datafusion::common::config_datafusion_err;
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::error::Result;

use crate::engine::{Job, Recall};

#[derive(Clone, Debug)]
pub struct Settings {
    pub recall: Recall,
    pub seed: u64,
    pub rewrite: bool,
    /// 0 leaves the number to the size of the cluster.
    pub cluster_tasks: u16,
    /// Empty if it is not set.
    pub cluster_temp: String,
    pub grace_period: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            recall: Recall::EXACT,
            seed: 0,
            rewrite: true,
            cluster_tasks: 0,
            cluster_temp: String::new(),
            grace_period: Job::GRACE_PERIOD,
        }
    }
}

impl Settings {
    pub fn of(options: &ConfigOptions) -> Self {
        options
            .extensions
            .get::<Self>()
            .cloned()
            .unwrap_or_default()
    }
}

/// A number without a unit is seconds.
fn parse_period(text: &str) -> Option<Duration> {
    let (number, unit) = text.trim().split_at(
        text.trim()
            .find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.trim().len()),
    );
    let seconds = match unit.trim().to_lowercase().as_str() {
        "" | "s" => 1,
        "m" => 60,
        "h" => 60 * 60,
        "d" => 24 * 60 * 60,
        _ => return None,
    };
    number
        .parse::<u64>()
        .ok()?
        .checked_mul(seconds)
        .map(Duration::from_secs)
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "vector_join";
}

impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let expected =
            |what: &str| config_datafusion_err!("vector_join.{key} must be {what}, got '{value}'");
        match key {
            "recall" => {
                let number = value
                    .parse()
                    .map_err(|_| expected("a number above 0 and at most 1"))?;
                self.recall = Recall::new(number)
                    .map_err(|message| config_datafusion_err!("vector_join.{message}"))?;
            }
            "seed" => {
                self.seed = value
                    .parse()
                    .map_err(|_| expected("a whole number from 0 up"))?
            }
            "rewrite" => {
                self.rewrite = value
                    .to_lowercase()
                    .parse()
                    .map_err(|_| expected("true or false"))?
            }
            "cluster_tasks" => {
                self.cluster_tasks = value
                    .parse()
                    .map_err(|_| expected("a whole number from 0 to 65535"))?
            }
            "cluster_temp" if value.contains("://") && value.contains(['@', '?', '#']) => {
                return Err(config_datafusion_err!(
                    "the URL in vector_join.cluster_temp has only a bucket and a path. Keys go in environment variables"
                ));
            }
            "cluster_temp" => value.clone_into(&mut self.cluster_temp),
            "grace_period" => {
                let period = parse_period(value);
                self.grace_period =
                    period.ok_or_else(|| expected("a time such as '90s', '30m', '24h' or '7d'"))?
            }
            _ => {
                return Err(config_datafusion_err!(
                    "there is no setting vector_join.{key}. The settings are recall, seed, rewrite, grace_period, cluster_tasks and cluster_temp"
                ));
            }
        }
        Ok(())
    }

    /// The keys carry their prefix, or they would be lost on the way to a cluster.
    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |key: &str, value: String, description| ConfigEntry {
            key: format!("{}.{key}", Self::PREFIX),
            value: Some(value),
            description,
        };
        vec![
            entry(
                "recall",
                self.recall.get().to_string(),
                "The recall of plain joins, and of a function that is given none. 1 is exact.",
            ),
            entry(
                "seed",
                self.seed.to_string(),
                "Seeds the sampling. Below recall 1, another seed misses other pairs.",
            ),
            entry(
                "rewrite",
                self.rewrite.to_string(),
                "Whether plain SQL joins on a distance run as vector joins.",
            ),
            entry(
                "grace_period",
                format!("{}s", self.grace_period.as_secs()),
                "How long a write leaves a store's replaced files for readers that it cannot see.",
            ),
            entry(
                "cluster_tasks",
                self.cluster_tasks.to_string(),
                "The tasks of a join or a build on a cluster. 0 suits its size.",
            ),
            entry(
                "cluster_temp",
                self.cluster_temp.clone(),
                "A folder or a URL that all nodes of a cluster reach, for the temporary stores of files.",
            ),
        ]
    }
}
