//! CSV files. The delimiter, the quoting and the header are worked out from the first rows.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use super::fields::Dialect;
use super::head::{find_delimiter, first_rows, has_stray_quote, notes_len};
use super::header::is_data;
use super::input::{Ahead, CODE_PAGE_DOUBT, Input, decoded, lines_in};
use super::syntax::{Rows, Syntax};
use super::types::Value;
use crate::engine::columns::MAX_DIMENSIONS;
use crate::formats::format::ReadError;

/// Room for a column for each dimension, and for others.
const MOST_COLUMNS: usize = MAX_DIMENSIONS + 1024;

#[derive(Clone)]
pub struct Csv {
    dialect: Dialect,
    names: Arc<[String]>,
    doubts: Arc<[String]>,
}

impl Syntax for Csv {
    const MAY_BE_WESTERN: bool = true;

    fn open(input: &mut Input) -> Result<Self, ReadError> {
        let mut doubts = Vec::new();
        // Excel's first line `sep=;` names the delimiter.
        let delimiter = match *input.ahead(0).text {
            [
                b's',
                b'e',
                b'p',
                b'=',
                delimiter @ ..0x80,
                b'\r' | b'\n',
                ..,
            ] => (input.take(6), delimiter).1,
            _ => {
                input.find(0, |ahead| {
                    Ok(ahead
                        .text
                        .contains(&b'\r')
                        .then_some(0)
                        .or(ahead.line_len()))
                })?;
                let (notes, _) = input.take(notes_len(input.ahead(0)));
                if !notes.trim_ascii().is_empty() {
                    doubts.push(format!(
                        "has no table before line {}. The lines above were passed over",
                        1 + lines_in(&notes)
                    ));
                }
                find_delimiter(input.ahead(0))?
            }
        };
        let mut dialect = Dialect {
            delimiter,
            quotes: true,
            width: 0,
        };
        let first_len = loop {
            let len = input.find(0, |ahead| dialect.row_len(ahead))?;
            let row = decoded(&input.ahead(0).text[..len], true)
                .map_err(|fault| input.fault(0, fault))?;
            if len == 0 {
                return Ok(Self {
                    dialect,
                    names: Arc::default(),
                    doubts: doubts.into(),
                });
            } else if !dialect.is_blank(&row) {
                dialect.width = dialect.fields(&row).count();
                doubts.extend(matches!(row, Cow::Owned(_)).then(|| CODE_PAGE_DOUBT.to_owned()));
                break len;
            }
            input.take(len);
        };
        if dialect.width > MOST_COLUMNS {
            let width = dialect.width;
            let fault = format!(
                "the row has {width} fields, but a row can have at most {MOST_COLUMNS}, and a vector {MAX_DIMENSIONS}"
            );
            return Err(input.fault(0, fault));
        }
        dialect.quotes = delimiter != b'\t' || !has_stray_quote(dialect, input.ahead(0));

        let rows = first_rows(dialect, input.ahead(0));
        let rows: Vec<Vec<_>> = rows
            .iter()
            .map(|row| dialect.fields(row).take(dialect.width).collect())
            .collect();
        let Some((first, later)) = rows.split_first() else {
            return Err("its first row cannot be read".into());
        };
        let has_header = !is_data(first, later);
        let name = |(field, number): (&Cow<str>, usize)| match field.trim() {
            name if has_header && !name.is_empty() => name.to_owned(),
            _ => format!("column_{number}"),
        };
        let names: Arc<[String]> = first.iter().zip(1..).map(name).collect();
        let mut seen = HashSet::new();
        if let Some(twice) = names.iter().find(|name| !seen.insert(*name)) {
            return Err(input.fault(0, format!("two columns are called \"{twice}\". Rename one")));
        }
        input.take(if has_header { first_len } else { 0 });
        Ok(Self {
            dialect,
            names,
            doubts: doubts.into(),
        })
    }

    fn doubts(&self) -> &[String] {
        &self.doubts
    }

    fn names(&self) -> &[String] {
        &self.names
    }

    fn row_len(&mut self, ahead: Ahead) -> Result<Option<usize>, String> {
        self.dialect.row_len(ahead)
    }

    fn parse(&self, row: &str, rows: &mut impl Rows) -> Result<bool, String> {
        if self.dialect.is_blank(row) {
            return Ok(false);
        }
        let mut fields = self.dialect.fields(row);
        let mut pass_on = |(position, name): (usize, &String)| {
            let field = fields.next().ok_or_else(String::new)?;
            rows.value(
                position,
                name,
                if field.is_empty() {
                    Value::Null
                } else {
                    Value::Bare(&field)
                },
            )
        };
        match self.names.iter().enumerate().try_for_each(&mut pass_on) {
            Ok(()) if fields.next().is_none() => Ok(true),
            // Fields that are out of place explain any other fault.
            outcome => match (self.dialect.fields(row).count(), self.names.len()) {
                (found, expected) if found == expected => outcome.map(|()| true),
                (found, expected) => Err(format!(
                    "the row has {found} fields, but the file's first row has {expected}. \
                     Put quotes around values that hold the delimiter, and remove any note within or below the table"
                )),
            },
        }
    }
}
