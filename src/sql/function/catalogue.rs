//! Each table function: its arguments, and the table that they make.

use std::sync::Arc;

use datafusion::catalog::{TableFunction, TableProvider};
use datafusion::error::Result;

use super::arguments::{Arguments, Function};
use super::store_info::store_info;
use crate::sql::blocking::block_on;
use crate::sql::files::read_vectors;
use crate::sql::join::{PairTable, Preference, RowFunction, RowTable, ThresholdTable};
use crate::sql::source::SourceTable;
use crate::sql::state::session_state;

const ONE_SOURCE: &[&str] = &["source", "threshold", "recall", "metric", "vector_column"];

pub const FUNCTIONS: &[Function] = &[
    Function {
        name: "vector_self_join",
        positional: ONE_SOURCE,
        required: 2,
        named_only: &["both_orders", "within"],
        plan: self_join,
    },
    Function {
        name: "vector_join",
        positional: &[
            "left",
            "right",
            "threshold",
            "recall",
            "metric",
            "left_vector_column",
            "right_vector_column",
        ],
        required: 3,
        named_only: &["vector_column", "within"],
        plan: cross_join,
    },
    Function {
        name: "vector_knn_self_join",
        positional: &["source", "k", "recall", "metric", "vector_column"],
        required: 2,
        named_only: &["threshold", "within"],
        plan: self_join,
    },
    Function {
        name: "vector_knn_join",
        positional: &[
            "left",
            "right",
            "k",
            "recall",
            "metric",
            "left_vector_column",
            "right_vector_column",
        ],
        required: 3,
        named_only: &["vector_column", "threshold", "within"],
        plan: cross_join,
    },
    Function {
        name: "vector_dedup",
        positional: ONE_SOURCE,
        required: 2,
        named_only: &["prefer", "within", "against"],
        plan: dedup,
    },
    Function {
        name: "vector_groups",
        positional: ONE_SOURCE,
        required: 2,
        named_only: &["within"],
        plan: |arguments| per_row(arguments, |_| Ok(RowFunction::Groups)),
    },
    Function {
        name: "vector_neighbor_count",
        positional: ONE_SOURCE,
        required: 2,
        named_only: &["within"],
        plan: |arguments| per_row(arguments, |_| Ok(RowFunction::NeighbourCount)),
    },
    Function {
        name: "vector_threshold",
        positional: &["source", "neighbors", "metric", "vector_column"],
        required: 2,
        named_only: &[],
        plan: threshold,
    },
    Function {
        name: "vector_store_info",
        positional: &["store"],
        required: 1,
        named_only: &[],
        plan: store_info,
    },
    Function {
        name: "read_vectors",
        positional: &["path"],
        required: 1,
        named_only: &["metadata", "array"],
        plan: raw_files,
    },
];

pub fn table_functions() -> impl Iterator<Item = Arc<TableFunction>> {
    FUNCTIONS.iter().map(|function| {
        Arc::new(TableFunction::new(
            function.name.to_owned(),
            Arc::new(*function),
        ))
    })
}

type Planned = Result<Arc<dyn TableProvider>>;

fn self_join(arguments: &Arguments) -> Planned {
    let call = arguments.call()?;
    let k = arguments.k()?;
    let both_orders = arguments.flag("both_orders")?.unwrap_or(false);
    Ok(Arc::new(PairTable::of_function(
        call,
        arguments.sources(&[("source", "vector_column")])?,
        both_orders,
        k,
    )))
}

fn cross_join(arguments: &Arguments) -> Planned {
    let call = arguments.call()?;
    let k = arguments.k()?;
    let sources = arguments.sources(&[
        ("left", "left_vector_column"),
        ("right", "right_vector_column"),
    ])?;
    Ok(Arc::new(PairTable::of_function(call, sources, false, k)))
}

fn dedup(arguments: &Arguments) -> Planned {
    per_row(arguments, |source| {
        let parse = |text: &str| {
            Preference::parse(arguments.session, source.schema(), text).map_err(|error| {
                let cause = error.find_root().message().into_owned();
                arguments.error(format!(
                    "prefer must be an ordering such as 'quality DESC, year', got '{text}': {cause}"
                ))
            })
        };
        Ok(RowFunction::Dedup(
            arguments.text("prefer")?.map(parse).transpose()?,
        ))
    })
}

fn per_row(
    arguments: &Arguments,
    function: impl Fn(&SourceTable) -> Result<RowFunction>,
) -> Planned {
    let call = arguments.call()?;
    let sources =
        arguments.sources(&[("source", "vector_column"), ("against", "vector_column")])?;
    let function = function(&sources[0])?;
    Ok(Arc::new(RowTable::new(call, sources, function)))
}

fn threshold(arguments: &Arguments) -> Planned {
    let neighbours = arguments.number("neighbors")?.unwrap_or_default();
    let metric = arguments.metric()?;
    if neighbours <= 0.0 {
        return Err(arguments.error(format!("neighbors must be above 0, got {neighbours}")));
    }
    Ok(Arc::new(ThresholdTable {
        source: arguments.source("source", "vector_column")?,
        neighbours,
        metric,
    }))
}

fn raw_files(arguments: &Arguments) -> Planned {
    let path = arguments.text("path")?;
    let metadata = arguments.text("metadata")?;
    let array = arguments.text("array")?;
    block_on(read_vectors(
        &session_state(arguments.session)?,
        path.unwrap_or_default(),
        metadata,
        array,
    ))
}
