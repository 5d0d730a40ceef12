//! Rows of equal length and finite values, held in the narrowest type that loses nothing.

use arrow::buffer::Buffer;
use bytemuck::Pod;
use half::f16;

use super::BufferBuilder;
use super::reduce::sum_pairs;
use crate::engine::kernel::ROUND;

/// The order is part of the store format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Element {
    U8,
    I8,
    F16,
    F32,
    F64,
}

/// Evaluates `$body` with `$T` as the Rust type of `$element`.
macro_rules! with_scalar {
    ($element:expr, $T:ident => $body:expr) => {
        $crate::engine::vector::with_scalar!($element, $T => $body; U8 u8, I8 i8, F16 half::f16, F32 f32, F64 f64)
    };
    ($element:expr, $T:ident => $body:expr; $($variant:ident $type:ty),*) => {
        match $element {
            $($crate::engine::vector::Element::$variant => {
                type $T = $type;
                $body
            })*
        }
    };
}
pub(crate) use with_scalar;

impl Element {
    pub fn bytes(self) -> usize {
        with_scalar!(self, T => size_of::<T>())
    }

    /// The narrowest type that holds every value of all.
    pub fn common_to(all: impl Iterator<Item = Self>) -> Self {
        all.reduce(Self::common).unwrap_or(Self::U8)
    }

    /// The narrowest type that holds every value of both.
    pub fn common(self, other: Self) -> Self {
        if self != other && self.max(other) == Self::I8 {
            Self::F16
        } else {
            self.max(other)
        }
    }
}

/// The Rust type of an [`Element`].
pub trait Scalar: Pod + Send + Sync {
    const ELEMENT: Element;

    /// Exact for all finite values but those of f64.
    fn as_f32(self) -> f32;

    /// Exact when the type can hold `value`.
    fn from_f64(value: f64) -> Self;

    #[inline(always)]
    fn as_f64(self) -> f64 {
        f64::from(self.as_f32())
    }

    #[inline(always)]
    fn squared_l2(x: &[Self], y: &[Self]) -> f64 {
        sum_pairs::<16, _, _>(x, y, |x, y| {
            (x.as_f64() - y.as_f64()) * (x.as_f64() - y.as_f64())
        })
    }

    #[inline(always)]
    fn dot(x: &[Self], y: &[Self]) -> f64 {
        sum_pairs::<16, _, _>(x, y, |x, y| x.as_f64() * y.as_f64())
    }
}

/// An exact sum of products of bytes, in pieces short enough for 32 bits.
#[inline(always)]
fn sum_bytes<T: Copy>(x: &[T], y: &[T], term: impl Fn(T, T) -> i32) -> f64 {
    const PIECE: usize = 1 << 15;
    let (mut total, mut x, mut y) = (0.0, x, &y[..x.len()]);
    loop {
        let len = x.len().min(PIECE);
        let mut sum = 0_i32;
        for (&x, &y) in x[..len].iter().zip(&y[..len]) {
            sum = sum.wrapping_add(term(x, y));
        }
        total += f64::from(sum);
        if len == x.len() {
            return total;
        }
        (x, y) = (&x[len..], &y[len..]);
    }
}

macro_rules! byte_scalar {
    ($type:ty, $element:expr) => {
        impl Scalar for $type {
            const ELEMENT: Element = $element;

            #[inline(always)]
            fn as_f32(self) -> f32 {
                f32::from(self)
            }

            #[inline(always)]
            fn from_f64(value: f64) -> Self {
                (value as f32 + ROUND).to_bits() as Self
            }

            #[inline(always)]
            fn squared_l2(x: &[Self], y: &[Self]) -> f64 {
                sum_bytes(x, y, |x, y| {
                    let difference = i32::from(i16::from(x).wrapping_sub(i16::from(y)));
                    difference.wrapping_mul(difference)
                })
            }

            #[inline(always)]
            fn dot(x: &[Self], y: &[Self]) -> f64 {
                sum_bytes(x, y, |x, y| i32::from(x).wrapping_mul(i32::from(y)))
            }
        }
    };
}
byte_scalar!(u8, Element::U8);
byte_scalar!(i8, Element::I8);

impl Scalar for f16 {
    const ELEMENT: Element = Element::F16;

    #[inline(always)]
    fn as_f32(self) -> f32 {
        // Moves the fields into place, then corrects the exponent's bias by 2^112. It vectorises.
        let bits = u32::from(self.to_bits());
        f32::from_bits((bits & 0x8000) << 16 | (bits & 0x7fff) << 13)
            * f32::from_bits((127 + 112) << 23)
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        Self::from_f32_const(value as f32)
    }
}

impl Scalar for f32 {
    const ELEMENT: Element = Element::F32;

    #[inline(always)]
    fn as_f32(self) -> f32 {
        self
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value as Self
    }
}

impl Scalar for f64 {
    const ELEMENT: Element = Element::F64;

