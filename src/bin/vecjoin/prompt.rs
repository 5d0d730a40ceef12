//! The interactive prompt.

use std::path::Path;

use datafusion::common::exec_datafusion_err;
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::helper::CliHelper;
use rustyline::Editor;
use rustyline::error::ReadlineError;

use crate::script;
use crate::shell::{Shell, Stop};

pub async fn run(shell: &mut Shell) -> Result<(), Stop> {
    let broken = |error: ReadlineError| exec_datafusion_err!("cannot use the terminal: {error}");
    let mut editor: Editor<CliHelper, _> = <Editor<_, rustyline::history::DefaultHistory>>::new().map_err(broken)?;
    editor.set_helper(Some(CliHelper::new(
        &shell.session.state().config_options().sql_parser.dialect,
        shell.print.color,
    )));
    // A history that cannot be read or written is no reason to stop.
    let history = dirs::home_dir().map(|home| home.join(".vecjoin_history"));
    history.iter().for_each(|path| drop(editor.load_history(path)));
    if !shell.print.quiet {
        eprintln!(
            "vecjoin {}. End statements with a semicolon. \\? lists commands, \\q quits.",
            env!("CARGO_PKG_VERSION")
        );
    }
    loop {
        let line = match tokio::task::block_in_place(|| editor.readline("> ")) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(broken(error).into()),
        };
        drop(editor.add_history_entry(line.trim_end()));
        history.iter().for_each(|path| drop(editor.append_history(path)));
        let outcome = match line
            .trim()
            .strip_prefix('\\')
            .map(|command| command.split_whitespace().collect::<Vec<_>>().join(" ").parse())
        {
            None => shell.run_script(&line).await,
            Some(Ok(Command::Quit)) => return Ok(()),
            Some(Ok(command)) => run_command(shell, command).await,
            Some(Err(())) => Err(exec_datafusion_err!("{} is not a command. \\? lists them", line.trim()).into()),
        };
        match outcome {
            Err(stop @ (Stop::Failed(_) | Stop::Interrupted(130))) => eprintln!("{stop}"),
            other => other?,
        }
    }
}

async fn run_command(shell: &mut Shell, command: Command) -> Result<(), Stop> {
    match command {
        Command::Include(Some(path)) => shell.run_script(&script::read_file(Path::new(&path))?).await?,
        Command::OutputFormat(None) => eprintln!("The output format is {:?}.", shell.print.format),
        Command::OutputFormat(Some(setting)) => {
            let format: OutputFormat = setting.parse().map_err(|()| exec_datafusion_err!("try \\pset format csv"))?;
            format.execute(&mut shell.print)?;
        }
        other => other.execute(&shell.session, &mut shell.print).await?,
    }
    Ok(())
}
