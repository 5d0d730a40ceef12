//! The operator's task for a plain join: propose pairs, and let the user's predicate judge them.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, Int64Array, RecordBatch, RecordBatchOptions, UInt32Array,
    new_null_array,
};
use arrow::compute::{filter_record_batch, take_record_batch};
use arrow::datatypes::{Int64Type, SchemaRef};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::filter::batch_filter;
use parking_lot::Mutex;

use super::bound::Bound;
use crate::execute::{Hand, Join, Orientation, Output, OutputColumn, Side, emit_stored};
use crate::job::{Result, unset_bits};
use crate::sql::error::lower;
use crate::sql::operator::{Input, JOIN_EXEC, Query, Run, Task, bucket_all};
use crate::store::{Chunk, RowKind, Store, StoredColumn, scan, stored_type};
use crate::vector::Metric;

/// The rows of a side that come out by themselves, beside or instead of pairs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    Matched,
    Unmatched,
}

pub struct PlainJoinTask {
    pub query: Query,
    pub details: Vec<String>,
    /// The left rowid, the right rowid, and then `columns`.
    pub candidates: SchemaRef,
    /// By side, and by number in that side's source.
    pub columns: Vec<(Hand, usize)>,
    /// Over `candidates`, one after another.
    pub predicates: Vec<Arc<dyn PhysicalExpr>>,
    /// For each side: whether the built-in function can give that row any distance at all.
    pub comparable: [Arc<dyn PhysicalExpr>; 2],
    /// The columns of `candidates` that are the output.
    pub shown: Vec<usize>,
    /// Whether the sides are one input, and the predicate may accept a row with itself.
    pub same_row: bool,
    pub pairs: bool,
    pub keep: [Option<Keep>; 2],
}

impl Task for PlainJoinTask {
    fn name(&self) -> &'static str {
        JOIN_EXEC
    }

    fn subject(&self) -> &'static str {
        self.query.function
    }

    fn details(&self, inputs: &[Input]) -> Vec<String> {
        let predicates = self.predicates.iter().map(|predicate| format!("filter={predicate}"));
        self.query.details(inputs).into_iter().chain(self.details.clone()).chain(predicates).collect()
    }

    fn run(&self, run: &Run, inputs: &[Input]) -> Result<()> {
        let stores = bucket_all(run, inputs, &self.query)?;
        let of_hand = [(&inputs[0], &stores[0]), (&inputs[inputs.len() - 1], &stores[stores.len() - 1])];
        let rows =
            Hand::BOTH.map(|hand| self.keep[hand as usize].map_or(0, |_| of_hand[hand as usize].1.rows() as usize));
        let _held = run.job.memory.try_hold((rows[0] + rows[1]) / 8, "a bit for each row of this join")?;
        let judge = Judge { task: self, run, of_hand, matched: rows.map(|rows| Mutex::new(unset_bits(rows))) };
        judge.near_pairs(&stores)?;
        judge.irregular_pairs()?;
        Hand::BOTH.into_iter().try_for_each(|hand| judge.single_rows(hand))
    }
}

struct Judge<'a> {
    task: &'a PlainJoinTask,
    run: &'a Run,
    of_hand: [(&'a Input, &'a Store); 2],
    matched: [Mutex<BooleanBufferBuilder>; 2],
}

