//! The `prefer` argument: a SQL ordering over a source's columns, and the order of rows that it gives.

use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::{SortOptions, cast};
use arrow::datatypes::{DataType, Field, Int64Type, Schema, SchemaRef};
use arrow::row::{RowConverter, SortField};
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::{find_aggregate_exprs, find_window_exprs};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::sql::planner::NullOrdering;
use datafusion::sql::sqlparser::ast::{ExprWithAlias, OrderByExpr};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use parking_lot::Mutex;
use tokio::sync::mpsc::{Receiver, channel};

use crate::engine::{self, Error, RowOrder, Scan, SideColumn, Sink, SourceColumn, Table};
use crate::sql::error::from_datafusion;
use crate::sql::operator::{Execution, FittedExec};
use crate::sql::state::{session_state, with_config};

/// These keep their meaning, even if a column has their name.
const ORDER_WORDS: [Keyword; 6] = [
    Keyword::ASC,
    Keyword::DESC,
    Keyword::NULLS,
    Keyword::FIRST,
    Keyword::LAST,
    Keyword::END,
];

#[derive(Clone)]
pub struct Preference {
    text: String,
    /// The source's columns that it reads.
    columns: Vec<SourceColumn>,
    /// Those columns, and then the rowid.
    inputs: SchemaRef,
    /// Over `inputs`. The last is the rowid.
    keys: Vec<PhysicalSortExpr>,
}

impl fmt::Debug for Preference {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// A name that SQL would find no column for is taken as it is written, if the source has a column of that very name.
fn parse_items(text: &str, source: &Schema) -> Result<Vec<OrderByExpr>, ParserError> {
    let mut tokens = Tokenizer::new(&GenericDialect, text).tokenize()?;
    tokens.retain(|token| !matches!(token, Token::Whitespace(_)));
    let is_column = |name: &str| source.index_of(name).is_ok();
    let mut is_call = false;
    for token in tokens.iter_mut().rev() {
        if let Token::Word(word) = token
            && !is_call
            && !ORDER_WORDS.contains(&word.keyword)
            && is_column(&word.value)
            && !is_column(&word.value.to_lowercase())
        {
            *token = Token::make_word(&word.value, Some('"'));
        }
        is_call = *token == Token::LParen;
    }
    let mut parser = Parser::new(&GenericDialect).with_tokens(tokens);
    let items = parser.parse_comma_separated(Parser::parse_order_by_expr)?;
    parser.expect_token(&Token::EOF).map(|_| items)
}

impl Preference {
    pub fn parse(session: &dyn Session, source: &Schema, text: &str) -> Result<Self> {
        let items = parse_items(text, source).map_err(|error| plan_datafusion_err!("{error}"))?;
        let name = if source.index_of("rowid").is_ok() {
            "\0rowid"
        } else {
            "rowid"
        };
        let all = Schema::new(
            [
                &source.fields()[..],
                &[Arc::new(Field::new(name, DataType::Int64, false))],
            ]
            .concat(),
        );
        let state = session_state(session)?;
        let named = Arc::new(DFSchema::try_from(all.clone())?);
        let nulls: NullOrdering = state
            .config_options()
            .sql_parser
            .default_null_ordering
            .parse()?;
        // Some functions, such as coalesce, run only once they are simplified.
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(&named))
            .with_config_options(Arc::clone(state.config_options()));
        let simplifier = ExprSimplifier::new(context.with_current_time().build());
        let plan = |OrderByExpr {
                        expr,
                        options,
                        with_fill,
                    }: OrderByExpr| {
            let expr = state
                .create_logical_expr_from_sql_expr(ExprWithAlias { expr, alias: None }, &named)?;
            if with_fill.is_some()
                || !find_aggregate_exprs([&expr]).is_empty()
                || !find_window_exprs([&expr]).is_empty()
            {
                return plan_err!(
                    "each item must depend on one row alone. Compute others in a view"
                );
            }
            if !expr.any_column_refs() && !expr.is_volatile() {
                return plan_err!(
                    "{} is a constant. Name a column, in double quotes if it needs any",
                    expr.human_display()
                );
            }
            let ascending = options.asc.unwrap_or(true);
            let options = SortOptions::new(
                !ascending,
                options.nulls_first.unwrap_or(nulls.nulls_first(ascending)),
            );
            Ok((
                simplifier.simplify(simplifier.coerce(expr, &named)?)?,
                options,
            ))
        };
        let items: Vec<(Expr, SortOptions)> = items.into_iter().map(plan).collect::<Result<_>>()?;

        let is_used = |&at: &usize| {
            items
                .iter()
                .flat_map(|(expr, _)| expr.column_refs())
                .any(|used| used.name == *all.field(at).name())
        };
        let columns: Vec<usize> = (0..source.fields().len()).filter(is_used).collect();
        let inputs = Arc::new(all.project(&[&columns[..], &[source.fields().len()]].concat())?);
        let compile = |(expr, options): (Expr, SortOptions)| {
            let expr =
                state.create_physical_expr(expr, &DFSchema::try_from(Arc::clone(&inputs))?)?;
            match expr.data_type(&inputs)? {
                data_type
                    if RowConverter::supports_fields(&[SortField::new(data_type.clone())]) =>
                {
                    Ok(PhysicalSortExpr::new(expr, options))
                }
                data_type => plan_err!("values of type {data_type} have no order"),
            }
        };
        let mut keys = items.into_iter().map(compile).collect::<Result<Vec<_>>>()?;
        keys.push(PhysicalSortExpr::new_default(Arc::new(Column::new(
            name,
            columns.len(),
        ))));
        Ok(Self {
            text: text.to_owned(),
            columns: columns.into_iter().map(SourceColumn).collect(),
            inputs,
            keys,
        })
    }

