//! The text and the pictures of the rows that are shown, cut to keep the page under 5 MB.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use rayon::prelude::*;
use serde::Serialize;

use super::request::{Report, SUBJECT};
use super::thumbnail::{Picture, thumbnail};
use crate::engine::SourceColumn;
use crate::engine::columns::{is_bytes, is_text};
use crate::sql::blocking::unblock;
use crate::sql::source::{find_column, ordered_plan};
use crate::sql::warnings::Warnings;

/// The columns that are shown unless the user names some.
const USUAL_COLUMNS: usize = 3;
/// Of all text on the page, and of one value, as JSON.
const TEXT_BYTES: usize = 1_500_000;
const VALUE_BYTES: usize = 2000;
/// Thumbnails take the room of many pairs.
const PAIRS_WITH_PICTURES: usize = 270;

pub struct Columns {
    shown: Vec<(usize, String)>,
    images: Option<(usize, String)>,
    /// Where a picture is looked for if its path leads nowhere from the working folder.
    folder: PathBuf,
}

#[derive(Serialize)]
pub struct Cells {
    /// For each column.
    text: Vec<Option<String>>,
    /// A data URL, or nothing if the picture cannot be read.
    #[serde(skip_serializing_if = "Option::is_none")]
    picture: Option<String>,
}

impl Columns {
    /// `joined` is the schema of a join of the source, which lacks its vectors.
    pub fn choose(report: &Report, source: &SchemaRef, joined: &Schema) -> Result<Self> {
        let find = |name: &String| {
            let at = find_column(source, &report.source, name)
                .map_err(|fault| plan_datafusion_err!("{SUBJECT}: {fault}"))?;
            Result::<_>::Ok((at, source.field(at).name().clone()))
        };
        let images = report.images.as_ref().map(find).transpose()?;
        if let Some((at, name)) = &images {
            let data_type = source.field(*at).data_type();
            let is_wrapped =
                matches!(data_type, DataType::Struct(fields) if fields.find("bytes").is_some());
            if !is_text(data_type) && !is_bytes(data_type) && !is_wrapped {
                return plan_err!(
                    "{SUBJECT}: \"{name}\" is {data_type}, but pictures are paths or bytes"
                );
            }
        }
        let mut usual = Vec::from_iter(source.fields().iter().enumerate().filter(|(_, field)| {
            let is_plain = !field.data_type().is_nested() && !is_bytes(field.data_type());
            is_plain && joined.index_of(&format!("left_{}", field.name())).is_ok()
        }));
        usual.sort_by_key(|(_, field)| !is_text(field.data_type()));
        let mut usual = Vec::from_iter(
            usual
                .into_iter()
                .take(USUAL_COLUMNS)
                .map(|(at, field)| (at, field.name().clone())),
        );
        usual.sort();
        let shown = if report.show.is_empty() {
            usual
        } else {
            report.show.iter().map(find).collect::<Result<_>>()?
        };
        let path = Path::new(&report.source);
        let folder = if path.is_dir() {
            path
        } else {
            path.parent().unwrap_or(path)
        }
        .to_owned();
        Ok(Self {
            shown,
            images,
            folder,
        })
    }

    pub fn names(&self) -> Vec<&str> {
        self.shown.iter().map(|(_, name)| name.as_str()).collect()
    }

    pub fn most_pairs(&self) -> usize {
        if self.images.is_some() {
            PAIRS_WITH_PICTURES
        } else {
            usize::MAX
        }
    }

