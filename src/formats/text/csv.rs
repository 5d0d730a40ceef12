//! CSV files. The delimiter, the quoting and the header are worked out from the first rows.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;

use super::fields::{Dialect, Ending};
use super::input::{Ahead, Input, as_utf8};
use super::syntax::{Rows, Syntax};
use super::types::Value;
use crate::engine::columns::{MAX_DIMENSIONS, is_missing, looks_like_bare_vector, looks_like_vector};
use crate::formats::format::ReadError;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The rows that show the delimiter.
const JUDGED_ROWS: usize = 20;
/// Room for a column for each dimension, and for others.
const MOST_COLUMNS: usize = MAX_DIMENSIONS + 1024;

#[derive(Clone)]
pub struct Csv {
    dialect: Dialect,
    names: Arc<[String]>,
}

/// The rows that lie whole in `ahead` and are not blank. They end at the first fault.
fn first_rows(dialect: Dialect, mut ahead: Ahead<'_>) -> impl Iterator<Item = Cow<'_, str>> {
    let rows = std::iter::from_fn(move || {
        let len = dialect.row_len(ahead).ok()?.filter(|&len| len > 0)?;
        ahead.text.split_off(..len).map(String::from_utf8_lossy)
    });
    rows.filter(move |row| !dialect.is_blank(row))
}

/// "1 2" could be a name.
fn holds_vector(field: &str) -> bool {
    looks_like_vector(field) == Some(true)
        || (looks_like_bare_vector(field) && (field.contains('.') || field.split([' ', '|']).nth(2).is_some()))
}

/// The delimiter that splits the first rows alike. One that leaves a vector whole goes before one that makes more fields.
fn find_delimiter(ahead: Ahead) -> Result<u8, ReadError> {
    let judge = |delimiter: u8| {
        let dialect = Dialect { delimiter, quotes: true, width: 0 };
        let rows: Vec<_> = first_rows(dialect, ahead).take(JUDGED_ROWS).collect();
        let widths: Vec<usize> = rows.iter().map(|row| dialect.fields(row).count()).collect();
        // A file that was cut short has its fault in the last row.
        let whole = &widths[..widths.len().saturating_sub(1).max(widths.len().min(2))];
        let width = widths.first().copied().unwrap_or(0);
        let is_alike = whole.iter().all(|&other| other == width);
        let is_vector =
            |field: Cow<str>| if width > 1 { holds_vector(&field) } else { looks_like_vector(&field) == Some(true) };
        let has_vector = rows.first().is_some_and(|row| dialect.fields(row).any(is_vector));
        (is_alike && has_vector, is_alike && width > 1, width)
    };
    let mut judged = DELIMITERS.map(|delimiter| (judge(delimiter), delimiter));
    judged.sort_by_key(|&(verdict, _)| std::cmp::Reverse(verdict));
    match judged {
        [(best @ (_, true, _), first), (next, second), ..] if best == next => Err(format!(
            "both {:?} and {:?} could be its delimiter. Name one with CREATE EXTERNAL TABLE ... OPTIONS ('format.delimiter' ...)",
            char::from(first),
            char::from(second)
        )
        .into()),
        [(_, delimiter), ..] => Ok(delimiter),
    }
}

/// Whether some row in sight of a tab-separated file shows that its quote marks are text.
fn has_stray_quote(dialect: Dialect, mut ahead: Ahead) -> bool {
    loop {
        match dialect.ending(ahead) {
            Ending::After(len) if len > 0 => ahead.text = &ahead.text[len..],
            ending => return ending == Ending::StrayQuote,
        }
    }
}

/// Whether the first row is one of values. `later` are the fields of the rows after it.
fn is_data(first: &[Cow<str>], later: &[Vec<Cow<str>>]) -> bool {
    let number = |field: &Cow<str>| field.trim().parse::<f64>().ok();
    let lacks_vector = |(at, field): (usize, &Cow<str>)| {
        // pandas leaves the name of its index empty.
        is_missing(field.trim())
            && (!field.trim().is_empty() || first.iter().any(|other| number(other).is_some()))
            && later.iter().any(|row| row.get(at).is_some_and(|field| holds_vector(field)))
    };
    // Numbers that are names, such as years or 0 to 383, are whole and in order. Ids may stand before the values.
    let numbers: Vec<f64> = first.iter().rev().map_while(number).collect();
    let is_ordered = numbers.is_sorted_by(|a, b| a < b) || numbers.is_sorted_by(|a, b| a > b);
    let are_values = match first.len() - numbers.len() {
        0 => !is_ordered || first.iter().any(|field| field.contains('.')),
        1 | 2 => !is_ordered && numbers.len() > 2,
        _ => false,
    };
    are_values || first.iter().any(|field| holds_vector(field)) || first.iter().enumerate().any(lacks_vector)
}

impl Syntax for Csv {
    fn open(input: &mut Input) -> Result<Self, ReadError> {
        // Excel's first line `sep=;` names the delimiter.
        let delimiter = match *input.ahead(0).text {
            [b's', b'e', b'p', b'=', delimiter @ ..0x80, b'\r' | b'\n', ..] => (input.take(6), delimiter).1,
            _ => {
                input.find(0, |ahead| Ok(ahead.text.contains(&b'\r').then_some(0).or(ahead.line_len())))?;
                find_delimiter(input.ahead(0))?
            }
        };
        let mut dialect = Dialect { delimiter, quotes: true, width: 0 };
        let first_len = loop {
            let len = input.find(0, |ahead| dialect.row_len(ahead))?;
            let row = as_utf8(&input.ahead(0).text[..len]).map_err(|fault| input.fault(0, fault))?;
            if len == 0 {
                return Ok(Self { dialect, names: Arc::default() });
            } else if !dialect.is_blank(row) {
                dialect.width = dialect.fields(row).count();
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

        let rows: Vec<_> = first_rows(dialect, input.ahead(0)).take(JUDGED_ROWS).collect();
        let rows: Vec<Vec<_>> = rows.iter().map(|row| dialect.fields(row).take(dialect.width).collect()).collect();
        let Some((first, later)) = rows.split_first() else { return Err("its first row cannot be read".into()) };
        let has_header = !is_data(first, later);
        let name = |(field, number): (&Cow<str>, usize)| match field.trim() {
            name if has_header && !name.is_empty() => name.to_owned(),
            _ => format!("column_{number}"),
        };
        let (names, mut seen): (Arc<[String]>, _) = (first.iter().zip(1..).map(name).collect(), HashSet::new());
        if let Some(twice) = names.iter().find(|name| !seen.insert(*name)) {
            return Err(input.fault(0, format!("two columns are called \"{twice}\". Rename one")));
        }
        input.take(if has_header { first_len } else { 0 });
        Ok(Self { dialect, names })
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
            rows.value(position, name, if field.is_empty() { Value::Null } else { Value::Bare(&field) })
        };
        match self.names.iter().enumerate().try_for_each(&mut pass_on) {
            Ok(()) if fields.next().is_none() => Ok(true),
            // Fields that are out of place explain any other fault.
            outcome => match (self.dialect.fields(row).count(), self.names.len()) {
                (found, expected) if found == expected => outcome.map(|()| true),
                (found, expected) => Err(format!(
                    "the row has {found} fields, but the file's first row has {expected}. \
                     Put quotes around values that hold the delimiter, and remove any title or note around the table"
                )),
            },
        }
    }
}
