//! The line editor's helper: DataFusion's colours and file names, and our own test of a finished statement.

use std::borrow::Cow;

use datafusion_cli::helper::CliHelper;
use rustyline::completion::{Completer, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper, Result};

use super::script;

pub struct SqlHelper(pub CliHelper);

impl Helper for SqlHelper {}

impl Hinter for SqlHelper {
    type Hint = String;
}

impl Highlighter for SqlHelper {
    fn highlight<'a>(&self, line: &'a str, position: usize) -> Cow<'a, str> {
        self.0.highlight(line, position)
    }

    fn highlight_char(&self, line: &str, position: usize, kind: CmdKind) -> bool {
        self.0.highlight_char(line, position, kind)
    }
}

impl Completer for SqlHelper {
    type Candidate = Pair;

    fn complete(
        &self,
        line: &str,
        position: usize,
        context: &Context,
    ) -> Result<(usize, Vec<Pair>)> {
        self.0.complete(line, position, context)
    }
}

/// The command that a `line` is, without its backslash. The words by which other shells are left or asked for help count too.
pub fn command_of(line: &str) -> Option<&str> {
    let line = line.trim();
    match line.trim_end_matches(';').to_lowercase().as_str() {
        "help" => Some("?"),
        "exit" | "quit" => Some("q"),
        _ => line.strip_prefix('\\'),
    }
}

impl Validator for SqlHelper {
    fn validate(&self, context: &mut ValidationContext) -> Result<ValidationResult> {
        let input = context.input();
        let is_finished = command_of(input).is_some() || script::is_finished(input);
        Ok(if is_finished {
            ValidationResult::Valid(None)
        } else {
            ValidationResult::Incomplete
        })
    }
}
