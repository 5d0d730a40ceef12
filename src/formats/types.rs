//! The type of a column of a text file: the narrowest that changes none of its values.

use arrow::array::{ArrayRef, StringArray};
use arrow::compute::kernels::cast_utils::Parser;
use arrow::datatypes::{DataType, Date32Type, TimeUnit, TimestampMicrosecondType};

use super::format::ReadError;
use crate::engine::columns::cast_exactly;
use crate::engine::columns::parse_vectors;

/// A Float64 holds every whole number of up to this many digits.
const EXACT_DIGITS: usize = 15;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Null,
    /// A field of a CSV file, which may stand for any type.
    Bare(&'a str),
    /// A JSON string, decoded.
    Text(&'a str),
    /// Any other JSON value, as it is written.
    Json(&'a str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ColumnType {
    Null,
    Boolean,
    Integer,
    /// One that a float would round.
    LongInteger,
    Float,
    Date,
    Timestamp,
    Integers,
    Floats,
    Text,
}

impl ColumnType {
    const ALL: [Self; 8] = [
        Self::Boolean,
        Self::LongInteger,
        Self::Float,
        Self::Date,
        Self::Timestamp,
        Self::Integers,
        Self::Floats,
        Self::Text,
    ];

    pub fn of(value: Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Text(_) => Self::Text,
            Value::Json(text) if text.starts_with('[') => Self::of_array(&text[1..text.len() - 1]),
            Value::Json(text) | Value::Bare(text) => Self::of_word(text.trim()),
        }
    }

    fn of_word(word: &str) -> Self {
        let digits = word.strip_prefix('-').unwrap_or(word);
        match digits.as_bytes() {
            // Codes such as 007 and +4930 would not come back as they were written.
            [b'0', b'0'..=b'9', ..] | [b'+', ..] => Self::Text,
            _ if word.parse::<i64>().is_ok_and(|number| number as f64 as i128 != number.into()) => Self::LongInteger,
            _ if word.parse::<i64>().is_ok() => Self::Integer,
            all if all.iter().all(u8::is_ascii_digit) => Self::Text,
            _ if word.parse::<f64>().is_ok() => Self::Float,
            _ if word.eq_ignore_ascii_case("true") || word.eq_ignore_ascii_case("false") => Self::Boolean,
            [_, _, _, _, b'-', _, _, b'-', _, _] if Date32Type::parse(word).is_some() => Self::Date,
            // A time with a zone stays text, or the zone would be lost.
            [_, _, _, _, b'-', _, _, b'-', _, _, b' ' | b'T', time @ ..]
                if time.len() <= 15
                    && time.iter().all(|byte| b"0123456789:.".contains(byte))
                    && TimestampMicrosecondType::parse(word).is_some() =>
            {
                Self::Timestamp
            }
            _ => Self::Text,
        }
    }

    /// `inner` is what stands between the brackets of a sound JSON array.
    fn of_array(inner: &str) -> Self {
        if inner.contains(['"', '[', '{', 't', 'f']) {
            Self::Text
        } else if inner.contains(['.', 'e', 'E']) {
            Self::Floats
        } else if inner.split(',').all(|number| number.trim().len() <= EXACT_DIGITS) {
            Self::Integers
        } else {
            Self::Text
        }
    }

    /// The type that holds the values of both.
    pub fn common(self, other: Self) -> Self {
        match (self.min(other), self.max(other)) {
            (Self::Null, wider)
            | (Self::Integer, wider @ (Self::LongInteger | Self::Float))
            | (Self::Date, wider @ Self::Timestamp)
            | (Self::Integers, wider @ Self::Floats) => wider,
            _ if self == other => self,
            _ => Self::Text,
        }
    }

    pub fn data_type(self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer | Self::LongInteger => DataType::Int64,
            Self::Float => DataType::Float64,
            Self::Date => DataType::Date32,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Integers => DataType::new_list(DataType::Int64, true),
            Self::Floats => DataType::new_list(DataType::Float64, true),
            Self::Null | Self::Text => DataType::Utf8,
        }
    }

    pub fn with_type(data_type: &DataType) -> Self {
        Self::ALL.into_iter().find(|column_type| column_type.data_type() == *data_type).unwrap_or(Self::Text)
    }

    /// Converts values that are all of this type.
    pub fn convert(self, texts: StringArray) -> Result<ArrayRef, ReadError> {
        let values: ArrayRef = match self {
            Self::Integers | Self::Floats => std::sync::Arc::new(parse_vectors(&texts).map_err(|(_, error)| error)?),
            _ => std::sync::Arc::new(texts),
        };
        Ok(cast_exactly(&values, &self.data_type())?)
    }
}
