//! A source that executors can read in parts: expressions over files whose row counts are known.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::{exec_err, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::projection::ProjectionExec;
use serde::{Deserialize, Serialize};

use super::fragment::Fragment;
use crate::sql::files::{FileTable, Format, LocalFile};
use crate::sql::parquet::{ParquetFile, Scan};
use crate::sql::source::{Batches, BlockingScanExec, SeekableFile, SeekableFiles, overlaps, row_partitions};

/// A task is not worth starting for fewer rows.
const LEAST_ROWS: usize = 1024;

pub struct SharedSource {
    files: SeekableFiles,
    /// Gives the vectors, and then the other columns.
    all_columns: Fragment,
    /// Gives the vectors first, and reads nothing else if it can.
    vectors: Fragment,
}

impl SharedSource {
    pub fn of(mut plan: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        let (mut chain, mut vector) = (Vec::new(), Some(0));
        while plan.is::<ProjectionExec>() || plan.is::<CooperativeExec>() {
            if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
                vector = vector.and_then(|at| projection.expr()[at].expr.downcast_ref::<Column>()).map(Column::index);
                chain.push(plan);
            }
            plan = plan.children()[0];
        }
        let files = plan.downcast_ref::<BlockingScanExec>()?.files.clone()?;
        let all_columns = Fragment::new(&chain, plan.schema())?;
        let vectors = match vector {
            Some(at) => Fragment::new(&[], Arc::new(plan.schema().project(&[at]).ok()?))?,
            None => all_columns.clone(),
        };
        Some(Self { files, all_columns, vectors })
    }

    pub fn rows(&self) -> usize {
        self.files.files.iter().map(|file| file.rows).sum()
    }

    /// At most `count` parts of equal length.
    pub fn parts(&self, count: usize, vectors_only: bool) -> impl Iterator<Item = SourcePart> {
        let (rows, above) = (self.rows(), if vectors_only { &self.vectors } else { &self.all_columns });
        let count = count.min(rows.div_ceil(LEAST_ROWS));
        (0..count).map(move |number| {
            let rows = rows * number / count..rows * (number + 1) / count;
            let SeekableFiles { format, files, vector } = &self.files;
            let own = overlaps(files.iter().map(|file| file.rows), rows.clone());
            let skip = own.first().map_or(0, |(_, rows)| rows.start);
            let files = own.iter().map(|(file, _)| files[*file].clone()).collect();
            let files = SeekableFiles { format: format.clone(), files, vector: vector.clone() };
            SourcePart { rows, files, skip, above: above.clone() }
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct SourcePart {
    /// Among those of the whole source.
    pub rows: Range<usize>,
    files: SeekableFiles,
    /// The rows of the first file that belong to earlier parts.
    skip: usize,
    above: Fragment,
}

type Reader = Box<dyn Fn(Range<usize>) -> Batches + Send + Sync>;

impl SourcePart {
    /// A plan whose partitions, one after another, give the rows in order. It blocks.
    pub fn plan(&self, context: &TaskContext, threads: usize) -> Result<Arc<dyn ExecutionPlan>> {
        if let Some(file) = self.files.files.iter().find(|file| !file.path.exists()) {
            let path = file.path.display();
            return exec_err!(
                "there is no file '{path}' here. Stores and sources must have the same path on every node"
            );
        }
        self.above.over(context, |schema| {
            let (read, skip) = (self.reader(&schema)?, self.skip);
            let partitions =
                row_partitions(self.rows.len(), threads, move |rows| read(skip + rows.start..skip + rows.end));
            Ok(Arc::new(BlockingScanExec::new("SourcePartExec", String::new(), schema, partitions, None)))
        })
    }

    fn reader(&self, schema: &SchemaRef) -> Result<Reader> {
        let SeekableFiles { format, files, vector } = &self.files;
        if format == "parquet" {
            let files = files.iter().map(|file| ParquetFile::described(file, schema)).collect::<Result<_>>()?;
            let scan = Arc::new(Scan { files, schema: Arc::clone(schema), vector: vector.clone() });
            return Ok(Box::new(move |rows| Arc::clone(&scan).read(rows)));
        }
        let format = Format::of(format).ok_or_else(|| internal_datafusion_err!("there is no format {format}"))?;
        let local = |file: &SeekableFile| LocalFile {
            path: file.path.clone(),
            constants: file.constants.iter().filter_map(|(name, value)| Some((name.clone(), value.clone()?))).collect(),
        };
        let table = FileTable::open(format, files.iter().map(local).collect())?;
        let found = table.describe().map_or_else(Vec::new, |found| found.files);
        if let Some((file, _)) = files.iter().zip(found).find(|(file, found)| file.rows != found.rows) {
            return exec_err!("'{}' has changed since the query was planned", file.path.display());
        }
        // A folder column that none of these files has lies past the table's own columns.
        let own = datafusion::catalog::TableProvider::schema(&table);
        let columns = schema.fields().iter().map(|field| own.index_of(field.name()).unwrap_or(usize::MAX)).collect();
        Ok(Box::new(table.row_reader(columns, Arc::clone(schema))))
    }
}
