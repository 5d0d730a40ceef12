//! Sessions, tables and the brute-force reference.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, FixedSizeListArray, Float32Array, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Float64Type, Int64Type};
use datafusion::datasource::MemTable;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_vector_join::{
    VectorJoinExt, enable_paths, fit_to_memory_limit, memory_pool, run_sql,
};
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use rand::prelude::*;

pub type Rows = Vec<Vec<f32>>;
pub type Pair = (i64, i64, f64);

pub fn session() -> SessionContext {
    enable_paths(
        SessionContext::new_with_config(SessionConfig::new().with_target_partitions(2))
            .with_vector_join(),
    )
}

pub fn bounded_session(limit: usize, temp: &Path) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(memory_pool(limit))
        .with_temp_file_path(temp);
    let config = fit_to_memory_limit(SessionConfig::new().with_target_partitions(2), limit);
    enable_paths(
        SessionContext::new_with_config_rt(config, runtime.build_arc().unwrap()).with_vector_join(),
    )
}

pub fn random_rows(seed: u64, rows: usize, dimensions: usize) -> Rows {
    let mut random = StdRng::seed_from_u64(seed);
    (0..rows)
        .map(|_| {
            (0..dimensions)
                .map(|_| random.random_range(-1.0..1.0))
                .collect()
        })
        .collect()
}

pub fn lists(values: ArrayRef, dimensions: usize) -> ArrayRef {
    let field = Arc::new(Field::new_list_field(values.data_type().clone(), true));
    Arc::new(FixedSizeListArray::new(
        field,
        dimensions as i32,
        values,
        None,
    ))
}

pub fn vectors(rows: &[Vec<f32>]) -> ArrayRef {
    lists(
        Arc::new(Float32Array::from(rows.concat())),
        rows.first().map_or(1, Vec::len),
    )
}

/// Columns `id`, counting from 0, and `v`.
pub fn table(vectors: ArrayRef) -> RecordBatch {
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..vectors.len() as i64));
    RecordBatch::try_from_iter_with_nullable([("id", ids, false), ("v", vectors, true)]).unwrap()
}

pub fn register(session: &SessionContext, name: &str, batch: RecordBatch) {
    session.deregister_table(name).unwrap();
    session
        .register_table(
            name,
            Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]]).unwrap()),
        )
        .unwrap();
}

pub fn write_parquet(path: &Path, batch: &RecordBatch, properties: Option<WriterProperties>) {
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    let mut writer = ArrowWriter::try_new(
        std::fs::File::create(path).unwrap(),
        batch.schema(),
        properties,
    )
    .unwrap();
    writer.write(batch).unwrap();
    writer.close().unwrap();
}

/// A session, and a folder that `@` stands for in its statements.
pub struct Sandbox {
    pub session: SessionContext,
    pub folder: tempfile::TempDir,
}

impl Sandbox {
    pub fn new() -> Self {
        Self {
            session: session(),
            folder: tempfile::tempdir().unwrap(),
        }
    }

    /// It makes the folders that lead there.
    pub fn path(&self, name: &str) -> std::path::PathBuf {
        let path = self.folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    pub fn expand(&self, text: &str) -> String {
        text.replace('@', self.folder.path().to_str().unwrap())
    }

    pub async fn lines(&self, sql: &str) -> Vec<String> {
        lines(&run(&self.session, &self.expand(sql)).await)
    }

    pub async fn fails(&self, sql: &str, message: &str) {
        assert_fails(&self.session, &self.expand(sql), &self.expand(message)).await;
    }

    #[track_caller]
    pub fn assert_warned(&self, parts: &[&str]) {
        let warnings = datafusion_vector_join::take_warnings(&self.session);
        assert!(
            warnings.len() == 1
                && parts
                    .iter()
                    .all(|part| warnings[0].contains(&self.expand(part))),
            "{warnings:?}"
        );
    }
}

pub fn npy(descr: &str, fortran: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header =
        format!("{{'descr': '{descr}', 'fortran_order': {fortran}, 'shape': ({shape}), }}\n");
    [
        b"\x93NUMPY\x01\0",
        &(header.len() as u16).to_le_bytes()[..],
        header.as_bytes(),
        data,
    ]
    .concat()
}

pub fn arrow_stream(batches: &[RecordBatch]) -> Vec<u8> {
    let mut writer =
        arrow::ipc::writer::StreamWriter::try_new(Vec::new(), &batches[0].schema()).unwrap();
    batches
        .iter()
        .for_each(|batch| writer.write(batch).unwrap());
    writer.into_inner().unwrap()
}

pub async fn run(session: &SessionContext, sql: &str) -> Vec<RecordBatch> {
    try_run(session, sql)
        .await
        .unwrap_or_else(|error| panic!("{sql}: {error}"))
}

pub async fn try_run(
    session: &SessionContext,
    sql: &str,
) -> datafusion::error::Result<Vec<RecordBatch>> {
    run_sql(session, sql).await?.collect().await
}

pub async fn assert_fails(session: &SessionContext, sql: &str, message: &str) {
    let error = try_run(session, sql).await.expect_err(sql).to_string();
    assert!(error.contains(message), "{sql}: {error}");
}

/// Each row as its values, with spaces between.
pub fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let options = arrow::util::display::FormatOptions::new().with_null("NULL");
    let of_batch = |batch: &RecordBatch| {
        let columns: Vec<_> = batch
            .columns()
            .iter()
            .map(|column| arrow::util::display::ArrayFormatter::try_new(column, &options).unwrap())
            .collect();
        (0..batch.num_rows())
            .map(|row| {
                columns
                    .iter()
                    .map(|column| column.value(row).to_string())
                    .collect::<Vec<_>>()
                    .join(" ")
            })
            .collect::<Vec<_>>()
    };
    batches.iter().flat_map(of_batch).collect()
}

