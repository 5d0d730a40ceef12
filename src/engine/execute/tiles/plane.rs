//! The arithmetic of two buckets whose codes have different origins.
//!
//! Let D be the code of the vector from one centre to the other, and x and y the codes of two rows.
//! The rows are within the three codes' errors of
//!
//! ```text
//! |D + x - y|^2 = (|x|^2 + 2 D.x + |D|^2 / 2) + (|y|^2 - 2 D.y + |D|^2 / 2) - 2 x.y
//! ```
//!
//! So one product with D for each row gives both its term for the tile and its signed distance to
//! the plane midway between the centres. Two rows are at least the sum of those distances apart,
//! which is the row sieve.

use crate::engine::vector::Codes;

/// The plane between two centres, as seen from the bucket on one side of it.
#[derive(Clone, Copy)]
pub(super) struct Plane {
    /// 1 on the side that D points to, -1 on the other.
    sign: f32,
    half_square: f32,
    length: f32,
    /// 0 where the centres coincide: every row then lies in the plane, and none is sieved.
    inverse_length: f32,
    /// This side's share of D's error.
    error: f32,
    /// The share of a row's error that its key allows for.
    caution: f32,
}

impl Plane {
    /// For the bucket that the direction points to. `exact` makes keys true lower bounds.
    pub fn new(directions: &Codes, at: usize, dimensions: usize, exact: bool) -> Self {
        let square = directions.square(at);
        let (length, inverse_length) = if square > 1e-30 {
            (square.sqrt(), square.sqrt().recip())
        } else {
            (0.0, 0.0)
        };
        // Rounding errors point in all directions, so little of them lies along any one.
        let caution = if exact {
            1.0
        } else {
            (4.0 / (dimensions as f32).sqrt()).min(1.0)
        };
        Self {
            sign: 1.0,
            half_square: square / 2.0,
            length,
            inverse_length,
            error: directions.errors()[at] / 2.0,
            caution,
        }
    }

    pub fn opposite(self) -> Self {
        Self {
            sign: -self.sign,
            ..self
        }
    }

    /// The two centres are at least this far apart.
    pub fn least_length(&self) -> f32 {
        self.length - 2.0 * self.error
    }

    /// A row's distance to the plane, less what rounding may have added. `product` is D.x.
    #[inline(always)]
    pub fn key(&self, product: f32, error: f32) -> f32 {
        self.sign * product * self.inverse_length + self.length / 2.0
            - self.caution * (error + self.error)
    }

    /// The row's [`Bounds`], given the squared length and the error of its code.
    #[inline(always)]
    pub fn bounds(
        &self,
        product: f32,
        square: f32,
        error: f32,
        radius: f32,
        allowance: (f32, f32),
    ) -> Bounds {
        let size = square + self.half_square;
        Bounds::new(
            size + 2.0 * self.sign * product,
            size,
            error + self.error,
            radius,
            allowance,
        )
    }
}

/// A row's part in the tile's test. A pair whose value is above 0 cannot match, and one whose
/// value plus both rows' `doubt` is at most 0 must.
pub(super) struct Bounds {
    pub term: f32,
    pub doubt: f32,
}

impl Bounds {
    /// With errors e and f, and a radius of at most r:
    /// `(radius + e + f)^2 <= radius^2 + (2re + 2e^2) + (2rf + 2f^2)`, which splits by row.
    /// `size` is the magnitude of the sums, for their rounding in f32.
    #[inline(always)]
    pub fn new(
        term: f32,
        size: f32,
        error: f32,
        radius: f32,
        (allowance, rounding): (f32, f32),
    ) -> Self {
        let slack = 2.0 * error * (radius + error) + 4e-6 * size + rounding;
        Self {
            term: term - allowance - slack,
            doubt: 2.0 * slack,
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::engine::kernel::{Kernel, Strip};
    use crate::engine::vector::{Encoder, Metric, Space, squared_distance};

    #[test]
    fn the_exact_keys_of_two_rows_never_add_up_to_more_than_their_distance() {
        let mut random = StdRng::seed_from_u64(3);
        let space = Space::new(Metric::L2, 3, 1.0, Kernel::select(None));
        let code = |point: &[f32], origin: &[f32]| {
            let mut codes = Codes::with_capacity(3, 1);
            Encoder::new(&space).push_point(&mut codes, point, origin);
            codes
        };
        let mut tightest = f32::MAX;
        for _ in 0..2000 {
            let [a, b, x, y]: [[f32; 3]; 4] = random.random();
            let direction = code(&a, &b);
            let key = |plane: Plane, row: Codes| {
                let mut products = Vec::new();
                space.kernel.products(
                    &mut Strip::default(),
                    direction.all(),
                    row.all(),
                    &mut products,
                );
                plane.key(products[0], row.errors()[0])
            };
            let plane = Plane::new(&direction, 0, 3, true);
            let bound = key(plane, code(&x, &a)) + key(plane.opposite(), code(&y, &b));
            tightest = tightest.min(squared_distance(&x, &y).sqrt() - bound);
        }
        assert!((0.0..0.1).contains(&tightest), "{tightest}");
    }
}