    pub fn columns(&self) -> &[SourceColumn] {
        &self.columns
    }

    /// All rowids of `table`, the preferred first. DataFusion sorts the keys, and spills if it must.
    pub(super) fn order(&self, execution: &Execution, table: &Table) -> engine::Result<Vec<u32>> {
        let _held = execution.job.memory.try_hold(
            table.rows() as usize * size_of::<u32>(),
            "a few bytes for each row",
        )?;
        let (sender, receiver) = channel(1);
        let sort = self.sort(receiver).map_err(from_datafusion)?;
        let schema = sort.schema();
        let send = move |rows: RecordBatch| {
            let keys = self.keys.iter().zip(schema.fields()).map(|(key, field)| {
                Ok(cast(
                    &key.expr.evaluate(&rows)?.into_array(rows.num_rows())?,
                    field.data_type(),
                )?)
            });
            let keys = keys
                .collect::<Result<_>>()
                .map_err(|error| Error::Input(format!("prefer: {}", error.strip_backtrace())))?;
            sender
                .blocking_send(RecordBatch::try_new(Arc::clone(&schema), keys)?)
                .map_err(|_| Error::Cancelled)
        };
        let columns: Vec<SideColumn> = self
            .columns
            .iter()
            .copied()
            .map(SideColumn::Source)
            .chain([SideColumn::Rowid])
            .collect();
        let feed = move || {
            table.scan(
                &execution.job,
                Scan::of(&columns, RowOrder::Any),
                Sink {
                    schema: &self.inputs,
                    emit: &send,
                },
            )
        };
        std::thread::scope(|scope| {
            let feeder = std::thread::Builder::new().spawn_scoped(scope, feed);
            let feeder = feeder.map_err(Error::no_threads)?;
            let mut order = Vec::with_capacity(table.rows() as usize);
            let sorted = execution
                .read_in(sorting_in_place(&execution.context), &sort, 0)
                .try_for_each(|batch| {
                    let rowids = Arc::clone(batch?.column(self.keys.len() - 1));
                    order.extend(
                        rowids
                            .as_primitive::<Int64Type>()
                            .values()
                            .iter()
                            .map(|&rowid| rowid as u32),
                    );
                    Ok(())
                });
            // This closes the queue, in case the sort failed before it took it.
            drop(sort);
            let fed = feeder
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            sorted.and(fed).map(|()| order)
        })
    }

    /// A sort of the keys' values.
    fn sort(&self, batches: Receiver<RecordBatch>) -> Result<Arc<dyn ExecutionPlan>> {
        let field = |(at, key): (usize, &PhysicalSortExpr)| {
            // Each sorted batch of views would count as all rows, and offsets of 32 bits could overflow.
            let data_type = match key.expr.data_type(&self.inputs)? {
                DataType::Utf8 | DataType::Utf8View => DataType::LargeUtf8,
                DataType::Binary | DataType::BinaryView => DataType::LargeBinary,
                other => other,
            };
            Ok(Field::new(at.to_string(), data_type, true))
        };
        let schema = Arc::new(Schema::new(
            self.keys
                .iter()
                .enumerate()
                .map(field)
                .collect::<Result<Vec<_>>>()?,
        ));
        let key = |(at, key): (usize, &PhysicalSortExpr)| {
            PhysicalSortExpr::new(Arc::new(Column::new(&at.to_string(), at)), key.options)
        };
        let ordering = LexOrdering::new(self.keys.iter().enumerate().map(key))
            .ok_or_else(|| plan_datafusion_err!("prefer is empty"))?;
        let keys = Keys {
            schema: Arc::clone(&schema),
            batches: Mutex::new(Some(batches)),
        };
        let keys =
            StreamingTableExec::try_new(schema, vec![Arc::new(keys)], None, [], false, None)?;
        Ok(Arc::new(FittedExec(Arc::new(SortExec::new(
            ordering,
            Arc::new(keys),
        )))))
    }
}

/// Has a sort make one batch of what it holds. To merge them it would need room for its keys once more, and it has only keys.
fn sorting_in_place(context: &TaskContext) -> Arc<TaskContext> {
    let mut config = context.session_config().clone();
    config.options_mut().execution.sort_in_place_threshold_bytes = usize::MAX;
    Arc::new(with_config(context, config))
}

#[derive(Debug)]
struct Keys {
    schema: SchemaRef,
    batches: Mutex<Option<Receiver<RecordBatch>>>,
}

impl PartitionStream for Keys {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let next = async |mut batches: Option<Receiver<_>>| {
            Some((Ok(batches.as_mut()?.recv().await?), batches))
        };
        let batches = futures::stream::unfold(self.batches.lock().take(), next);
        Box::pin(RecordBatchStreamAdapter::new(
            Arc::clone(&self.schema),
            batches,
        ))
    }
}
