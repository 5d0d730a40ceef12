//! A function that gives one row out for each row in, as a table.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::call::plan_whole;
use super::ids::IdColumn;
use super::row_task::RowTask;
use super::{Call, Preference, RowFunction};
use crate::engine::{SideColumn, SourceColumn};
use crate::sql::async_methods::scan_with;
use crate::sql::operator::{Condition, OperatorExec};
use crate::sql::plans::projected;
use crate::sql::source::SourceTable;

#[derive(Debug)]
pub struct RowTable {
    call: Call,
    /// The source, and then any corpus, whose rows count as kept already.
    sources: Vec<SourceTable>,
    function: RowFunction,
    preference: Option<Preference>,
    ids: Vec<IdColumn>,
    /// The rowid, the source's columns, and the function's. Each column of ids follows that of its rowids.
    schema: SchemaRef,
}

impl RowTable {
    /// `id_columns` has one for each source, or none.
    pub fn new(
        call: Call,
        sources: Vec<SourceTable>,
        function: RowFunction,
        preference: Option<Preference>,
        id_columns: Vec<SourceColumn>,
    ) -> Self {
        let has_corpus = sources.len() == 2;
        let references = function.references(has_corpus).into_iter();
        let ids =
            Vec::from_iter(references.filter_map(|it| Some((it, *id_columns.get(it.source)?))));
        let mut own = function.fields(has_corpus);
        for (reference, column) in ids.iter().rev() {
            let id = sources[reference.source].schema().field(column.0).clone();
            own.insert(
                reference.column + 1,
                id.with_name(reference.id_name).with_nullable(true),
            );
        }
        let rowid = Field::new("rowid", DataType::Int64, false);
        let taken = own
            .iter()
            .chain([&rowid])
            .map(|field| field.name().as_str());
        let names = sources[0].output_names(&Vec::from_iter(taken));
        let theirs = sources[0].fields().iter().zip(names);
        let theirs = theirs.map(|(field, name)| field.as_ref().clone().with_name(name));
        let fields = std::iter::once(rowid).chain(theirs).chain(own);
        Self {
            call,
            schema: Arc::new(Schema::new(Vec::from_iter(fields))),
            sources,
            function,
            preference,
            ids,
        }
    }

    async fn plan_scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let output = Arc::new(self.schema.project(&projected(projection, &self.schema))?);
        let is_used = |name: &str| {
            let mut filtered = filters.iter().flat_map(Expr::column_refs);
            output.index_of(name).is_ok() || filtered.any(|column| column.name == name)
        };
        let has_corpus = self.sources.len() == 2;
        let (rowid, rest) = self.schema.fields().split_at(1);
        let (theirs, own) = rest.split_at(self.sources[0].fields().len());
        let read = (0..theirs.len()).filter(|&at| is_used(theirs[at].name()));
        let read = Vec::from_iter(read.map(SourceColumn));
        let ids = Vec::from_iter(
            self.ids
                .iter()
                .copied()
                .filter(|(it, _)| is_used(it.id_name)),
        );

        let mut fields = rowid.to_vec();
        fields.extend(read.iter().map(|column| Arc::clone(&theirs[column.0])));
        let scanned = Arc::new(Schema::new(fields.clone()));
        fields.extend(self.function.fields(has_corpus).into_iter().map(Arc::new));
        let is_id = |field: &&FieldRef| ids.iter().any(|(it, _)| it.id_name == field.name());
        fields.extend(own.iter().filter(is_id).cloned());
        let finished = Arc::new(Schema::new(fields));
        let compile = |filter: Expr| {
            let schema = DFSchema::try_from(Arc::clone(&finished))?;
            session.create_physical_expr(unnormalize_col(filter), &schema)
        };

        let mut tables = Vec::from_iter(self.sources.iter().map(|table| (table, Vec::new())));
        tables[0].1.extend(&read);
        tables[0]
            .1
            .extend(self.preference.iter().flat_map(Preference::columns));
        for &(reference, column) in &ids {
            tables[reference.source].1.push(column);
        }
        let mut inputs = plan_whole(session, &tables, self.call.query.metric, true).await?;
        inputs[0] = inputs[0].clone().scanned_whole();

        let names = output.fields().iter().map(|field| field.name());
        let read = read.into_iter().map(SideColumn::Source);
        let task = RowTask {
            call: self.call,
            function: self.function,
            preference: self.preference.clone(),
            has_corpus,
            ids,
            columns: std::iter::once(SideColumn::Rowid).chain(read).collect(),
            scanned,
            filter: conjunction(filters.to_vec()).map(compile).transpose()?,
            projection: names
                .map(|name| finished.index_of(name))
                .collect::<Result<_, _>>()?,
            finished,
        };
        Ok(Arc::new(OperatorExec::new(
            output,
            1,
            inputs,
            Arc::new(task),
        )))
    }
}

impl TableProvider for RowTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    /// Filters apply to the finished rows, here. DataFusion's own would shuffle them, and gather
    /// thousands of vectors in each batch, outside the memory limit.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match Condition::can_hold(filter) {
            true => TableProviderFilterPushDown::Exact,
            false => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    scan_with!(RowTable::plan_scan);
}
