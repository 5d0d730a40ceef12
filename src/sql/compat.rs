//! All that leans on DataFusion's wording, names or habits, and not on its types.
//!
//! An upgrade can change any of it with no error from the compiler, so a test holds each. Most are in `tests/it/compat.rs`.

use std::fmt::Write;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::plan_datafusion_err;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::file_format::csv::CsvSink;
use datafusion::datasource::file_format::json::JsonSink;
use datafusion::datasource::file_format::parquet::ParquetSink;
use datafusion::datasource::sink::DataSink;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::functions_nested::all_default_nested_functions;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ScalarUDF};
use datafusion::optimizer::OptimizerConfig;
use datafusion::sql::sqlparser::tokenizer::TokenizerError;

use crate::engine::Metric;

/// Whether the consumer is the merge of a sort's spill files.
pub fn is_sort_merge(consumer: &MemoryConsumer) -> bool {
    consumer.name().starts_with("ExternalSorterMerge")
}

/// Whether the message of an exhausted resource is that of a memory pool.
pub fn is_refusal_of_pool(message: &str) -> bool {
    ["Failed to allocate", "allocation failed"]
        .iter()
        .any(|sign| message.contains(sign))
}

/// Whether a reply broke off after its head. The object store's client does not ask again then.
pub fn is_cut_short(error: &object_store::Error) -> bool {
    error.to_string().contains("response body")
}

/// Whether the sink is one of DataFusion's own writers of files. That of Arrow files has no public type.
pub fn is_file_sink(sink: &dyn DataSink) -> bool {
    sink.is::<ParquetSink>()
        || sink.is::<CsvSink>()
        || sink.is::<JsonSink>()
        || format!("{sink:?}") == "ArrowFileSink"
}

/// Whether the text ends within a quote or a comment.
pub fn is_unfinished(error: &TokenizerError) -> bool {
    ["Unterminated", "EOF"]
        .iter()
        .any(|sign| error.message.contains(sign))
}

/// Whether the planner has found no cast between a list and something else.
pub fn is_failed_cast_to_list(error: &DataFusionError) -> bool {
    let message = error.message();
    message.contains("List")
        && ["Cannot automatically convert", "no valid cast exists"]
            .iter()
            .any(|sign| message.contains(sign))
}

/// The name of the table function that an error says is not there.
pub fn missing_function(error: &DataFusionError) -> Option<String> {
    Some(
        error
            .find_root()
            .message()
            .strip_prefix("table function '")?
            .strip_suffix("' not found")?
            .to_owned(),
    )
}

/// Drops the name of the rule that failed, and adds a remedy to errors that DataFusion raises before we can.
pub fn with_hint(statement: &str, error: DataFusionError) -> DataFusionError {
    let error = match error {
        DataFusionError::Context(rule, cause) if rule.starts_with("vector_") => *cause,
        other => with_reader_hint(other),
    };
    let message = error.message().into_owned();
    let hint = if is_failed_cast_to_list(&error) && statement.to_uppercase().contains("INSERT") {
        "INSERT matches columns by position. If they are in another order than the table's, select them by name."
    } else if message.contains("Column count doesn't match") {
        "Select each column of the table, and no other. SELECT * EXCLUDE (rowid, keep, ...) leaves out those of a function."
    } else if message.contains("no registered file format") {
        "Name the format after the path, with STORED AS PARQUET, CSV, JSON, ARROW, NPY or VECTORS."
    } else {
        return error;
    };
    plan_datafusion_err!("{message}\n{hint}")
}

/// The advice where one of DataFusion's readers fails. A path in quotes follows it.
pub const USE_THE_PATH: &str = "CREATE EXTERNAL TABLE uses DataFusion's own reader. To have the dialect and the types worked out, use the path: SELECT * FROM";

