//! The settings of a join by tiles.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::edge::Comparison;
use super::pipeline;
use crate::engine::execute::Join;
use crate::engine::execute::method::Method;
use crate::engine::execute::pairs::Collectors;
use crate::engine::job::{Figure, Job, Path, Result};
use crate::engine::orchestrate::CellGraph;

#[derive(Clone, Serialize, Deserialize)]
pub struct Tiles {
    /// The pairs of a left and a right cell that meet. `None` stands for all, when they are too many to list.
    pub cell_pairs: Option<Vec<(u32, u32)>>,
    pub comparison: Comparison,
}

impl Tiles {
    pub fn graph(&self, join: &Join) -> CellGraph {
        let pairs = self.cell_pairs.as_ref().map(|pairs| pairs.iter().copied());
        CellGraph::new(
            join.left.cells.len(),
            join.right.map(|right| right.cells.len()),
            pairs,
        )
    }
}

impl Method for Tiles {
    type Prepared = ();

    fn path(&self) -> Path {
        Path::Tiles
    }

    fn figure(&self) -> Option<Figure> {
        Some(Figure::RowSieveReach(self.comparison.reach))
    }

    fn sweep(self, job: &Job, join: &Join, (): (), collectors: Collectors) -> Result<()> {
        assert!(
            join.sides().all(|side| side.store.is_sorted),
            "tiles need rows in their cells"
        );
        let graph = self.graph(join);
        drop(self.cell_pairs);
        pipeline::run(job, join, graph, self.comparison, collectors)
    }
}

impl fmt::Display for Tiles {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Comparison { reach, prefix, .. } = self.comparison;
        let pairs = self
            .cell_pairs
            .as_ref()
            .map_or("all".to_owned(), |pairs| pairs.len().to_string());
        write!(
            f,
            "tiles of {prefix} dimensions on {pairs} pairs of cells with reach {reach}"
        )
    }
}
