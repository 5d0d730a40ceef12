//! Finds homes for rows that have no cells: small connected parts of the graph of candidates.

use super::candidates::{Graph, unpack};
use crate::engine::job::{Job, Result};

/// A part stops growing at this many rows, so that it is a small share of any group.
const MOST_ROWS: i32 = 2048;

/// For each row its parent, or for a root its size less than zero.
struct Forest(Vec<i32>);

impl Forest {
    fn root(&mut self, mut row: usize) -> usize {
        let start = row;
        while let Ok(parent) = usize::try_from(self.0[row]) {
            row = parent;
        }
        if start != row {
            self.0[start] = row as i32;
        }
        row
    }

    fn unite(&mut self, x: usize, y: usize) {
        let mut roots = [self.root(x), self.root(y)];
        roots.sort_by_key(|&root| self.0[root]);
        let [larger, smaller] = roots;
        let together = self.0[larger] + self.0[smaller];
        if larger != smaller && -together <= MOST_ROWS {
            (self.0[larger], self.0[smaller]) = (together, larger as i32);
        }
    }
}

impl Graph {
    /// For a self-join. The homes depend on the order of the pairs, and decide only how many rows are copied twice.
    pub fn find_homes(&mut self, job: &Job) -> Result<()> {
        assert!(i32::try_from(self.homes.len()).is_ok());
        let _held = job.memory.hold(size_of_val(&self.homes[..]));
        let mut forest = Forest(vec![-1; self.homes.len()]);
        self.pairs.read(job, 0, &mut |pairs| {
            for (x, y) in pairs.iter().map(|&pair| unpack(pair as u64)) {
                forest.unite(x, y);
            }
            job.check()
        })?;
        // Small parts share a number, so that the numbers are few.
        let mut numbered = 0;
        for (home, &size) in self
            .homes
            .iter_mut()
            .zip(&forest.0)
            .filter(|(_, size)| **size < -1)
        {
            *home = (numbered / 256) as u32;
            numbered += -size;
        }
        for row in 0..self.homes.len() {
            self.homes[row] = self.homes[forest.root(row)];
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_chain_is_cut_into_parts_of_the_largest_size() {
        let mut forest = Forest(vec![-1; 5000]);
        for row in 1..5000 {
            forest.unite(row - 1, row);
        }
        let roots = Vec::from_iter((0..5000).map(|row| forest.root(row)));
        assert!(
            roots
                .chunk_by(usize::eq)
                .map(<[_]>::len)
                .eq([2048, 2048, 904])
        );
    }
}
