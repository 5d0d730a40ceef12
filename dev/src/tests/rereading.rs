//! Sources that are read again, and not copied.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::{ArrayRef, FixedSizeListArray, Float32Array, Int64Array, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Field};

use super::sketches::{assert_true, embeddings, plant_copies};
use super::support::*;
use crate::engine::*;

const ROWS: usize = 6000;
const THRESHOLD: f64 = 20.0;

/// It has other rows once so many have been read again.
struct Changing {
    versions: [RecordBatch; 2],
    changes_after: usize,
    rows_read: Arc<AtomicUsize>,
}

impl Reread for Changing {
    fn rows(&self) -> usize {
        ROWS
    }

    fn read(&self, columns: &[SourceColumn], rows: Range<usize>) -> Batches {
        let columns = Vec::from_iter(columns.iter().map(|column| column.0));
        let versions = self
            .versions
            .each_ref()
            .map(|rows| rows.project(&columns).unwrap());
        let (rows_read, changes_after) = (Arc::clone(&self.rows_read), self.changes_after);
        Box::new(rows.clone().step_by(77).map(move |start| {
            let len = 77.min(rows.end - start);
            let has_changed = rows_read.fetch_add(len, Relaxed) >= changes_after;
            Ok(versions[usize::from(has_changed)].slice(start, len))
        }))
    }
}

/// Whole runs of rows, and single ones, have no vector.
fn is_null(row: usize) -> bool {
    row % 97 == 5 || (2000..2500).contains(&row)
}

fn table(rows: &Rows) -> RecordBatch {
    let values = Float32Array::from_iter_values(rows.iter().flatten().map(|&value| value as f32));
    let field = Arc::new(Field::new_list_field(DataType::Float32, true));
    let nulls = NullBuffer::from_iter((0..ROWS).map(|row| !is_null(row)));
    let vectors =
        FixedSizeListArray::new(field, rows[0].len() as i32, Arc::new(values), Some(nulls));
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..ROWS as i64));
    RecordBatch::try_from_iter([("id", ids), ("v", Arc::new(vectors))]).unwrap()
}

fn rows_and_truth() -> (Rows, Found) {
    let mut rows = embeddings(1, ROWS);
    plant_copies(&mut rows, 400);
    let mut truth = brute_force(&rows, None, Metric::L2, THRESHOLD);
    truth.retain(|&(x, y), _| !is_null(x) && !is_null(y));
    (rows, truth)
}

fn source(first: &Rows, later: &Rows, changes_after: usize) -> (Data, Arc<AtomicUsize>) {
    let rows_read = Arc::default();
    let again = Changing {
        versions: [table(first), table(later)],
        changes_after,
        rows_read: Arc::clone(&rows_read),
    };
    (
        Data::of_batch(table(first)).rereading(Arc::new(again)),
        rows_read,
    )
}

/// The rows take 4.8 MB.
fn job(budget: usize, path: Path) -> Job {
    let mut job = Job::for_test(budget, 3);
    job.tuning.path = Some(path);
    job
}

#[test]
fn leaves_read_a_source_twice_more_and_write_only_rows_that_have_a_candidate() {
    let (rows, truth) = rows_and_truth();
    let (data, rows_read) = source(&rows, &rows, 0);
    let query = query(Metric::L2, THRESHOLD, 0.9);
    let short = job(4 << 20, Path::Leaves);
    let found = try_join(&short, &[&data], query, true).unwrap();
    assert_true(&found, &truth);
    assert!(recalls(&found, &truth, true).0 >= 0.9 && plan_of(&short).starts_with("leaves"));
    assert!(rows_read.load(Relaxed) < 3 * ROWS, "{rows_read:?}");
    assert!(
        short.stats.bytes_written.get() < 2_400_000,
        "{}",
        short.stats.bytes_written.get()
    );

    let ample = job(64 << 20, Path::Leaves);
    ample.memory.plan_for(4 << 20);
    assert!(try_join(&ample, &[&data], query, true).unwrap() == found);
    assert_eq!(
        ample.stats.bytes_written.get() + ample.stats.bytes_read.get(),
        0
    );
}

#[test]
fn an_exact_join_sorts_straight_from_the_source() {
    let (rows, truth) = rows_and_truth();
    let exact = query(Metric::L2, THRESHOLD, 1.0);
    let written = [source(&rows, &rows, 0).0, Data::of_batch(table(&rows))].map(|data| {
        let job = job(4 << 20, Path::Tiles);
        let found = try_join(&job, &[&data], exact, true).unwrap();
        assert!(found.keys().eq(truth.keys()));
        job.stats.bytes_written.get()
    });
    assert!(written[0] + 4_000_000 < written[1], "{written:?}");
}

#[test]
fn rows_that_were_read_for_leaves_get_cells_if_another_method_needs_them() {
    let (rows, truth) = rows_and_truth();
    let (data, _) = source(&rows, &rows, 0);
    for (path, sides) in [(Path::Sketches, 1), (Path::Tiles, 1), (Path::Tiles, 2)] {
        let mut job = job(4 << 20, Path::Leaves);
        let query = query(Metric::L2, THRESHOLD, 0.9);
        let tables = Table::open_all(&job, vec![data.input(&job)], query).unwrap();
        job.tuning.path = Some(path);
        let found = join_tables(&job, &tables, sides, query, true).unwrap();
        assert_true(&found, &truth);
        assert!(recalls(&found, &truth, true).0 >= 0.9);
        assert!(job.stats.plans().path() == Some(path) && job.stats.buckets.get() > 10);
    }
}

#[test]
fn a_source_that_changes_between_reads_is_an_error() {
    let (rows, _) = rows_and_truth();
    let mut changed = rows.clone();
    changed[401][7] += 0.5;
    // The change comes after the first look, which reads more rows for leaves.
    for (path, recall, looked_at) in [(Path::Leaves, 0.9, 600), (Path::Tiles, 1.0, 64)] {
        let (data, _) = source(&rows, &changed, looked_at);
        let query = query(Metric::L2, THRESHOLD, recall);
        let error = try_join(&job(4 << 20, path), &[&data], query, true)
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("'rows' have changed while they were read"),
            "{error}"
        );
    }
}

#[test]
fn a_scan_gives_all_rows_from_the_source_in_order() {
    let (rows, _) = rows_and_truth();
    let (data, _) = source(&rows, &rows, 0);
    for budget in [4 << 20, 128 << 20] {
        let read = data.read(&job(budget, Path::Tiles)).unwrap();
        assert!(read == table(&rows));
    }
}
