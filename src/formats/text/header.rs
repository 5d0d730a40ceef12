//! Tells a row of names from a row of values, by the rows below it.

use std::borrow::Cow;

use super::types::{ColumnType, Value};
use crate::engine::columns::{
    is_missing, looks_like_bare_vector, looks_like_vector, number_in_text,
};

/// The fields of one row.
pub type Fields<'a> = Vec<Cow<'a, str>>;

/// Shorter runs of hexadecimal digits could be words.
const SHORTEST_HASH: usize = 6;
const YEARS: std::ops::RangeInclusive<f64> = 1900.0..=2100.0;

/// "1 2" could be a name.
pub fn holds_vector(field: &str) -> bool {
    looks_like_vector(field) == Some(true)
        || (looks_like_bare_vector(field)
            && (field.contains('.') || field.split([' ', '|']).nth(2).is_some()))
}

pub fn number(field: &str) -> Option<f64> {
    field.trim().parse().ok().or_else(|| number_in_text(field)?)
}

fn is_hash(field: &str) -> bool {
    let digits = field.strip_prefix("0x").unwrap_or(field);
    let is_number = !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_digit());
    digits
        .bytes()
        .all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
        && (digits.len() >= SHORTEST_HASH || is_number)
}

fn is_time_or_flag(field: &str) -> bool {
    matches!(
        ColumnType::of(Value::Bare(field)),
        ColumnType::Boolean | ColumnType::Date | ColumnType::Timestamp
    )
}

/// The ending of a file's name, such as `jpg`.
fn extension(field: &str) -> Option<String> {
    let (_, ending) = field.rsplit_once('.')?;
    let is_short = (1..=5).contains(&ending.len())
        && ending.starts_with(|letter: char| letter.is_ascii_alphabetic());
    is_short.then(|| ending.to_lowercase())
}

/// A text without its digits, if it has any. So `doc_7` and `doc_12` have one pattern.
fn pattern(field: &str) -> Option<String> {
    let letters: String = field
        .chars()
        .filter(|letter| !letter.is_ascii_digit())
        .collect();
    (letters.len() < field.len()).then_some(letters)
}

/// Whether `first` looks like the `later` values of its column. `None` if those could be anything.
fn resembles(first: &str, later: &[&str]) -> Option<bool> {
    let all = |test: &dyn Fn(&str) -> bool| later.iter().all(|field| test(field));
    let is_number = |field: &str| number(field).is_some();
    if later.is_empty() {
        None
    } else if all(&holds_vector) {
        Some(holds_vector(first))
    } else if all(&is_time_or_flag) {
        Some(is_time_or_flag(first))
    } else if all(&|field| is_number(field) || is_hash(field)) {
        Some(is_number(first) || is_hash(first))
    } else if all(&|field| field.contains("://")) {
        Some(first.contains("://"))
    } else if all(&|field| extension(field).is_some()) {
        // A name such as `file.name` has an ending too.
        let is_known = later
            .iter()
            .any(|field| extension(field) == extension(first));
        if extension(first).is_none() {
            Some(false)
        } else {
            is_known.then_some(true)
        }
    } else if pattern(later[0]).is_some() && all(&|field| pattern(field) == pattern(later[0])) {
        (pattern(first) == pattern(later[0])).then_some(true)
    } else {
        None
    }
}

/// How many fields at the end of the row are numbers that are likely to be names, such as years or 0 to 383.
fn numbered_names(row: &[Cow<str>]) -> usize {
    let whole = |field: &Cow<str>| field.trim().parse::<i64>().ok().map(|number| number as f64);
    let backwards: Vec<f64> = row.iter().rev().map_while(whole).collect();
    let is_ordered = backwards.is_sorted_by(|a, b| a < b) || backwards.is_sorted_by(|a, b| a > b);
    let are_names = match backwards[..] {
        [only] => only == 0.0 || YEARS.contains(&only),
        [last, first] => last == first + 1.0 || (YEARS.contains(&first) && YEARS.contains(&last)),
        _ => is_ordered,
    };
    if are_names { backwards.len() } else { 0 }
}

