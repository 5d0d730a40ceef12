//! Binds the arguments of a call to their names, and checks them.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{ScalarValue, plan_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::Expr;

use super::Function;
use super::named::NAME_MARK;
use crate::orchestrate::Recall;
use crate::sql::operator::Query;
use crate::sql::settings::Settings;
use crate::sql::source::{ColumnRequest, SourceTable, find_table};
use crate::vector::Metric;

pub struct Arguments<'a> {
    function: &'a Function,
    pub session: &'a dyn Session,
    values: HashMap<&'static str, &'a ScalarValue>,
}

impl<'a> Arguments<'a> {
    pub(super) fn bind(function: &'a Function, given: &'a [Expr], session: &'a dyn Session) -> Result<Self> {
        let mut arguments = Self { function, session, values: HashMap::new() };
        let (mut given, mut named) = (given.iter(), false);
        while let Some(mut value) = given.next() {
            let name = match value.as_literal().and_then(|value| value.try_as_str()??.strip_prefix(NAME_MARK)) {
                Some(name) => {
                    (named, value) = (true, given.next().unwrap_or(value));
                    let known = function.positional.iter().chain(function.named_only).find(|known| **known == name);
                    known.ok_or_else(|| arguments.misuse(format!("there is no argument \"{name}\"")))?
                }
                None if named => return Err(arguments.misuse("an argument without a name follows a named one")),
                None => function
                    .positional
                    .get(arguments.values.len())
                    .ok_or_else(|| arguments.misuse("there are too many arguments"))?,
            };
            let value =
                value.as_literal().ok_or_else(|| arguments.error(format!("{name} must be a constant, got {value}")))?;
            if arguments.values.insert(name, value).is_some() {
                return Err(arguments.misuse(format!("{name} is given twice")));
            }
        }
        match function.positional[..function.required].iter().find(|name| !arguments.values.contains_key(*name)) {
            Some(name) => Err(arguments.misuse(format!("{name} is missing"))),
            None => Ok(arguments),
        }
    }

    pub fn error(&self, message: impl Display) -> DataFusionError {
        plan_datafusion_err!("{}: {message}", self.function.name)
    }

    fn misuse(&self, message: impl Display) -> DataFusionError {
        let Function { name, positional, required, named_only, .. } = self.function;
        let optional = positional[*required..].iter().map(|name| format!(" [, {name}]"));
        let optional: String = optional.chain(named_only.iter().map(|name| format!(" [, {name} => ...]"))).collect();
        self.error(format!("{message}. The call is {name}({}{optional})", positional[..*required].join(", ")))
    }

    fn get<T>(&self, name: &str, expected: &str, convert: impl Fn(&'a ScalarValue) -> Option<T>) -> Result<Option<T>> {
        let shown = |value: &ScalarValue| {
            value.try_as_str().flatten().map_or_else(|| value.to_string(), |text| format!("'{text}'"))
        };
        let convert = |value: &&'a ScalarValue| {
            convert(value).ok_or_else(|| self.error(format!("{name} must be {expected}, got {}", shown(value))))
        };
        self.values.get(name).map(convert).transpose()
    }

    pub fn text(&self, name: &str) -> Result<Option<&'a str>> {
        self.get(name, "a string in single quotes", |value| value.try_as_str().flatten())
    }

    pub fn number(&self, name: &str) -> Result<Option<f64>> {
        self.get(name, "a finite number", |value| as_number(value).filter(|number| number.is_finite()))
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        self.get(name, "true or false", |value| if let ScalarValue::Boolean(flag) = value { *flag } else { None })
    }

    /// The source in argument `name`, with the vector column that argument `column` may name.
    pub fn source(&self, name: &str, column: &str) -> Result<SourceTable> {
        let request = ColumnRequest {
            subject: self.function.name,
            wanted: self.text(column)?,
            argument: &format!("{column} =>"),
        };
        SourceTable::resolve(self.session, self.text(name)?.unwrap_or_default(), request)
    }

    /// The text of argument `name`, and the table that it names.
    pub fn table(&self, name: &str) -> Result<(&'a str, Arc<dyn TableProvider>)> {
        let name = self.text(name)?.unwrap_or_default();
        Ok((name, find_table(self.function.name, self.session, name)?))
    }

    pub fn metric(&self) -> Result<Metric> {
        self.text("metric")?.map_or(Ok(Metric::default()), |name| name.parse().map_err(|message| self.error(message)))
    }

    /// The threshold, the recall and the metric.
    pub fn query(&self) -> Result<Query> {
        let (threshold, recall, metric) =
            (self.number("threshold")?.unwrap_or_default(), self.number("recall")?, self.metric()?);
        if threshold < 0.0 && metric != Metric::NegativeInnerProduct {
            return Err(self.error(format!("threshold must be 0 or more under the metric '{metric}', got {threshold}")));
        }
        let settings = Settings::of(self.session.config_options());
        let recall = recall.map_or(Ok(settings.recall), Recall::new).map_err(|message| self.error(message))?;
        Ok(Query { function: self.function.name, threshold, recall, metric })
    }
}

/// The value of a numeric constant.
pub fn as_number(value: &ScalarValue) -> Option<f64> {
    match value.cast_to(&DataType::Float64) {
        Ok(ScalarValue::Float64(number)) if value.data_type().is_numeric() => number,
        _ => None,
    }
}