impl Judge<'_> {
    fn judge(&self, mut candidates: RecordBatch) -> Result<()> {
        for predicate in &self.task.predicates {
            candidates = batch_filter(&candidates, predicate).map_err(lower)?;
            if candidates.num_rows() == 0 {
                return Ok(());
            }
        }
        for hand in (0..2).filter(|&hand| self.task.keep[hand].is_some()) {
            let mut matched = self.matched[hand].lock();
            // Only a damaged store has a rowid beyond its rows, and reading it back reports that.
            let rowids =
                candidates.column(hand).as_primitive::<Int64Type>().values().iter().map(|&rowid| rowid as usize);
            let rows = matched.len();
            rowids.filter(|&rowid| rowid < rows).for_each(|rowid| matched.set_bit(rowid, true));
        }
        if self.task.pairs { self.emit(&candidates) } else { Ok(()) }
    }

    fn emit(&self, rows: &RecordBatch) -> Result<()> {
        let columns = self.task.shown.iter().map(|&at| Arc::clone(rows.column(at))).collect();
        self.run.emit(RecordBatch::try_new_with_options(
            Arc::clone(&self.run.schema),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(rows.num_rows())),
        )?)
    }

    /// The pairs of rows that have a distance.
    fn near_pairs(&self, stores: &[Store]) -> Result<()> {
        let (job, task, Query { threshold, metric, .. }) = (&self.run.job, self.task, self.task.query);
        let (mut loaded, mut columns) = (vec![Vec::new(); stores.len()], Hand::BOTH.map(OutputColumn::Rowid).to_vec());
        for &(hand, column) in &task.columns {
            let loaded = &mut loaded[(hand as usize).min(stores.len() - 1)];
            columns.push(self.of_hand[hand as usize].0.stored(column).map_or(OutputColumn::Vector(hand), |stored| {
                loaded.extend((!loaded.contains(&stored)).then_some(stored));
                OutputColumn::Attribute(hand, loaded.iter().take_while(|&&other| other != stored).count())
            }));
        }
        let element = self.of_hand[0].1.element().common(self.of_hand[1].1.element());
        let sides = stores
            .iter()
            .zip(loaded)
            .map(|(store, loaded)| Side::new(job, store, loaded, None, element))
            .collect::<Result<Vec<_>>>()?;
        let slack = if metric == Metric::NegativeInnerProduct {
            Bound::dot_slack(sides[0].longest(), sides[sides.len() - 1].longest())
        } else {
            0.0
        };
        let join = Join { threshold: threshold + slack, ..task.query.join(&sides) };
        let (orientation, judge) =
            (if sides.len() == 1 { Orientation::BothOrders } else { Orientation::AsFound }, |batch| self.judge(batch));
        join.run(job, || Output::new(job, &task.candidates, &columns, orientation, &judge))?;
        drop(sides);
        if task.same_row {
            self.scan(&Hand::BOTH, RowKind::WithDistance, &|_| true, &mut |rows| self.judge(rows))
        } else {
            Ok(())
        }
    }

    /// A row with NaN, an infinite or an extreme value has no distance of ours, yet may pass the
    /// predicate. Each such row is tried with every row of the other side.
    fn irregular_pairs(&self) -> Result<()> {
        for (hand, other, partners) in
            [(Hand::Left, Hand::Right, RowKind::All), (Hand::Right, Hand::Left, RowKind::WithDistance)]
        {
            if self.of_hand[hand as usize].1.skipped == 0 {
                continue;
            }
            self.scan(&[hand], RowKind::WithoutDistance, &|_| true, &mut |irregular| {
                let irregular = batch_filter(&irregular, &self.task.comparable[hand as usize]).map_err(lower)?;
                if irregular.num_rows() == 0 {
                    return Ok(());
                }
                self.scan(&[other], partners, &|_| true, &mut |partners| {
                    (0..irregular.num_rows() as u32).try_for_each(|row| {
                        self.run.job.check()?;
                        let repeated =
                            take_record_batch(&irregular, &UInt32Array::from_value(row, partners.num_rows()))?;
                        let column = |(at, owner): (usize, Hand)| {
                            Arc::clone(if owner == hand { &repeated } else { &partners }.column(at))
                        };
                        self.judge(RecordBatch::try_new(
                            partners.schema(),
                            self.owners().enumerate().map(column).collect(),
                        )?)
                    })
                })
            })?;
        }
        Ok(())
    }

    /// The rows of a semi, anti or outer join that stand without a partner.
    fn single_rows(&self, hand: Hand) -> Result<()> {
        let Some(keep) = self.task.keep[hand as usize] else { return Ok(()) };
        let matched = self.matched[hand as usize].lock().finish();
        self.scan(&[hand], RowKind::All, &|at| self.task.shown.contains(&at), &mut |rows| {
            let rowids = rows.column(hand as usize).as_primitive::<Int64Type>().values();
            let kept = BooleanArray::from_iter(
                rowids.iter().map(|&rowid| Some(matched.value(rowid as usize) == (keep == Keep::Matched))),
            );
            self.emit(&filter_record_batch(&rows, &kept)?)
        })
    }

    /// The side of each column of a candidate.
    fn owners(&self) -> impl Iterator<Item = Hand> {
        Hand::BOTH.into_iter().chain(self.task.columns.iter().map(|(hand, _)| *hand))
    }

    /// Reads one input as candidates. The `wanted` columns of `hands` are filled, and all others NULL.
    fn scan(
        &self,
        hands: &[Hand],
        kind: RowKind,
        wanted: &dyn Fn(usize) -> bool,
        each: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let ((input, store), schema) = (self.of_hand[hands[0] as usize], &self.task.candidates);
        let stored = |(at, &(hand, column)): (usize, &(Hand, usize))| {
            (hands.contains(&hand) && wanted(2 + at)).then(|| input.stored_column(column))
        };
        let (sources, mut read): (Vec<Option<StoredColumn>>, Vec<StoredColumn>) =
            (self.task.columns.iter().enumerate().map(stored).collect(), Vec::new());
        sources.iter().flatten().for_each(|column| read.extend((!read.contains(column)).then_some(*column)));
        let each = Mutex::new(each);
        scan(&self.run.job, &self.run.temp, store, &read, kind, None, &mut |chunk: Chunk| {
            let rowids: ArrayRef = Arc::new(Int64Array::new(chunk.rowids.clone(), None));
            let column = |(source, field): (&Option<StoredColumn>, &arrow::datatypes::FieldRef)| match read
                .iter()
                .position(|column| Some(*column) == *source)
            {
                Some(at) => Arc::clone(&chunk.columns[at]),
                None => new_null_array(&stored_type(field.data_type()), chunk.len()),
            };
            let columns: Vec<ArrayRef> = [Arc::clone(&rowids), rowids]
                .into_iter()
                .chain(sources.iter().zip(&schema.fields()[2..]).map(column))
                .collect();
            emit_stored(schema, &columns, chunk.len(), &|batch| each.lock()(batch))
        })
    }
}
