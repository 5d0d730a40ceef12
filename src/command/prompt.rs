//! The interactive prompt.

use std::path::Path;

use datafusion::common::exec_datafusion_err;
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::helper::CliHelper;
use rustyline::Editor;
use rustyline::error::ReadlineError;

use super::editor::{SqlHelper, command_of};
use super::script;
use super::shell::{Shell, Stop};

const COMMANDS: &str = r"\d [NAME]          list the tables, or the columns of a table or a 'path'
\h                 list the vector functions and statements
\i FILE            run the SQL in a file
\pset format NAME  print results as table, csv, tsv, json or nd-json
\quiet [on|off]    hide or show progress, row counts and times
\q                 quit";

const FUNCTIONS: &str = "SELECT * FROM
  vector_self_join(source, threshold [, recall, metric, vector_column, both_orders => true])
  vector_join(left, right, threshold [, recall, metric, left_vector_column, right_vector_column])
  vector_knn_self_join(source, k [, recall, metric, vector_column, threshold => 0.3])
  vector_knn_join(left, right, k [, recall, metric, left_vector_column, right_vector_column])
  vector_match(left, right, threshold [, recall, metric, left_vector_column, right_vector_column])
  vector_dedup(source, threshold [, recall, metric, vector_column, prefer => 'quality DESC', against => 'corpus'])
  vector_groups(source, threshold [, recall, metric, vector_column])
  vector_neighbor_count(source, threshold [, recall, metric, vector_column])
  vector_dbscan(source, threshold, min_rows [, recall, metric, vector_column])
  vector_novelty(source [, recall, metric, vector_column, prefer => 'quality DESC', id_column => 'id'])
  vector_threshold(source, neighbors [, metric, vector_column])
  vector_store_info(store)
  read_vectors(path [, metadata => path, array => name])
SELECT ... FROM queries q JOIN docs d APPROX NEAREST 5 BY DISTANCE cosine_distance(q.e, d.e)
COPY (SELECT ...) TO 'docs.vectors' STORED AS VECTORS OPTIONS ('vectors.metric' 'cosine')

A source is a table or a path, in single quotes. The metrics are 'l2', 'squared_l2', 'cosine',
'negative_inner_product' and 'hamming'. With within => 'tenant, lang', rows match only if they are
equal in those columns, and with across => 'label' only if they differ.
SHOW FUNCTIONS LIKE 'array%' describes DataFusion's own functions.";

pub async fn run(shell: &mut Shell) -> Result<(), Stop> {
    let broken = |error: ReadlineError| exec_datafusion_err!("cannot use the terminal: {error}");
    let mut editor: Editor<SqlHelper, _> =
        <Editor<_, rustyline::history::DefaultHistory>>::new().map_err(broken)?;
    editor.set_helper(Some(SqlHelper(CliHelper::new(
        &shell.session.state().config_options().sql_parser.dialect,
        shell.print.color,
    ))));
    // A history that cannot be read or written is no reason to stop.
    let history = dirs::home_dir().map(|home| home.join(".vecjoin_history"));
    history
        .iter()
        .for_each(|path| drop(editor.load_history(path)));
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
        history
            .iter()
            .for_each(|path| drop(editor.append_history(path)));
        let parse = |command: &str| Vec::from_iter(command.split_whitespace()).join(" ").parse();
        let outcome = match command_of(&line).map(parse) {
            None => shell.run_script(&line).await,
            Some(Ok(Command::Quit)) => return Ok(()),
            Some(Ok(command)) => run_backslash_command(shell, command).await,
            Some(Err(())) => {
                Err(exec_datafusion_err!("{} is not a command. \\? lists them", line.trim()).into())
            }
        };
        match outcome {
            Err(stop @ (Stop::Failed(_) | Stop::Interrupted(130))) => eprintln!("{stop}"),
            other => other?,
        }
    }
}

async fn run_backslash_command(shell: &mut Shell, command: Command) -> Result<(), Stop> {
    match command {
        Command::Help => eprintln!("{COMMANDS}"),
        Command::ListFunctions | Command::SearchFunctions(_) => eprintln!("{FUNCTIONS}"),
        Command::DescribeTableStmt(name) => shell.run_script(&format!("DESCRIBE {name}")).await?,
        Command::Include(Some(path)) => {
            shell
                .run_script(&script::read_file(Path::new(&path))?)
                .await?
        }
        Command::OutputFormat(None) => eprintln!("The output format is {:?}.", shell.print.format),
        Command::OutputFormat(Some(setting)) => {
            let format: OutputFormat = setting
                .parse()
                .map_err(|()| exec_datafusion_err!("try \\pset format csv"))?;
            format.execute(&mut shell.print)?;
        }
        other => other.execute(&shell.session, &mut shell.print).await?,
    }
    Ok(())
}