    /// Those of the rows of `table` at `rowids`.
    pub async fn read(
        &self,
        session: &SessionContext,
        table: &LogicalPlan,
        rowids: &BTreeSet<i64>,
    ) -> Result<BTreeMap<i64, Cells>> {
        let wanted = BTreeSet::from_iter(
            self.shown
                .iter()
                .chain(&self.images)
                .map(|&(at, _)| SourceColumn(at)),
        );
        let mut all = BTreeMap::new();
        if wanted.is_empty() {
            return Ok(all);
        }
        let plan = ordered_plan(&session.state(), table, &Vec::from_iter(wanted), false).await?;
        let mut first = 0;
        let value_bytes = (TEXT_BYTES / (rowids.len() * self.shown.len()).max(1)).min(VALUE_BYTES);
        for partition in 0..plan.output_partitioning().partition_count() {
            let mut batches = plan.execute(partition, session.task_ctx())?;
            while let Some(batch) = batches.try_next().await? {
                let rows = Vec::from_iter(
                    rowids
                        .range(first..first + batch.num_rows() as i64)
                        .map(|rowid| (rowid - first) as usize),
                );
                let mut pictures = self.thumbnails(&batch, &rows).await?.into_iter();
                for row in rows {
                    let text = self
                        .shown
                        .iter()
                        .map(|(_, name)| text_of(&batch[name.as_str()], row, value_bytes));
                    all.insert(
                        first + row as i64,
                        Cells {
                            text: text.collect::<Result<_>>()?,
                            picture: pictures.next(),
                        },
                    );
                }
                first += batch.num_rows() as i64;
            }
        }
        let unread = all
            .values()
            .filter(|cells| cells.picture.as_deref() == Some(""))
            .count();
        if let Some((_, name)) = self.images.as_ref().filter(|_| unread > 0) {
            Warnings::of(session.state().config()).add(format!(
                "{SUBJECT}: {unread} of {} pictures in \"{name}\" are missing, or are no JPEG, PNG, WebP, GIF or BMP",
                all.len()
            ));
        }
        Ok(all)
    }

    /// One for each of `rows`, if there is a column of pictures.
    async fn thumbnails(&self, batch: &RecordBatch, rows: &[usize]) -> Result<Vec<String>> {
        let Some((_, name)) = self.images.as_ref().filter(|_| !rows.is_empty()) else {
            return Ok(Vec::new());
        };
        let pictures = rows
            .iter()
            .map(|&row| self.picture(&batch[name.as_str()], row))
            .collect::<Result<Vec<_>>>()?;
        unblock(|| {
            Ok(pictures
                .into_par_iter()
                .map(|picture| picture.and_then(thumbnail).unwrap_or_default())
                .collect())
        })
        .await
    }

    /// Hugging Face keeps one as a struct of `bytes` and `path`.
    fn picture(&self, column: &ArrayRef, row: usize) -> Result<Option<Picture>> {
        if let Some(parts) = column.as_struct_opt() {
            let parts = ["bytes", "path"]
                .into_iter()
                .filter_map(|name| parts.column_by_name(name));
            return parts
                .filter_map(|part| self.picture(part, row).transpose())
                .next()
                .transpose();
        }
        let value = column.slice(row, 1);
        Ok(if is_text(value.data_type()) {
            let path = cast(&value, &DataType::LargeUtf8)?
                .as_string::<i64>()
                .iter()
                .flatten()
                .next()
                .map(PathBuf::from);
            path.map(|path| {
                Picture::File(if path.exists() {
                    path
                } else {
                    self.folder.join(path)
                })
            })
        } else {
            cast(&value, &DataType::LargeBinary)?
                .as_binary::<i64>()
                .iter()
                .flatten()
                .next()
                .map(|bytes| Picture::Bytes(bytes.to_vec()))
        })
    }
}

/// It takes at most about `most_bytes` in the page.
fn text_of(column: &ArrayRef, row: usize, most_bytes: usize) -> Result<Option<String>> {
    if column.slice(row, 1).logical_null_count() > 0 {
        return Ok(None);
    }
    let mut text = ArrayFormatter::try_new(column, &FormatOptions::new())?
        .value(row)
        .try_to_string()?;
    let mut bytes = 0;
    let is_beyond = |&(_, letter): &(usize, char)| {
        bytes += if letter.is_control() || "<\"\\".contains(letter) {
            6
        } else {
            letter.len_utf8()
        };
        bytes > most_bytes
    };
    if let Some((end, _)) = text.char_indices().find(is_beyond) {
        text.replace_range(end.., "…");
    }
    Ok(Some(text))
}
