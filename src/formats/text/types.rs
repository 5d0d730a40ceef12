//! The type of a column of a text file: the narrowest that changes none of its values.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Builder, StringBuilder};
use arrow::compute::kernels::cast_utils::Parser;
use arrow::datatypes::{DataType, Date32Type, TimeUnit, TimestampMicrosecondType};
use serde::de::{Deserializer, Visitor};

use crate::engine::columns::{VectorLists, cast_exactly, is_missing, shortened};
use crate::formats::format::ReadError;

/// A Float64 holds every whole number of up to this many digits.
const EXACT_DIGITS: usize = 15;

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Null,
    /// A field of a CSV file, which may stand for any type.
    Bare(&'a str),
    Text(&'a str),
    /// A JSON value other than null, as it is written.
    Json(&'a str),
    /// The values of a vector, without brackets.
    Numbers(&'a str),
}

impl<'a> Value<'a> {
    pub fn text(self) -> Option<&'a str> {
        match self {
            Self::Null => None,
            Self::Bare(text) | Self::Text(text) | Self::Json(text) | Self::Numbers(text) => {
                Some(text)
            }
        }
    }

    pub fn is_negative(self) -> bool {
        self.text()
            .is_some_and(|text| text.trim_start().starts_with('-'))
    }
}

/// The text of a sound JSON string. Half of a surrogate pair, as a cut emoji leaves, becomes U+FFFD.
pub fn unquoted(json: &str) -> Cow<'_, str> {
    struct Lenient;
    impl Visitor<'_> for Lenient {
        type Value = String;

        fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
            f.write_str("a string")
        }

        fn visit_bytes<E>(self, bytes: &[u8]) -> Result<String, E> {
            // Such a half is three bytes that are each invalid, and the first is 0xed.
            let mended = bytes.utf8_chunks().flat_map(|chunk| {
                [
                    chunk.valid(),
                    if chunk.invalid() == [0xed] {
                        "\u{fffd}"
                    } else {
                        ""
                    },
                ]
            });
            Ok(mended.collect())
        }
    }
    match json.contains('\\') {
        false => json[1..json.len() - 1].into(),
        true => serde_json::Deserializer::from_str(json)
            .deserialize_bytes(Lenient)
            .unwrap_or_default()
            .into(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ColumnType {
    Null,
    Boolean,
    Integer,
    /// One that a float would round.
    LongInteger,
    /// One from 2⁶³ up, as half of all 64-bit hashes are.
    Unsigned,
    /// Such as `12e34`: a float among floats, and else an id in hexadecimal.
    FloatOrId,
    Float,
    Date,
    Timestamp,
    Integers,
    Floats,
    Text,
}

impl ColumnType {
    const ALL: [Self; 9] = [
        Self::Boolean,
        Self::LongInteger,
        Self::Unsigned,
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
            Value::Numbers(_) => Self::Floats,
            Value::Json(text) if text.starts_with('"') => Self::Text,
            Value::Json(text) if text.starts_with('[') => Self::of_array(&text[1..text.len() - 1]),
            Value::Json(text) => Self::of_word(text.trim()),
            Value::Bare(text) => {
                Self::of_id(text.trim()).unwrap_or_else(|| Self::of_word(text.trim()))
            }
        }
    }

    /// Of digits, an `e` and more digits, unless a program would write a float so.
    fn of_id(word: &str) -> Option<Self> {
        let (digits, exponent) =
            word.split_at(word.bytes().position(|byte| !byte.is_ascii_digit())?);
        exponent
            .strip_prefix(['e', 'E'])
            .filter(|exponent| exponent.bytes().all(|byte| byte.is_ascii_digit()))?;
        match word.parse::<f64>().ok()? {
            number if number.is_infinite() => Some(Self::Text),
            _ => (digits.len() > 1 && !digits.starts_with('0')).then_some(Self::FloatOrId),
        }
    }

    fn of_word(word: &str) -> Self {
        let digits = word.strip_prefix('-').unwrap_or(word);
        match digits.as_bytes() {
            // Codes such as 007 and +4930 would not come back as they were written.
            [b'0', b'0'..=b'9', ..] | [b'+', ..] => Self::Text,
            _ if word
                .parse::<i64>()
                .is_ok_and(|number| number as f64 as i128 != number.into()) =>
            {
                Self::LongInteger
            }
            _ if word.parse::<i64>().is_ok() => Self::Integer,
            _ if word.parse::<u64>().is_ok() => Self::Unsigned,
            all if all.iter().all(u8::is_ascii_digit) => Self::Text,
            _ if word.parse::<f64>().is_ok() => Self::Float,
            _ if word.eq_ignore_ascii_case("true") || word.eq_ignore_ascii_case("false") => {
                Self::Boolean
            }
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
        let has = |[a, b, c]: [u8; 3]| memchr::memchr3(a, b, c, inner.as_bytes()).is_some();
        if has(*b"\"[{") || memchr::memchr2(b't', b'f', inner.as_bytes()).is_some() {
            Self::Text
        } else if has(*b".eE") {
            Self::Floats
        } else if inner
            .split(',')
            .all(|number| number.trim().len() <= EXACT_DIGITS)
        {
            Self::Integers
        } else {
            Self::Text
        }
    }

    /// The type that holds the values of both.
    pub fn common(self, other: Self) -> Self {
        match (self.min(other), self.max(other)) {
            (Self::Null, wider)
            | (Self::Integer, wider @ (Self::LongInteger | Self::FloatOrId | Self::Float))
            | (Self::Integer | Self::LongInteger, wider @ Self::Unsigned)
            | (Self::FloatOrId, wider @ Self::Float)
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
            Self::Unsigned => DataType::UInt64,
            Self::Float => DataType::Float64,
            Self::Date => DataType::Date32,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Integers => DataType::new_list(DataType::Int64, true),
            Self::Floats => DataType::new_list(DataType::Float64, true),
            Self::Null | Self::FloatOrId | Self::Text => DataType::Utf8,
        }
    }

    pub fn with_type(data_type: &DataType) -> Self {
        Self::ALL
            .into_iter()
            .find(|column_type| column_type.data_type() == *data_type)
            .unwrap_or(Self::Text)
    }
}

/// Builds a column of one type, and refuses a value that the type would change.
pub struct ColumnBuilder {
    column_type: ColumnType,
    values: Values,
}

enum Values {
    Floats(Float64Builder),
    Lists(VectorLists),
    /// Arrow converts them in the end.
    Texts(StringBuilder),
}

impl ColumnBuilder {
    pub fn new(column_type: ColumnType) -> Self {
        let values = match column_type {
            ColumnType::Float => Values::Floats(Float64Builder::with_capacity(0)),
            ColumnType::Integers | ColumnType::Floats => Values::Lists(VectorLists::default()),
            _ => Values::Texts(StringBuilder::with_capacity(0, 0)),
        };
        Self {
            column_type,
            values,
        }
    }

    /// A fault is worded to follow the column's name.
    pub fn push(&mut self, value: Value) -> Result<(), String> {
        let column_type = self.column_type;
        let text = value.text().unwrap_or_default();
        // The usual float is parsed only once.
        if let (Values::Floats(floats), [b'-', _, b'.', ..] | [b'0'..=b'9', b'.', ..]) =
            (&mut self.values, text.as_bytes())
            && let Ok(number) = text.parse()
        {
            floats.append_value(number);
            return Ok(());
        }
        let is_negative_hash = column_type == ColumnType::Unsigned && value.is_negative();
        if column_type != ColumnType::Text
            && (column_type.common(ColumnType::of(value)) != column_type || is_negative_hash)
        {
            if column_type.data_type().is_numeric() && is_missing(text.trim()) {
                self.push_null();
                return Ok(());
            }
            let text = shortened(text);
            let expected = column_type.data_type();
            return Err(format!(
                "is '{text}', but earlier rows are {expected}. Declare the columns with CREATE EXTERNAL TABLE, or correct that row"
            ));
        }
        let no_vector = |fault| format!("is no vector: {fault}");
        match (&mut self.values, value) {
            (Values::Floats(floats), _) => floats.append_option(text.trim().parse().ok()),
            (Values::Lists(lists), Value::Numbers(_)) => {
                lists.push_numbers(text).map_err(no_vector)?
            }
            (Values::Lists(lists), _) => lists.push(text).map_err(no_vector)?,
            (Values::Texts(texts), Value::Json(_)) if text.starts_with('"') => {
                texts.append_value(unquoted(text))
            }
            (Values::Texts(texts), _) => texts.append_value(if column_type == ColumnType::Text {
                text
            } else {
                text.trim()
            }),
        }
        Ok(())
    }

    pub fn push_null(&mut self) {
        match &mut self.values {
            Values::Floats(floats) => floats.append_null(),
            Values::Lists(lists) => lists.push_null(),
            Values::Texts(texts) => texts.append_null(),
        }
    }

    pub fn finish(self) -> Result<ArrayRef, ReadError> {
        let values: ArrayRef = match self.values {
            Values::Floats(mut floats) => Arc::new(floats.finish()),
            Values::Lists(lists) => Arc::new(lists.finish()),
            Values::Texts(mut texts) => Arc::new(texts.finish()),
        };
        Ok(cast_exactly(&values, &self.column_type.data_type())?)
    }
}