    #[inline(always)]
    fn as_f32(self) -> f32 {
        self as f32
    }

    #[inline(always)]
    fn as_f64(self) -> f64 {
        self
    }

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        value
    }
}

/// One vector of a [`Matrix`].
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub element: Element,
    pub bytes: &'a [u8],
}

impl<'a> Row<'a> {
    #[inline(always)]
    pub fn of<T: Scalar>(values: &'a [T]) -> Self {
        Self {
            element: T::ELEMENT,
            bytes: bytemuck::cast_slice(values),
        }
    }

    #[inline(always)]
    pub fn values<T: Scalar>(self) -> &'a [T] {
        bytemuck::cast_slice(self.bytes)
    }
}

#[derive(Clone, Debug)]
pub struct Matrix {
    element: Element,
    dimensions: usize,
    rows: usize,
    data: Buffer,
}

impl Matrix {
    /// `data` is aligned for `element`, and holds whole rows.
    pub fn new(element: Element, dimensions: usize, data: Buffer) -> Self {
        let rows = data
            .len()
            .checked_div(dimensions * element.bytes())
            .unwrap_or(0);
        Self {
            element,
            dimensions,
            rows,
            data,
        }
    }

    pub fn empty() -> Self {
        Self::from_rows(0, None, std::iter::empty())
    }

    /// Copies `rows` into one matrix of their common type, or of `at_least` if that is wider.
    pub fn from_rows<'a>(
        dimensions: usize,
        at_least: Option<Element>,
        rows: impl Iterator<Item = Row<'a>> + Clone,
    ) -> Self {
        let element = Element::common_to(rows.clone().map(|row| row.element).chain(at_least));
        let mut data = BufferBuilder::new(rows.clone().count() * dimensions * element.bytes());
        rows.for_each(|row| append(&mut data, element, row));
        Self::new(element, dimensions, data.finish())
    }

    pub fn element(&self) -> Element {
        self.element
    }

    pub fn dimensions(&self) -> usize {
        self.dimensions
    }

    pub fn len(&self) -> usize {
        self.rows
    }

    pub fn data(&self) -> &Buffer {
        &self.data
    }

    pub fn row_bytes(&self) -> usize {
        self.dimensions * self.element.bytes()
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> Row<'_> {
        Row {
            element: self.element,
            bytes: &self.data[row * self.row_bytes()..][..self.row_bytes()],
        }
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = Row<'_>> + Clone {
        (0..self.rows).map(|row| self.row(row))
    }

    /// All values, row after row. `T` is the matrix's own element type.
    #[inline(always)]
    pub fn values<T: Scalar>(&self) -> &[T] {
        bytemuck::cast_slice(&self.data)
    }

    pub fn take(&self, rows: impl Iterator<Item = usize> + Clone) -> Self {
        Self::from_rows(
            self.dimensions,
            Some(self.element),
            rows.map(|row| self.row(row)),
        )
    }

    /// Some consecutive rows, without a copy. A matrix of no dimensions stays as it is.
    pub fn slice(&self, rows: std::ops::Range<usize>) -> Self {
        let width = self.row_bytes();
        let data = self
            .data
            .slice_with_length(rows.start * width, rows.len() * width);
        Self::new(self.element, self.dimensions, data)
    }

    /// The same values in a type that is at least as wide.
    pub fn widened(&self, element: Element) -> Self {
        if element == self.element {
            self.clone()
        } else {
            Self::from_rows(self.dimensions, Some(element), self.rows())
        }
    }
}

fn append(data: &mut BufferBuilder, element: Element, row: Row) {
    if element == row.element {
        return data.extend(row.bytes);
    }
    with_scalar!(row.element, From => with_scalar!(element, To => {
        let widened: Vec<To> = row.values::<From>().iter().map(|value| <To as Scalar>::from_f64(value.as_f64())).collect();
        data.extend(bytemuck::cast_slice(&widened));
    }));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_finite_half_float_widens_exactly() {
        for value in (0..=u16::MAX)
            .map(f16::from_bits)
            .filter(|value| value.is_finite())
        {
            assert_eq!(value.as_f32().to_bits(), value.to_f32().to_bits());
        }
    }

    #[test]
    fn signed_and_unsigned_bytes_meet_in_a_type_that_holds_both() {
        let matrix = Matrix::from_rows(
            2,
            None,
            [Row::of(&[255_u8, 0]), Row::of(&[-128_i8, 127])].into_iter(),
        );
        assert_eq!(
            matrix.values::<f16>(),
            [255.0, 0.0, -128.0, 127.0].map(f16::from_f32)
        );
    }

    #[test]
    fn long_byte_vectors_do_not_overflow() {
        assert_eq!(
            u8::squared_l2(&vec![255; 100_000], &vec![0; 100_000]),
            255.0 * 255.0 * 100_000.0
        );
    }
}
