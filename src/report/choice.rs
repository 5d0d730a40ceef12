//! Which of the sampled rows the page shows.

use std::collections::HashSet;

use serde::Serialize;

use super::sample::{NEIGHBOURS, Neighbour, Sample};

/// Of the most repeated rows, and of the loneliest.
const LISTED_ROWS: usize = 6;
/// The slider starts where this share of the rows, exact copies aside, has a neighbour.
const FIRST_SHARE: f64 = 0.05;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Choice {
    threshold: f64,
    /// Each is a row, its nearest neighbour and their distance, in order of that.
    pairs: Vec<(i64, i64, f64)>,
    /// Each with the distances of its neighbours, of which there are at most so many.
    repeated: Vec<(i64, Vec<f64>)>,
    most_neighbours: usize,
    /// Each with the distance of its nearest.
    lonely: Vec<(i64, f64)>,
}

impl Choice {
    pub fn of(sample: &Sample, most_pairs: usize) -> Self {
        let all = &sample.neighbours;
        let apart = Vec::from_iter(
            sample
                .nearest_distances()
                .into_iter()
                .filter(|&distance| distance != 0.0),
        );
        let threshold = apart
            .get((apart.len() as f64 * FIRST_SHARE) as usize)
            .copied()
            .unwrap_or(0.0);

        let mut seen = HashSet::new();
        let pairs = all
            .iter()
            .map(|(row, list)| (*row.min(&list[0].1), *row.max(&list[0].1), list[0].0));
        let pairs =
            Vec::from_iter(pairs.filter(|&(earlier, later, _)| seen.insert((earlier, later))));
        // If they are too many, the near ones are kept more densely, since thresholds lie there.
        let place = |at: usize| {
            ((at as f64 / most_pairs as f64).powi(2)
                * pairs.len().saturating_sub(most_pairs) as f64) as usize
                + at
        };
        let pairs = (0..most_pairs.min(pairs.len()))
            .map(|at| pairs[place(at)])
            .collect();

        let within =
            |list: &[Neighbour]| list.partition_point(|&(distance, _)| distance <= threshold);
        let mut crowded = Vec::from_iter(all.iter().filter(|(_, list)| within(list) > 0));
        crowded.sort_by_key(|(_, list)| std::cmp::Reverse(within(list)));
        // One row stands for its clump.
        let mut listed = HashSet::new();
        crowded.retain(|(row, list)| {
            let clump = Vec::from_iter(
                list[..within(list)]
                    .iter()
                    .map(|&(_, other)| other)
                    .chain([*row]),
            );
            let is_new = clump.iter().all(|row| !listed.contains(row));
            listed.extend(clump);
            is_new
        });
        let distances = |(row, list): &(i64, Vec<Neighbour>)| {
            (*row, list.iter().map(|&(distance, _)| distance).collect())
        };
        Self {
            threshold,
            pairs,
            repeated: crowded
                .into_iter()
                .take(LISTED_ROWS)
                .map(distances)
                .collect(),
            most_neighbours: NEIGHBOURS,
            lonely: all
                .iter()
                .rev()
                .take(LISTED_ROWS)
                .map(|(row, list)| (*row, list[0].0))
                .collect(),
        }
    }

    pub fn rowids(&self) -> impl Iterator<Item = i64> {
        let listed = self
            .repeated
            .iter()
            .map(|(row, _)| *row)
            .chain(self.lonely.iter().map(|(row, _)| *row));
        self.pairs
            .iter()
            .flat_map(|&(earlier, later, _)| [earlier, later])
            .chain(listed)
    }
}
