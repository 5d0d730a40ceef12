//! The ways in which a source's columns can hold its vectors.

use arrow::datatypes::{DataType, FieldRef, Fields, Schema};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use glob::Pattern;

use super::SourceTable;
use crate::engine::SourceColumn;
use crate::engine::columns::{Likelihood, element_type, is_text, likelihood};
use crate::sql::scalar::{as_vector, is_wrapped_vector, vector_field, vector_of_columns};

/// What a CSV file without a header calls its columns, before their numbers.
pub const UNNAMED: &str = "column_";
/// Beside this many numbered columns, two or three others such as `address1` are no vector.
const MANY_COLUMNS: usize = 16;

pub struct Layout {
    /// What `vector_column` would be to choose it.
    pub name: String,
    pub place: Place,
}

pub enum Place {
    /// A column, and the fields within it that lead to the vectors, with the type found there.
    Column(usize, Vec<String>, DataType),
    /// A column for each dimension.
    Dimensions(Vec<usize>),
}

/// A name without the number at its end, and that number.
fn numbered(name: &str) -> Option<(&str, usize)> {
    let prefix = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    Some((prefix, name[prefix.len()..].parse().ok()?))
}

impl Layout {
    pub fn of_column(schema: &Schema, at: usize) -> Self {
        let field = schema.field(at);
        Self {
            name: field.name().clone(),
            place: Place::Column(at, Vec::new(), field.data_type().clone()),
        }
    }

    /// Of a path such as `features.values`. Names are taken as written, and else in any letter case.
    pub fn of_path(schema: &Schema, path: &str) -> Option<Self> {
        let (at, keys, data_type) = follow(schema.fields(), path)?;
        Some(Self {
            name: path.to_owned(),
            place: Place::Column(at, keys, data_type),
        })
    }

    pub fn is_pattern(text: &str) -> bool {
        text.contains(['*', '?', '['])
    }

    /// Of the numeric columns that match. `None` if it is no pattern, or matches none.
    pub fn of_pattern(schema: &Schema, text: &str) -> Option<Self> {
        let pattern = Pattern::new(text).ok().filter(|_| Self::is_pattern(text))?;
        let matched = || {
            schema
                .fields()
                .iter()
                .enumerate()
                .filter(|(_, field)| pattern.matches(field.name()))
        };
        let first = matched()
            .find(|(_, field)| field.data_type().is_numeric())?
            .1;
        // A dimension that was read as text must not go missing.
        let family = numbered(first.name())
            .map(|(prefix, _)| prefix)
            .filter(|&prefix| prefix != UNNAMED);
        let is_dimension = |(_, field): &(usize, &FieldRef)| {
            field.data_type().is_numeric()
                || numbered(field.name()).is_some_and(|(prefix, _)| Some(prefix) == family)
        };
        Some(Self {
            name: text.to_owned(),
            place: Place::Dimensions(matched().filter(is_dimension).map(|(at, _)| at).collect()),
        })
    }

    /// Those that types and names suggest, other than columns that are plain lists or text.
    pub fn suggested(schema: &Schema) -> Vec<Self> {
        let mut found = Vec::new();
        for (at, field) in schema.fields().iter().enumerate() {
            within(
                field.data_type(),
                &mut Vec::new(),
                &mut |keys, data_type| {
                    let name = std::iter::once(field.name())
                        .chain(keys)
                        .cloned()
                        .collect::<Vec<_>>()
                        .join(".");
                    found.push(Self {
                        name,
                        place: Place::Column(at, keys.to_vec(), data_type.clone()),
                    });
                },
            );
        }
        let mut families = numbered_families(schema);
        if families
            .iter()
            .any(|(_, columns)| columns.len() >= MANY_COLUMNS)
        {
            families.retain(|(_, columns)| columns.len() > 3);
        }
        let name = |prefix: &str| {
            if prefix.is_empty() {
                "[0-9]*".to_owned()
            } else {
                format!("{}*", Pattern::escape(prefix))
            }
        };
        found.extend(families.into_iter().map(|(prefix, columns)| Self {
            name: name(prefix),
            place: Place::Dimensions(columns),
        }));
        found
    }

    /// Why these columns cannot be vectors, if they cannot.
    pub fn fault(&self, schema: &Schema, source: &str) -> Option<String> {
        match &self.place {
            Place::Column(.., data_type)
                if likelihood(data_type).is_some() || is_wrapped_vector(data_type) =>
            {
                None
            }
            Place::Column(.., data_type) => Some(format!(
                "\"{}\" of '{source}' is {data_type}, but a vector column must be a list of numbers, or such a list as text{}",
                self.name,
                bytes_advice(data_type, &self.name).unwrap_or_default()
            )),
            Place::Dimensions(columns) => {
                let odd = columns
                    .iter()
                    .map(|&at| schema.field(at))
                    .find(|field| !field.data_type().is_numeric())?;
                Some(format!(
                    "\"{}\" of '{source}' is {}, but the other dimensions are numbers. Correct its values, or cast it in a view",
                    odd.name(),
                    odd.data_type()
                ))
            }
        }
    }