/// For each column that shows anything: whether its field in the `first` row looks like those below.
fn likenesses(first: &[Cow<str>], later: &[Fields]) -> Vec<bool> {
    let of_column = |at: usize| {
        let values = later
            .iter()
            .filter_map(|row| row.get(at))
            .map(|field| field.trim());
        let values: Vec<&str> = values.filter(|field| !is_missing(field)).collect();
        // pandas leaves the name of its index empty. Elsewhere an empty field is a missing value.
        let field = first[at].trim();
        resembles(field, &values).filter(|_| !is_missing(field) || (at == 0 && field.is_empty()))
    };
    (0..first.len() - numbered_names(first))
        .filter_map(of_column)
        .collect()
}

/// Whether the row is certainly a header: it has names above numbers or the like, and no field like those below it.
pub fn is_evident_header(first: &[Cow<str>], later: &[Fields]) -> bool {
    let likenesses = likenesses(first, later);
    let has_names = !likenesses.is_empty() || (numbered_names(first) > 2 && !later.is_empty());
    has_names && !likenesses.contains(&true) && !is_data(first, later)
}

/// Whether the first row is one of values.
pub fn is_data(first: &[Cow<str>], later: &[Fields]) -> bool {
    let lacks_vector = |(at, field): (usize, &Cow<str>)| {
        // pandas leaves the name of its index empty.
        is_missing(field.trim())
            && (!field.trim().is_empty() || first.iter().any(|other| number(other).is_some()))
            && later
                .iter()
                .any(|row| row.get(at).is_some_and(|field| holds_vector(field)))
    };
    // Numbers that are names are whole and in order. Ids may stand before the values.
    let numbers: Vec<f64> = first
        .iter()
        .rev()
        .map_while(|field| number(field))
        .collect();
    let is_ordered = numbers.is_sorted_by(|a, b| a < b) || numbers.is_sorted_by(|a, b| a > b);
    let are_values = match first.len() - numbers.len() {
        0 => !is_ordered || first.iter().any(|field| field.contains(['.', ','])),
        1 | 2 => !is_ordered && numbers.len() > 2,
        _ => false,
    };
    let likenesses = likenesses(first, later);
    let is_like_the_others = !likenesses.is_empty() && !likenesses.contains(&false);
    are_values
        || is_like_the_others
        || first.iter().any(|field| holds_vector(field))
        || first.iter().enumerate().any(lacks_vector)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn starts_with_data(text: &str) -> bool {
        let rows: Vec<Fields> = text
            .split('\n')
            .map(|row| row.split(';').map(Cow::from).collect())
            .collect();
        is_data(&rows[0], &rows[1..])
    }

    #[test]
    fn a_first_row_like_the_others_is_data() {
        for text in [
            "a.jpg;ffd8a1c3e0b49f27\nb.png;0c1d2e3f4a5b6c7d\nc.jpg;12",
            "cat;9223372036854775809\ndog;17",
            "a.jpg;640;480\nb.jpg;800;600",
            "doc_1;one\ndoc_2;two\ndoc_10;ten",
            "one;2024-01-31\ntwo;2024-02-01",
            "https://a.example/x;one\nhttps://b.example/y;two",
            "0,25;0,5\n1,5;-2",
            "apple;3;5\npear;4;1",
        ] {
            assert!(starts_with_data(text), "{text}");
        }
    }

    #[test]
    fn names_are_a_header() {
        for text in [
            "path;hash\na.jpg;ffd8a1c3e0b49f27",
            "file.name;md5\na.jpg;0c1d2e3f4a5b6c7d",
            ";0;1\n0;0.5;0.25\n1;0.1;0.2",
            "name;0\na;0.5",
            "city;1990;2000\nOslo;1500;1700",
            "0;1;2\n0.5;0.25;1",
            "title;text\none;two",
            "id;x1\n1;y2",
        ] {
            assert!(!starts_with_data(text), "{text}");
        }
    }
}