/// Adds that advice to an error of DataFusion's readers of text.
pub fn with_reader_hint(error: DataFusionError) -> DataFusionError {
    let DataFusionError::ArrowError(cause, _) = error.find_root() else {
        return error;
    };
    let message = cause.to_string();
    let signs = [
        "Csv error: incorrect",
        "Csv error: Encountered",
        "Error while parsing value",
        "Json error: whilst decoding",
        "Json error: Encountered",
        "Json error: Truncated",
    ];
    match signs.iter().any(|sign| message.contains(sign)) {
        true => DataFusionError::Execution(format!("{message}\n{USE_THE_PATH} 'the/path'")),
        false => error,
    }
}

/// The name of the table, without its catalog and schema, that an error says is not there.
pub fn missing_table(error: &DataFusionError) -> Option<String> {
    let message = error.find_root().message();
    Some(
        message
            .strip_prefix("table '")?
            .strip_suffix("' not found")?
            .splitn(3, '.')
            .nth(2)?
            .to_owned(),
    )
}

/// The metric of one of DataFusion's own distance functions. `None` for an application's of the same name.
pub fn built_in_metric(function: &Arc<ScalarUDF>) -> Option<Metric> {
    let metric = match function.name() {
        "array_distance" => Metric::L2,
        "cosine_distance" => Metric::Cosine,
        "inner_product" => Metric::NegativeInnerProduct,
        _ => return None,
    };
    all_default_nested_functions()
        .contains(function)
        .then_some(metric)
}

/// Whether any expression of the plan, or any part of one, passes `test`.
pub fn has_expression(plan: &LogicalPlan, test: &dyn Fn(&Expr) -> bool) -> bool {
    let visit = |expr: &Expr| {
        expr.apply(|part| {
            Ok(if test(part) {
                TreeNodeRecursion::Stop
            } else {
                TreeNodeRecursion::Continue
            })
        })
    };
    plan.apply(|node| node.apply_expressions(visit))
        .is_ok_and(|walk| walk == TreeNodeRecursion::Stop)
}

/// Whether the plan calls a function that only DataFusion's own scan of files can evaluate.
pub fn needs_built_in_scan(plan: &LogicalPlan) -> bool {
    has_expression(
        plan,
        &|expr| matches!(expr, Expr::ScalarFunction(call) if ["input_file_name", "file_row_index"].contains(&call.name())),
    )
}

/// Whether the optimizer runs for `PREPARE`, which has neither analyzed the plan nor evaluated `now()`.
/// `EXECUTE` optimizes it again.
pub fn is_preparing(config: &dyn OptimizerConfig) -> bool {
    config.query_execution_start_time().is_none() && config.function_registry().is_none()
}

/// The name that DataFusion gives to every call of a table function.
pub fn call_name(function: &str) -> String {
    format!("{function}()")
}

/// A scan of `table`, named after all that its `Debug` says of it.
///
/// DataFusion compares scans by name and columns alone. With one name, it would take two subqueries
/// that differ only in their tables for one, and run only one of them.
pub fn distinct_scan(prefix: &str, table: Arc<dyn TableProvider>) -> Result<LogicalPlanBuilder> {
    let mut hasher = DefaultHasher::new();
    format!("{table:?}").hash(&mut hasher);
    LogicalPlanBuilder::scan(
        format!("{prefix}#{:016x}", hasher.finish()),
        provider_as_source(table),
        None,
    )
}

/// Text that tells plans apart. Their own `Debug` would compile that of the whole SQL syntax tree into this crate.
pub fn describe(plan: &LogicalPlan) -> String {
    let mut text = String::new();
    let describe = |node: &LogicalPlan| {
        write!(text, "{} of {};", node.display(), node.inputs().len())?;
        if let LogicalPlan::TableScan(scan) = node
            && scan.table_name.table().ends_with(&call_name(""))
        {
            write!(text, "{:?};", source_as_provider(&scan.source).ok())?;
        }
        node.apply_expressions(|expr| {
            Ok(write!(text, "{expr};").map(|()| TreeNodeRecursion::Continue)?)
        })
    };
    plan.apply_with_subqueries(describe).ok();
    text
}
