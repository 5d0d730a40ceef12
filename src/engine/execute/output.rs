//! Turns pairs into Arrow batches of bounded size.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Float64Array, Int64Array, RecordBatch, UInt32Array};
use arrow::compute::{concat, take};
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

use super::{Bucket, Collector, Pairs};
use crate::engine::job::{Job, Result};
use crate::engine::store::{emit_restored, stored_type};
use crate::engine::vector::restore;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum JoinSide {
    Left,
    Right,
}

impl JoinSide {
    pub const BOTH: [Self; 2] = [Self::Left, Self::Right];

    pub fn other(self) -> Self {
        if self == Self::Left {
            Self::Right
        } else {
            Self::Left
        }
    }

    /// This side's item of one for each side, or of one for both.
    pub fn of<T>(self, items: &[T]) -> &T {
        &items[(self as usize).min(items.len() - 1)]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OutputColumn {
    Rowid(JoinSide),
    /// By its place among the columns that the side loads.
    Attribute(JoinSide, usize),
    Vector(JoinSide),
    Distance,
    Rank,
}

/// What to make of the order in which the join found a pair's rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Orientation {
    AsFound,
    EarlierLeft,
    BothOrders,
    /// For one source on two sides: keep the pair if its left row is the earlier.
    OnlyEarlierLeft,
    /// For one source on two sides: keep the pair unless it is a row with itself.
    OnlyDistinct,
}

pub struct Output<'a> {
    schema: &'a SchemaRef,
    columns: &'a [OutputColumn],
    orientation: Orientation,
    emit: &'a (dyn Fn(RecordBatch) -> Result<()> + Sync),
    batch_bytes: usize,
    /// For each column, the parts of the next batch.
    parts: Vec<Vec<ArrayRef>>,
    rows: usize,
    bytes: usize,
    sorted: [Pairs; 2],
}

impl<'a> Output<'a> {
    /// `emit` may block, which holds the join back.
    pub fn new(
        job: &Job,
        schema: &'a SchemaRef,
        columns: &'a [OutputColumn],
        orientation: Orientation,
        emit: &'a (dyn Fn(RecordBatch) -> Result<()> + Sync),
    ) -> Self {
        let parts = vec![Vec::new(); columns.len()];
        Self {
            schema,
            columns,
            orientation,
            emit,
            batch_bytes: job.memory.plan().output_batch,
            parts,
            rows: 0,
            bytes: 0,
            sorted: Default::default(),
        }
    }

    fn append(
        &mut self,
        (left, left_rows): (&Bucket, &[u32]),
        (right, right_rows): (&Bucket, &[u32]),
        Pairs {
            distances, ranks, ..
        }: &Pairs,
    ) -> Result<()> {
        let vectors = self
            .columns
            .iter()
            .filter(|column| matches!(column, OutputColumn::Vector(_)))
            .count();
        let row_bytes = 1
            + 8 * self.columns.len().min(4)
            + left.widest_row
            + right.widest_row
            + 8 * vectors * left.chunk.vectors.dimensions();
        let step = (self.batch_bytes / row_bytes).max(1);
        for start in (0..distances.len()).step_by(step) {
            let span = start..distances.len().min(start + step);
            if self.bytes + span.len() * row_bytes > self.batch_bytes {
                self.finish()?;
            }
            let of = |side| {
                if side == JoinSide::Left {
                    (&left.chunk, &left_rows[span.clone()])
                } else {
                    (&right.chunk, &right_rows[span.clone()])
                }
            };
            for ((column, parts), field) in self
                .columns
                .iter()
                .zip(&mut self.parts)
                .zip(self.schema.fields())
            {
                parts.push(match *column {
                    OutputColumn::Rowid(side) => {
                        let (chunk, rows) = of(side);
                        Arc::new(Int64Array::from(
                            rows.iter()
                                .map(|&row| chunk.rowids[row as usize])
                                .collect::<Vec<_>>(),
                        ))
                    }
                    OutputColumn::Attribute(side, at) => take(
                        &of(side).0.columns[at],
                        &UInt32Array::from(of(side).1.to_vec()),
                        None,
                    )?,
                    OutputColumn::Vector(side) => restore(
                        &of(side)
                            .0
                            .vectors
                            .take(of(side).1.iter().map(|&row| row as usize)),
                        &stored_type(field.data_type()),
                    )?,
                    OutputColumn::Distance => {
                        Arc::new(Float64Array::from(distances[span.clone()].to_vec()))
                    }
                    OutputColumn::Rank => Arc::new(Int64Array::from(ranks[span.clone()].to_vec())),
                });
            }
            self.rows += span.len();
            // The constant stands for the overhead of an array.
            self.bytes += span.len() * row_bytes + 200 * self.columns.len();
        }
        Ok(())
    }
}

impl Collector for Output<'_> {
    fn collect(&mut self, left: &Bucket, right: &Bucket, pairs: &Pairs) -> Result<()> {
        let has_sides = self
            .columns
            .iter()
            .any(|column| *column != OutputColumn::Distance);
        match self.orientation {
            Orientation::AsFound => {}
            Orientation::EarlierLeft if !has_sides => {}
            Orientation::BothOrders => {
                self.append((right, &pairs.right), (left, &pairs.left), pairs)?
            }
            orientation => {
                let mut sorted = std::mem::take(&mut self.sorted);
                split_by_order(left, right, pairs, &mut sorted);
                let [earlier, later] = &sorted;
                self.append((left, &earlier.left), (right, &earlier.right), earlier)?;
                match orientation {
                    Orientation::EarlierLeft => {
                        self.append((right, &later.right), (left, &later.left), later)?
                    }
                    Orientation::OnlyDistinct => {
                        self.append((left, &later.left), (right, &later.right), later)?
                    }
                    _ => {}
                }
                self.sorted = sorted;
                return Ok(());
            }
        }
        self.append((left, &pairs.left), (right, &pairs.right), pairs)
    }

    fn finish(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        self.bytes = 0;
        if rows == 0 {
            return Ok(());
        }
        let join = |parts: &mut Vec<ArrayRef>| {
            concat(
                &std::mem::take(parts)
                    .iter()
                    .map(AsRef::as_ref)
                    .collect::<Vec<&dyn Array>>(),
            )
        };
        let columns = self
            .parts
            .iter_mut()
            .map(join)
            .collect::<Result<Vec<_>, _>>()?;
        emit_restored(self.schema, &columns, rows, self.emit)
    }
}

/// Sorts pairs into those whose left row is the earlier, and those whose left row is the later.
fn split_by_order(left: &Bucket, right: &Bucket, pairs: &Pairs, sorted: &mut [Pairs; 2]) {
    let left_ids = &left.chunk.rowids[..];
    let right_ids = &right.chunk.rowids[..];
    for half in sorted.iter_mut() {
        half.resize(pairs.len());
    }
    let [earlier, later] = sorted;
    let mut earliers = 0;
    let mut laters = 0;
    // The order is a coin toss, so each pair is written to both, and one count moves on.
    for ((&x, &y), &distance) in pairs.left.iter().zip(&pairs.right).zip(&pairs.distances) {
        earlier.set(earliers, x, y, distance);
        later.set(laters, x, y, distance);
        earliers += usize::from(left_ids[x as usize] < right_ids[y as usize]);
        laters += usize::from(left_ids[x as usize] > right_ids[y as usize]);
    }
    earlier.resize(earliers);
    later.resize(laters);
}
