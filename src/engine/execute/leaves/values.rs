//! Reads the stored values of a few rows, for the survey.

use super::search::Search;
use super::signs::border_of;
use crate::engine::execute::Side;
use crate::engine::execute::recheck::copy_rows;
use crate::engine::execute::sweep::{load_vectors, memory_full};
use crate::engine::job::{Result, unset_bits};
use crate::engine::store::{Piece, Segment, Spill};
use crate::engine::vector::Matrix;

/// The stored values of some rows of a join. Those that are in their source are copied first, in one pass.
pub(super) struct Values<'a> {
    search: &'a Search<'a>,
    /// For each side whose rows have been copied: their rising numbers, and the copy.
    copies: Vec<Option<(Vec<u32>, Segment)>>,
}

impl<'a> Values<'a> {
    pub fn of(search: &'a Search<'a>, mut needed: Vec<u32>) -> Result<Self> {
        let Search {
            job, join, signs, ..
        } = *search;
        needed.sort_unstable();
        needed.dedup();
        let copy = |(at, side): (usize, &Side)| {
            if !side.is_in_source() {
                return Ok(None);
            }
            let numbers = signs.numbers(at);
            let own = Vec::from_iter(
                needed
                    .iter()
                    .copied()
                    .filter(|number| numbers.contains(number)),
            );
            let mut marks = unset_bits(numbers.len());
            for number in &own {
                marks.set_bit((number - numbers.start) as usize, true);
            }
            let spill = Spill::default();
            copy_rows(
                job,
                &side.without_attributes(job),
                &[(0, &marks.finish())],
                memory_full(job),
                &spill,
            )?;
            Ok(spill.finish()?.map(|copy| (own, copy)))
        };
        let sides = join.smaller_first().into_iter().take(join.sides().count());
        Ok(Self {
            search,
            copies: sides.enumerate().map(copy).collect::<Result<_>>()?,
        })
    }

    /// The rows with these `numbers`, of which there is at least one. All are of one side.
    pub fn load(&self, numbers: &[u32]) -> Result<Matrix> {
        let Search {
            job, join, signs, ..
        } = *self.search;
        let at = usize::from(border_of(join).is_some_and(|border| numbers[0] >= border));
        let side = join.smaller_first()[at];
        let pieces = match &self.copies[at] {
            Some((copied, copy)) => {
                let places = numbers
                    .iter()
                    .map(|&number| copied.partition_point(|&other| other < number));
                Piece::single_rows(&Vec::from_iter(copy.pieces()), &Vec::from_iter(places))
            }
            None => {
                let places = numbers
                    .iter()
                    .map(|&number| (number - signs.numbers(at).start) as usize);
                Piece::single_rows(&side.pieces, &Vec::from_iter(places))
            }
        };
        load_vectors(job, side, &pieces)
    }
}
