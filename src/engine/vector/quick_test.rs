//! Spares candidates their exact distance where many of them turn out to be no pairs.

use super::{Element, Row, Space};

/// For shorter vectors the quick test takes about as long as the distance.
const LEAST_DIMENSIONS: usize = 192;

/// Counts how many of a run of candidates have been beyond the threshold.
pub struct QuickTest<'a> {
    space: &'a Space,
    threshold: f64,
    is_possible: bool,
    candidates: usize,
    beyond: usize,
}

impl<'a> QuickTest<'a> {
    #[inline(always)]
    pub fn new(space: &'a Space, element: Element, threshold: f64) -> Self {
        Self {
            space,
            threshold,
            is_possible: element == Element::F32 && space.dimensions >= LEAST_DIMENSIONS,
            candidates: 0,
            beyond: 0,
        }
    }

    /// The distance of a candidate, unless it is ruled out.
    #[inline(always)]
    pub fn distance<'r>(&mut self, x: (Row<'r>, f64), y: (Row<'r>, f64)) -> Option<f64> {
        if self.rules_out(|| [x, y]) {
            return None;
        }
        let distance = self.space.distance(x, y);
        self.note(distance);
        Some(distance)
    }

    /// Whether the candidate that has these `rows` needs no distance. The test is tried while a third of all fail.
    #[inline(always)]
    pub fn rules_out<'r>(&mut self, rows: impl FnOnce() -> [(Row<'r>, f64); 2]) -> bool {
        self.candidates += 1;
        if !self.is_possible || 3 * self.beyond < self.candidates {
            return false;
        }
        let [x, y] = rows();
        let is_beyond = self.space.are_surely_beyond(x, y, self.threshold);
        self.beyond += usize::from(is_beyond);
        is_beyond
    }

    /// Takes note of the `distance` of a candidate that has not been ruled out.
    #[inline(always)]
    pub fn note(&mut self, distance: f64) {
        self.beyond += usize::from(distance > self.threshold);
    }
}
