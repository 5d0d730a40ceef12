//! Vectors written as text: `[0.1, -2e-3]`, NumPy's `[0.1 0.2]`, and PostgreSQL's `{0.1,0.2}`.

use arrow::array::{Array, AsArray, Float64Builder, ListArray, ListBuilder};
use arrow::compute::cast;
use arrow::datatypes::DataType;

/// How programs write a value that is not there.
const MISSING: [&str; 7] = ["", "null", "none", "nan", "na", "<na>", "\\n"];

pub fn is_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => values.is_string(),
        other => other.is_string(),
    }
}

fn is_missing(text: &str) -> bool {
    MISSING.iter().any(|word| text.eq_ignore_ascii_case(word))
}

/// The text from the opening bracket on. Python prints `array([1, 2], dtype=float32)` and the like.
fn without_constructor(text: &str) -> &str {
    let inner = ["array(", "tensor("].iter().find_map(|name| text.strip_prefix(name)?.strip_suffix(')'));
    inner.and_then(|inner| Some(&inner[..=inner.rfind(']')?])).unwrap_or(text)
}

/// Whether the text is meant as a vector, sound or not. `None` if it could be a missing one.
pub fn looks_like_vector(text: &str) -> Option<bool> {
    let text = text.trim();
    if is_missing(text) || ["[]", "{}"].contains(&text) {
        return None;
    }
    let Some(rest) = without_constructor(text).strip_prefix(['[', '{', '(']) else { return Some(false) };
    let mut words =
        rest.split(|letter: char| letter.is_whitespace() || ",;[]{}".contains(letter)).filter(|word| !word.is_empty());
    // "[1] A footnote" starts like a vector too.
    let closed = text.ends_with([']', '}', ')']) || text.ends_with("...");
    Some(closed && words.next().is_some_and(|word| value(word).is_ok()))
}

fn value(word: &str) -> Result<Option<f64>, String> {
    let as_numpy = || word.strip_prefix("np.")?.split_once('(')?.1.strip_suffix(')')?.parse().ok();
    match word.parse().ok().or_else(as_numpy) {
        Some(number) => Ok(Some(number)),
        None if word.is_empty() => Err("a number is missing between its commas".to_owned()),
        None if is_missing(word) => Ok(None),
        None if word.contains(['[', '{']) => Err("it is a nested list. Flatten it first".to_owned()),
        None if word.contains(char::is_whitespace) => Err(format!(
            "'{}' is not a number. Separate all values by commas or all by spaces, and write decimals with a point",
            shortened(word)
        )),
        None => Err(format!("'{}' is not a number", shortened(word))),
    }
}

/// The start of a text, for a message.
pub fn shortened(text: &str) -> String {
    text.char_indices().nth(40).map_or_else(|| text.to_owned(), |(end, _)| format!("{}…", &text[..end]))
}

/// Appends the values of a vector, and returns whether there is one.
fn parse(text: &str, values: &mut Float64Builder) -> Result<bool, String> {
    let text = without_constructor(text.trim());
    if is_missing(text) {
        return Ok(false);
    }
    let inner = [('[', ']'), ('{', '}'), ('(', ')')]
        .iter()
        .find_map(|&(open, close)| text.strip_prefix(open)?.strip_suffix(close));
    let mut append = |word: &str| value(word.trim()).map(|value| values.append_option(value));
    let parsed = match inner {
        Some(inner) if inner.contains(',') => inner.split(',').try_for_each(&mut append),
        Some(inner) => inner.split_whitespace().try_for_each(&mut append),
        None => Err(format!("'{}' is not a list of numbers in brackets, such as [0.1, 0.2]", shortened(text))),
    };
    parsed.map(|()| true).map_err(|fault| {
        if !text.contains("...") || looks_like_vector(text) != Some(true) {
            return fault;
        }
        "it was cut short with '...' when it was printed, as NumPy does with long arrays, so values are lost. \
         Save the vectors again, with .tolist() or as Parquet"
            .to_owned()
    })
}

/// A column of text as lists of Float64. A fault comes with the number of its row.
pub fn parse_vectors(column: &dyn Array) -> Result<ListArray, (usize, String)> {
    let texts = cast(column, &DataType::Utf8View).map_err(|error| (0, error.to_string()))?;
    let mut lists = ListBuilder::new(Float64Builder::new());
    for (row, text) in texts.as_string_view().iter().enumerate() {
        let present = parse(text.unwrap_or_default(), lists.values()).map_err(|fault| (row, fault))?;
        lists.append(present);
    }
    Ok(lists.finish())
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::engine::job::{fuzz_rounds, mutate};

    fn parsed(text: &str) -> Result<Option<Vec<Option<f64>>>, String> {
        let mut values = Float64Builder::new();
        Ok(parse(text, &mut values)?.then(|| values.finish().iter().collect()))
    }

    #[test]
    fn every_spelling_gives_the_same_values() {
        for text in [
            "[0.1, -2e-3]",
            " [ 1.0e-01\n -2.0e-03 ] ",
            "{0.1,-0.002}",
            "(+.1, -2E-3)",
            "[np.float32(0.1), np.float32(-0.002)]",
            "array([ 0.1  , -0.002], dtype=float32)",
            "tensor([0.1, -0.002])",
        ] {
            assert_eq!(parsed(text), Ok(Some(vec![Some(0.1), Some(-0.002)])), "{text}");
            assert_eq!(looks_like_vector(text), Some(true), "{text}");
        }
        assert_eq!(parsed("{1,NULL}"), Ok(Some(vec![Some(1.0), None])));
        assert_eq!((parsed("\\N"), parsed("[]")), (Ok(None), Ok(Some(vec![]))));
        for text in ["[1] A footnote", "{\"a\": 1}", "(see above)", "12"] {
            assert_eq!(looks_like_vector(text), Some(false), "{text}");
        }
    }

    #[test]
    fn faults_are_named() {
        for (text, fault) in [
            ("[0.1 0.2 ... 0.3]", "cut short"),
            ("[0.1, 0.2, ...", "cut short"),
            ("[[1, 2], [3, 4]]", "nested"),
            ("[0,1 0,2]", "decimals with a point"),
            ("[1,,2]", "missing"),
            ("[1, x]", "'x' is not a number"),
            ("[1, 2", "in brackets"),
        ] {
            assert!(parsed(text).unwrap_err().contains(fault), "{text}");
        }
    }

    #[test]
    fn fuzzed_text_is_refused_or_read_as_json_would() {
        let mut random = StdRng::seed_from_u64(1);
        let tokens: &[&[u8]] = &[b",", b" ", b"[", b"]", b"e", b"-", b"...", b"null", b"np.(", "é…".as_bytes()];
        let mut compared = 0;
        for _ in 0..fuzz_rounds() {
            let seed = ["[0.5, -25e-2, 3, null]", "array([1. 2.], dtype=f)", "{1,2}"].choose(&mut random).unwrap();
            let bytes = mutate(&mut random, seed.as_bytes(), tokens);
            let text = String::from_utf8_lossy(&bytes);
            let (found, _) = (parsed(&text), looks_like_vector(&text));
            if let Ok(expected) = serde_json::from_str::<Vec<Option<f64>>>(&text) {
                let found = found.unwrap().unwrap();
                let single =
                    |values: Vec<Option<f64>>| values.iter().map(|value| value.map(|x| x as f32)).collect::<Vec<_>>();
                assert_eq!(single(found), single(expected), "{text}");
                compared += 1;
            }
        }
        assert!(compared > 100);
    }
}
