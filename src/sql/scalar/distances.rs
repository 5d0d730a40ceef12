//! Lets DataFusion's distance functions take vectors written as text, as CSV files hold them, and adds DuckDB's names.

use std::sync::Arc;

use arrow::compute::kernels::numeric::sub;
use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions_nested::cosine_distance::cosine_distance_udf;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Documentation, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    lit,
};
use datafusion::physical_expr_common::datum::apply;

use super::hamming::hamming_distance;
use super::parse::{parse_text, parse_vector};
use crate::engine::Metric;
use crate::engine::columns::is_text;
use crate::sql::compat::built_in_metric;

fn doubles() -> DataType {
    DataType::new_list(DataType::Float64, true)
}

/// DuckDB's names for the cosine distance, and for one minus that.
const COSINE_DISTANCE: &str = "array_cosine_distance";
const COSINE_SIMILARITY: &str = "array_cosine_similarity";

/// Wraps the built-in distance functions among `functions`, and adds the other names. An application's own are left alone.
pub fn add_distances(functions: &mut Vec<Arc<ScalarUDF>>) {
    let wrap = |function: &Arc<ScalarUDF>, name| {
        Arc::new(ScalarUDF::from(TextDistance(Arc::clone(function), name)))
    };
    for function in functions
        .iter_mut()
        .filter(|function| built_in_metric(function).is_some())
    {
        *function = wrap(function, None);
    }
    for name in [COSINE_DISTANCE, COSINE_SIMILARITY] {
        functions.extend(
            functions
                .iter()
                .all(|known| known.name() != name)
                .then(|| wrap(&cosine_distance_udf(), Some(name))),
        );
    }
}

/// Of a distance function as the optimizer leaves it.
pub fn metric_of(function: &Arc<ScalarUDF>) -> Option<Metric> {
    built_in_metric(function)
        .or_else(|| (**function == hamming_distance()).then_some(Metric::Hamming))
}

/// Whether it is a call of any distance function.
pub fn is_distance(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.func.inner().is::<TextDistance>() || metric_of(&call.func).is_some())
}

/// A built-in function that also takes text, under its own name or another. The optimizer turns it back into the built-in one.
#[derive(Debug, PartialEq, Eq, Hash)]
struct TextDistance(Arc<ScalarUDF>, Option<&'static str>);

impl ScalarUDFImpl for TextDistance {
    fn name(&self) -> &str {
        self.1.unwrap_or(self.0.name())
    }

    fn aliases(&self) -> &[String] {
        if self.1.is_some() {
            &[]
        } else {
            self.0.aliases()
        }
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.0.documentation().filter(|_| self.1.is_none())
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        if !types.iter().any(is_text) {
            return self.0.coerce_types(types);
        }
        self.0.coerce_types(
            &types
                .iter()
                .map(|given| {
                    if is_text(given) {
                        doubles()
                    } else {
                        given.clone()
                    }
                })
                .collect::<Vec<_>>(),
        )?;
        Ok(types
            .iter()
            .map(|given| {
                if is_text(given) {
                    DataType::Utf8View
                } else {
                    doubles()
                }
            })
            .collect())
    }

    fn simplify(
        &self,
        arguments: Vec<Expr>,
        context: &SimplifyContext,
    ) -> Result<ExprSimplifyResult> {
        let parsed = |argument: Expr| {
            Ok(if is_text(&context.get_data_type(&argument)?) {
                parse_vector().call(vec![argument])
            } else {
                argument
            })
        };
        let distance = self
            .0
            .call(arguments.into_iter().map(parsed).collect::<Result<_>>()?);
        Ok(ExprSimplifyResult::Simplified(
            if self.1 == Some(COSINE_SIMILARITY) {
                lit(1.0) - distance
            } else {
                distance
            },
        ))
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        for argument in call
            .args
            .iter_mut()
            .filter(|argument| is_text(&argument.data_type()))
        {
            *argument = ColumnarValue::Array(parse_text(&argument.to_array(call.number_rows)?)?);
        }
        let distance = self.0.inner().invoke_with_args(call)?;
        match self.1 {
            Some(COSINE_SIMILARITY) => apply(&ColumnarValue::Scalar(1.0.into()), &distance, sub),
            _ => Ok(distance),
        }
    }
}
