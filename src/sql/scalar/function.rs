//! A scalar function that takes its arguments as they come.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};

/// Gets the arguments' types, and the last argument if it is constant text. It refuses what it cannot take.
type Typing = fn(&[&DataType], Option<&str>) -> Result<DataType>;
/// Gets the arguments, the last one's text as above, and the type that it is to return.
type Evaluation = fn(&[ArrayRef], Option<&str>, &DataType) -> Result<ArrayRef>;

#[derive(Debug)]
struct Function {
    name: &'static str,
    signature: Signature,
    typing: Typing,
    evaluation: Evaluation,
}

pub fn function(name: &'static str, typing: Typing, evaluation: Evaluation) -> ScalarUDF {
    Function {
        name,
        signature: Signature::variadic_any(Volatility::Immutable),
        typing,
        evaluation,
    }
    .into()
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of {} depends on its arguments' values", self.name)
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let types: Vec<&DataType> = call
            .arg_fields
            .iter()
            .map(|field| field.data_type())
            .collect();
        let text = call
            .scalar_arguments
            .last()
            .and_then(|last| (*last)?.try_as_str()?);
        Ok(Arc::new(Field::new(
            self.name,
            (self.typing)(&types, text)?,
            true,
        )))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let text = if let Some(ColumnarValue::Scalar(last)) = call.args.last() {
            last.try_as_str().flatten()
        } else {
            None
        };
        let values = (self.evaluation)(
            &ColumnarValue::values_to_arrays(&call.args)?,
            text,
            call.return_type(),
        )?;
        Ok(
            match call
                .args
                .iter()
                .all(|argument| matches!(argument, ColumnarValue::Scalar(_)))
            {
                true => ColumnarValue::Scalar(ScalarValue::try_from_array(&values, 0)?),
                false => ColumnarValue::Array(values),
            },
        )
    }
}