pub async fn sorted_lines(session: &SessionContext, sql: &str) -> Vec<String> {
    let mut lines = lines(&run(session, sql).await);
    lines.sort();
    lines
}

pub async fn number(session: &SessionContext, sql: &str) -> i64 {
    arrow::compute::cast(run(session, sql).await[0].column(0), &DataType::Int64)
        .unwrap()
        .as_primitive::<Int64Type>()
        .value(0)
}

/// The pairs of `SELECT ... FROM <from>`, sorted.
pub async fn pairs(session: &SessionContext, from: &str) -> Vec<Pair> {
    let mut pairs = Vec::new();
    for batch in run(
        session,
        &format!("SELECT left_rowid, right_rowid, distance FROM {from}"),
    )
    .await
    {
        let ids = |column: usize| {
            batch
                .column(column)
                .as_primitive::<Int64Type>()
                .values()
                .iter()
                .copied()
        };
        let distances = batch
            .column(2)
            .as_primitive::<Float64Type>()
            .values()
            .iter();
        pairs.extend(
            ids(0)
                .zip(ids(1))
                .zip(distances)
                .map(|((left, right), &distance)| (left, right, distance)),
        );
    }
    pairs.sort_by_key(|&(left, right, _)| (left, right));
    pairs
}

pub fn l2(x: &[f32], y: &[f32]) -> f64 {
    x.iter()
        .zip(y)
        .map(|(&x, &y)| (f64::from(x) - f64::from(y)).powi(2))
        .sum::<f64>()
        .sqrt()
}

pub fn brute_force_cross(left: &[Vec<f32>], right: &[Vec<f32>], threshold: f64) -> Vec<Pair> {
    let all = (0..left.len())
        .flat_map(|i| (0..right.len()).map(move |j| (i as i64, j as i64, l2(&left[i], &right[j]))));
    all.filter(|pair| pair.2 <= threshold).collect()
}

pub fn brute_force(rows: &[Vec<f32>], threshold: f64) -> Vec<Pair> {
    brute_force_cross(rows, rows, threshold)
        .into_iter()
        .filter(|pair| pair.0 < pair.1)
        .collect()
}

#[track_caller]
pub fn assert_same_pairs(found: &[Pair], expected: &[Pair]) {
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        assert!(
            (found.0, found.1) == (expected.0, expected.1)
                && (found.2 - expected.2).abs() <= 1e-7 * expected.2.abs(),
            "{found:?} for {expected:?}"
        );
    }
}

/// Runs a query, and returns a lookup of the join operator's metrics.
pub async fn metrics(session: &SessionContext, sql: &str) -> impl Fn(&str) -> usize + use<> {
    let mut plan = session
        .sql(sql)
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    datafusion::physical_plan::collect(Arc::clone(&plan), session.task_ctx())
        .await
        .unwrap();
    while plan.name() != "VectorSimilarityJoinExec" {
        plan = Arc::clone(plan.children()[0]);
    }
    move |name: &str| {
        plan.metrics()
            .unwrap()
            .iter()
            .find(|metric| metric.value().name() == name)
            .expect(name)
            .value()
            .as_usize()
    }
}

/// The files below a folder.
pub fn files(folder: &Path) -> Vec<std::path::PathBuf> {
    let entries = std::fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}
