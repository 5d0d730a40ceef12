//! Decides which files below a folder are meant, and which subfolders could hold any.

use glob::Pattern;

use crate::formats::{Extension, format_with_extension};

pub struct Selector {
    glob: Option<Pattern>,
    /// Of the glob, between its slashes. `None` stands for `**`.
    parts: Vec<Option<Pattern>>,
    /// What a folder stands for.
    of_folder: Taken,
}

/// What is taken of a folder, whatever the names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Taken {
    Nothing,
    /// Its files, and the same of its `year=2024/` subfolders.
    FilesAndPartitions,
    Everything,
}

/// How far a folder's path has come in the glob.
pub struct Position {
    /// The parts that the next name could match. One past the last stands for a whole match.
    next_parts: Vec<usize>,
    /// Whether only `year=2024/` folders lead here. A glob for names alone looks through those.
    is_in_partitions: bool,
    taken: Taken,
}

fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || (name.starts_with('_') && !name.contains('='))
}

impl Selector {
    /// Without a glob it is for a folder, with all its subfolders if it `is_recursive`.
    pub fn new(glob: Option<Pattern>, is_recursive: bool) -> Self {
        let part = |text: &str| (text != "**").then(|| Pattern::new(text).unwrap_or_default());
        let parts = glob
            .iter()
            .flat_map(|glob| glob.as_str().split_terminator('/'))
            .map(part)
            .collect();
        Self {
            glob,
            parts,
            of_folder: if is_recursive {
                Taken::Everything
            } else {
                Taken::FilesAndPartitions
            },
        }
    }

    pub fn is_glob(&self) -> bool {
        self.glob.is_some()
    }

    pub fn start(&self) -> Position {
        let is_in_partitions = self.is_glob() && self.parts.iter().flatten().count() <= 1;
        let taken = if self.is_glob() {
            Taken::Nothing
        } else {
            self.of_folder
        };
        Position {
            next_parts: self.with_skips(self.is_glob().then_some(0).into_iter()),
            is_in_partitions,
            taken,
        }
    }

    /// `**` may match no folder at all.
    fn with_skips(&self, parts: impl Iterator<Item = usize>) -> Vec<usize> {
        let skips = |&at: &usize| matches!(self.parts.get(at), Some(None)).then_some(at + 1);
        let mut all: Vec<usize> = parts
            .flat_map(|first| std::iter::successors(Some(first), skips))
            .collect();
        all.sort_unstable();
        all.dedup();
        all
    }

    fn after(&self, from: &Position, name: &str) -> Vec<usize> {
        self.with_skips(
            from.next_parts
                .iter()
                .filter_map(|&at| match self.parts.get(at)? {
                    Some(part) => part.matches(name).then_some(at + 1),
                    None => Some(at),
                }),
        )
    }

    fn matches_alone(&self, from: &Position, name: &str) -> bool {
        from.is_in_partitions && self.glob.as_ref().is_some_and(|glob| glob.matches(name))
    }

    /// `None` if the subfolder can hold nothing that is meant.
    pub fn enter(&self, from: &Position, name: &str) -> Option<Position> {
        let mut next_parts = self.after(from, name);
        let is_partition = name.contains('=');
        // Spark writes `docs.parquet` as a folder of parts.
        let is_data_set = next_parts
            .pop_if(|last| *last == self.parts.len())
            .is_some()
            && format_with_extension(&Extension::of(name).format).is_some();
        let taken = match from.taken {
            _ if !is_partition && self.matches_alone(from, name) => Taken::Everything,
            Taken::FilesAndPartitions if !is_partition => Taken::Nothing,
            taken => taken,
        };
        let taken = if is_data_set {
            taken.max(self.of_folder)
        } else {
            taken
        };
        let inner = Position {
            next_parts,
            is_in_partitions: from.is_in_partitions && is_partition,
            taken,
        };
        let is_reached =
            !inner.next_parts.is_empty() || inner.is_in_partitions || taken != Taken::Nothing;
        (is_reached && !is_hidden(name)).then_some(inner)
    }

    pub fn takes(&self, from: &Position, name: &str) -> bool {
        let is_matched =
            || self.matches_alone(from, name) || self.after(from, name).contains(&self.parts.len());
        !is_hidden(name) && (from.taken != Taken::Nothing || is_matched())
    }

    pub fn takes_path(&self, relative: &str) -> bool {
        let mut names = relative.split('/');
        let name = names.next_back().unwrap_or_default();
        names
            .try_fold(self.start(), |from, folder| self.enter(&from, folder))
            .is_some_and(|from| self.takes(&from, name))
    }
}
