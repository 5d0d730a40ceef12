//! Lets DataFusion's distance functions take vectors written as text, as CSV files hold them.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Documentation, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

use super::parse::{parse_text, parse_vector};
use crate::engine::columns::is_text;
use crate::sql::compat::built_in_metric;

fn doubles() -> DataType {
    DataType::new_list(DataType::Float64, true)
}

/// Wraps the built-in distance functions among `functions`. An application's own are left alone.
pub fn accept_text(functions: &mut [Arc<ScalarUDF>]) {
    for function in functions.iter_mut().filter(|function| built_in_metric(function).is_some()) {
        *function = Arc::new(ScalarUDF::from(TextDistance(Arc::clone(function))));
    }
}

/// A built-in function that also takes text. The optimizer turns it back into the built-in one.
#[derive(Debug, PartialEq, Eq, Hash)]
struct TextDistance(Arc<ScalarUDF>);

impl ScalarUDFImpl for TextDistance {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.0.documentation()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        if !types.iter().any(is_text) {
            return self.0.coerce_types(types);
        }
        self.0.coerce_types(
            &types.iter().map(|given| if is_text(given) { doubles() } else { given.clone() }).collect::<Vec<_>>(),
        )?;
        Ok(types.iter().map(|given| if is_text(given) { DataType::Utf8View } else { doubles() }).collect())
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let parsed = |argument: Expr| {
            Ok(if is_text(&context.get_data_type(&argument)?) { parse_vector().call(vec![argument]) } else { argument })
        };
        Ok(ExprSimplifyResult::Simplified(self.0.call(arguments.into_iter().map(parsed).collect::<Result<_>>()?)))
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        for argument in call.args.iter_mut().filter(|argument| is_text(&argument.data_type())) {
            *argument = ColumnarValue::Array(parse_text(&argument.to_array(call.number_rows)?)?);
        }
        self.0.inner().invoke_with_args(call)
    }
}
