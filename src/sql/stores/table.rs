//! A store as a table.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::plan_err;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{
    CreateExternalTable, Expr, LogicalPlan, TableProviderFilterPushDown, TableSource, TableType,
    lit,
};
use datafusion::physical_plan::ExecutionPlan;

use super::StoreOptions;
use super::location::locate;
use super::scan::ScanTask;
use super::snapshots::{open_snapshot, statement_snapshot};
use crate::engine::{Location, RowOrder, SideColumn, Snapshot, SourceColumn};
use crate::sql::async_methods::{create_with, scan_with};
use crate::sql::operator::Condition;
use crate::sql::plans::projected;
use crate::sql::source::{SourceTable, plain_scan};

#[derive(Clone, Debug)]
pub struct StoreTable {
    /// As it was when the table was opened. Each statement takes a new one.
    pub opened: Arc<Snapshot>,
    /// Makes it the table of `opened` itself, with the rowids as a last column, and its rows in this order.
    numbered: Option<RowOrder>,
}

impl StoreTable {
    pub(super) fn of_source(source: &Arc<dyn TableSource>) -> Option<Self> {
        source_as_provider(source).ok()?.downcast_ref().cloned()
    }

    /// The store of which `source` only picks columns.
    pub fn behind(source: &SourceTable) -> Option<Self> {
        Self::of_source(&plain_scan(&source.plan, source.vector.0)?.0.source)
    }

    /// The store of which `plan` is a scan.
    pub fn of_plan(plan: &LogicalPlan) -> Option<Self> {
        let LogicalPlan::TableScan(scan) = plan else {
            return None;
        };
        Self::of_source(&scan.source)
    }

    pub async fn open(location: Location) -> Result<Self> {
        Ok(Self {
            opened: open_snapshot(location)
                .await
                .inspect(|opened| opened.release())?,
            numbered: None,
        })
    }

    pub(super) fn numbered(snapshot: Arc<Snapshot>, order: RowOrder) -> Self {
        Self {
            opened: snapshot,
            numbered: Some(order),
        }
    }

    /// The store as the statement that is being planned sees it.
    pub async fn snapshot(&self, session: &dyn Session) -> Result<Arc<Snapshot>> {
        if self.numbered.is_some() {
            return Ok(Arc::clone(&self.opened));
        }
        let now = statement_snapshot(session, &self.opened.location).await?;
        if now.schema != self.opened.schema {
            return plan_err!(
                "the store at '{}' has been replaced by one with other columns. Drop the table and create it again",
                now.location
            );
        }
        Ok(now)
    }

    /// The filter over [`SideColumn`]s, unless it needs the vectors.
    fn pushdown(&self, filter: &Expr) -> Option<Expr> {
        let column = |name: &str| {
            self.opened
                .schema
                .index_of(name)
                .ok()
                .filter(|&at| at != self.opened.manifest.vector_column)
        };
        Condition::conjunct(filter, |name| {
            column(name).map(SourceColumn).map(SideColumn::Source)
        })
    }

    async fn plan_scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let snapshot = self.snapshot(session).await?;
        let projection = projected(projection, &self.schema());
        let mut condition = Condition::default();
        filters
            .iter()
            .filter_map(|filter| self.pushdown(filter))
            .for_each(|conjunct| condition.and(conjunct));
        if let Some(limit) = limit
            .filter(|_| filters.is_empty())
            .and_then(|limit| i64::try_from(limit).ok())
        {
            condition.and(Condition::column(SideColumn::Rowid).lt(lit(limit)));
        }
        let column = |&at: &usize| match at < snapshot.schema.fields().len() {
            true => SideColumn::Source(SourceColumn(at)),
            false => SideColumn::Rowid,
        };
        let task = ScanTask {
            columns: projection.iter().map(column).collect(),
            order: self.numbered.unwrap_or(RowOrder::ByRowid),
            condition: condition.plan(session, &snapshot.schema)?,
            details: [
                Some(format!("store={}", snapshot.location)),
                condition.display("filter", &snapshot.schema),
            ],
            snapshot,
        };
        Ok(Arc::new(task.into_operator(Arc::new(
            self.schema().project(&projection)?,
        ))))
    }
}

impl TableProvider for StoreTable {
    fn schema(&self) -> SchemaRef {
        let own = &self.opened.schema;
        if self.numbered.is_none() {
            return Arc::clone(own);
        }
        let mut name = "rowid".to_owned();
        while own.index_of(&name).is_ok() {
            name.push('_');
        }
        let fields = own.fields().iter().cloned().chain([Arc::new(Field::new(
            name,
            DataType::Int64,
            false,
        ))]);
        Arc::new(Schema::new_with_metadata(
            Vec::from_iter(fields),
            own.metadata().clone(),
        ))
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| {
            self.pushdown(filter)
                .map_or(TableProviderFilterPushDown::Unsupported, |_| {
                    TableProviderFilterPushDown::Exact
                })
        };
        Ok(filters.iter().map(support).collect())
    }

    scan_with!(StoreTable::plan_scan);
}

/// Serves `CREATE EXTERNAL TABLE ... STORED AS VECTORS`.
#[derive(Debug)]
pub struct StoreFactory;

impl StoreFactory {
    async fn create_table(
        &self,
        session: &dyn Session,
        statement: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let [location] = &statement.locations[..] else {
            return plan_err!("a store has one LOCATION");
        };
        if !statement.schema.fields().is_empty()
            || !statement.table_partition_cols.is_empty()
            || !statement.order_exprs.is_empty()
        {
            return plan_err!(
                "a store knows its own columns and order. Leave out the column list, PARTITIONED BY and WITH ORDER"
            );
        }
        let table = StoreTable::open(locate(session.runtime_env(), location)?).await?;
        let StoreOptions {
            metric,
            column,
            sort_by,
            wanted_cells,
        } = StoreOptions::parse(&statement.options)?;
        let Snapshot {
            manifest, schema, ..
        } = table.opened.as_ref();
        let names = |wanted: Option<String>, column: Option<usize>| {
            wanted.is_none_or(|wanted| Some(&wanted) == column.map(|at| schema.field(at).name()))
        };
        let agrees = metric.is_none_or(|metric| metric == manifest.metric)
            && wanted_cells.is_none_or(|cells| Some(cells) == manifest.wanted_cells)
            && names(column, Some(manifest.vector_column))
            && names(sort_by, manifest.sort_by);
        if !agrees {
            return plan_err!(
                "the store at '{location}' was made with other OPTIONS. Leave them out, or COPY it to a new store with these"
            );
        }
        Ok(Arc::new(table))
    }
}

impl TableProviderFactory for StoreFactory {
    create_with!(StoreFactory::create_table);
}
