//! `hamming_distance`.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{exec_datafusion_err, plan_err};
use datafusion::logical_expr::ScalarUDF;

use super::function::function;
use crate::engine::columns::{Packed, holds_bits};

pub fn hamming_distance() -> ScalarUDF {
    function(
        "hamming_distance",
        |types, _| match types
            .iter()
            .find(|given| !holds_bits(given) && !given.is_null())
        {
            None if types.len() == 2 => Ok(DataType::Int64),
            None => plan_err!("hamming_distance takes two arguments, got {}", types.len()),
            Some(other) => plan_err!(
                "hamming_distance takes bytes, lists of bytes or of booleans, 64-bit integers or hexadecimal text, got {other}"
            ),
        },
        |arguments, _, _| {
            let pack = |at: usize| {
                Packed::of(&arguments[at])
                    .map_err(|(_, fault)| exec_datafusion_err!("hamming_distance: {fault}"))
            };
            let unequal = |(ours, theirs)| {
                exec_datafusion_err!(
                    "hamming_distance: one vector has {ours} bits, and the other {theirs}"
                )
            };
            Ok(Arc::new(pack(0)?.distances(&pack(1)?).map_err(unequal)?))
        },
    )
}