    /// The source. Unless a column is the vectors as it stands, the plan gets one more that is.
    pub fn apply(self, name: String, plan: LogicalPlan) -> Result<SourceTable> {
        let columns: Vec<Expr> = plan.schema().iter().map(Expr::from).collect();
        let (vectors, made_of) = match self.place {
            Place::Column(at, keys, data_type)
                if keys.is_empty() && !is_wrapped_vector(&data_type) =>
            {
                return Ok(SourceTable::new(name, plan, SourceColumn(at)));
            }
            Place::Column(at, keys, data_type) => {
                let field = keys.iter().fold(columns[at].clone(), |whole, key| {
                    vector_field().call(vec![whole, lit(key)])
                });
                let vectors = if is_wrapped_vector(&data_type) {
                    as_vector().call(vec![field])
                } else {
                    field
                };
                (vectors, Vec::from_iter(keys.is_empty().then_some(at)))
            }
            Place::Dimensions(each) => (
                vector_of_columns().call(each.iter().map(|&at| columns[at].clone()).collect()),
                each,
            ),
        };
        let mut source = SourceTable::new(name, plan, SourceColumn(0));
        source.vector = source.add_column(vectors, self.name, " (as a vector)")?;
        source.made_of = Some(made_of);
        Ok(source)
    }
}

/// A sentence with a full stop before it, for a column of bytes or of booleans.
pub fn bytes_advice(data_type: &DataType, column: &str) -> Option<String> {
    if element_type(data_type) == Some(&DataType::Boolean) {
        return Some(". Booleans are bits, which need metric => 'hamming'".to_owned());
    }
    data_type.is_binary().then(|| {
        format!(
            ". Read bytes in a view, with parse_vector(\"{column}\", 'float32'), or as bits, with metric => 'hamming'"
        )
    })
}

/// The field that a path starts with, the keys after it, and the type that they lead to. Any key may follow text, as JSON.
fn follow(fields: &Fields, path: &str) -> Option<(usize, Vec<String>, DataType)> {
    let ends = path
        .match_indices('.')
        .map(|(end, _)| end)
        .chain([path.len()]);
    ends.rev().find_map(|end| {
        let name = path[..end].trim_matches('"');
        let rest = path.get(end + 1..);
        let at = fields.find(name).map(|(at, _)| at).or_else(|| {
            fields
                .iter()
                .position(|field| field.name().eq_ignore_ascii_case(name))
        })?;
        match (fields[at].data_type(), rest) {
            (data_type, None) => Some((at, Vec::new(), data_type.clone())),
            (DataType::Struct(inner), Some(rest)) => {
                let (field, keys, data_type) = follow(inner, rest)?;
                Some((
                    at,
                    [vec![inner[field].name().clone()], keys].concat(),
                    data_type,
                ))
            }
            (other, Some(rest)) => is_text(other).then(|| {
                (
                    at,
                    rest.split('.').map(str::to_owned).collect(),
                    DataType::Utf8,
                )
            }),
        }
    })
}

/// Calls `found` for wrapped vectors, and for the lists of floats within structs.
fn within(
    data_type: &DataType,
    keys: &mut Vec<String>,
    found: &mut dyn FnMut(&[String], &DataType),
) {
    if is_wrapped_vector(data_type)
        || (!keys.is_empty() && likelihood(data_type) == Some(Likelihood::FloatList))
    {
        found(keys, data_type);
    } else if let DataType::Struct(fields) = data_type {
        for field in fields {
            keys.push(field.name().clone());
            within(field.data_type(), keys, found);
            keys.pop();
        }
    }
}

/// The mostly numeric columns that share a prefix and are numbered from 0 or 1 without a gap, in that order.
fn numbered_families(schema: &Schema) -> Vec<(&str, Vec<usize>)> {
    let mut members: Vec<_> = schema
        .fields()
        .iter()
        .zip(0..)
        .filter_map(|(field, at)| Some((numbered(field.name())?, at)))
        .collect();
    members.sort_unstable();
    let data_type = |at: &usize| schema.field(*at).data_type();
    let family = |members: &[((&'_ str, usize), usize)]| {
        let (prefix, first) = members[0].0;
        let mut columns = Vec::from_iter(members.iter().map(|(_, at)| *at));
        let is_whole = first <= 1
            && members
                .iter()
                .map(|((_, number), _)| *number)
                .eq(first..first + members.len());
        if prefix == UNNAMED {
            // Ids and labels stand at the ends of a row.
            let floats = columns
                .iter()
                .filter(|at| data_type(at).is_floating())
                .count();
            let is_value = |at: &usize| {
                data_type(at).is_floating()
                    || (2 * floats <= members.len() && data_type(at).is_numeric())
            };
            columns = columns
                [columns.iter().position(is_value)?..=columns.iter().rposition(is_value)?]
                .to_vec();
        }
        let numeric = columns
            .iter()
            .filter(|at| data_type(at).is_numeric())
            .count();
        (is_whole && numeric > 1 && 2 * numeric > columns.len()).then_some(columns)
    };
    members
        .chunk_by(|a, b| a.0.0 == b.0.0)
        .filter_map(|members| Some((members[0].0.0, family(members)?)))
        .collect()
}
