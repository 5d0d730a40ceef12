//! The command line.

use std::ffi::OsString;
use std::net::IpAddr;
use std::num::NonZero;
use std::path::PathBuf;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::MaxRows;

use crate::sql::limit::parse_memory_limit;

/// Finds every pair of similar vectors in data larger than memory, from SQL.
///
/// With no SQL given, it reads standard input, or shows a prompt on a terminal.
#[derive(Parser)]
#[command(
    name = "vecjoin",
    version,
    after_help = "Example:\n  vecjoin -m 1g -c \"SELECT * FROM vector_self_join('docs.parquet', 0.05, 0.9, 'cosine')\""
)]
pub struct Flags {
    /// Run this SQL and exit. It can be given several times, and mixed with -f
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    command: Vec<String>,

    /// Run the SQL in this file and exit; - is standard input
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,

    /// Run no statement, but print the rows, method, pairs, time and temporary space that each vector join would have
    #[arg(long)]
    pub estimate: bool,

    /// Show no progress, row counts or times. Warnings and errors still show
    #[arg(short, long, global = true)]
    pub quiet: bool,

    /// Log each phase and each decision, with its figures, to standard error
    #[arg(short, long, global = true)]
    pub verbose: bool,

    /// The threads to work with [default: one for each core]
    #[arg(long, global = true, value_name = "N")]
    pub threads: Option<NonZero<usize>>,

    /// How to print results
    #[arg(long, value_enum, default_value_t = PrintFormat::Table, ignore_case = true)]
    pub format: PrintFormat,

    /// The most rows to print as a table, or "inf" [default: 40 on a terminal, else all]
    #[arg(long, value_name = "ROWS")]
    pub maxrows: Option<MaxRows>,

    /// The memory for all operators together, such as 64m or 2g [default: a join takes up to a quarter of the machine's]
    #[arg(short, long, global = true, value_name = "SIZE", value_parser = |text: &str| parse_memory_limit(text).map_err(|error| error.message().into_owned()))]
    pub memory_limit: Option<usize>,

    /// The folder for temporary files, best on an SSD [default: the system's]
    #[arg(long, global = true, value_name = "DIR")]
    pub temp_dir: Option<PathBuf>,

    /// Run joins, dedup and builds of stores on the cluster whose scheduler is at this address, such as localhost:50050
    #[arg(long, value_name = "URL")]
    pub cluster: Option<String>,

    #[command(subcommand)]
    pub action: Option<Action>,
}

#[derive(Subcommand)]
pub enum Action {
    /// Write an HTML page that shows a source's duplicates, and helps to choose a threshold
    Report(ReportFlags),
    #[command(flatten)]
    Node(Node),
}

#[derive(Args)]
pub struct ReportFlags {
    /// A file, a glob, a folder or a store
    pub source: String,

    /// The file to write
    #[arg(short, long, value_name = "FILE", default_value = "report.html")]
    pub output: PathBuf,

    /// l2, squared_l2, cosine, negative_inner_product or hamming [default: a store's own, or else l2]
    #[arg(long)]
    pub metric: Option<String>,

    /// The column of vectors, if several could be
    #[arg(long, value_name = "COLUMN")]
    pub vector_column: Option<String>,

    /// Compare only rows that are equal in these columns, such as 'tenant, lang'
    #[arg(long, value_name = "COLUMNS")]
    pub within: Option<String>,

    /// Show the pairs with the rows of this corpus, as for matching or for leaks
    #[arg(long, value_name = "SOURCE")]
    pub against: Option<String>,

    /// A column to show. It can be given several times [default: the first three, text first]
    #[arg(long, value_name = "COLUMN")]
    pub show: Vec<String>,

    /// A column of pictures: their local paths, or their bytes
    #[arg(long, value_name = "COLUMN")]
    pub images: Option<String>,
}

/// A process of a cluster.
#[derive(Subcommand)]
pub enum Node {
    /// Run a cluster's scheduler
    Scheduler {
        /// The address to listen on. There is no authentication, so keep it to a trusted network
        #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
        bind: IpAddr,

        /// The name by which other machines reach this one [default: the address of --bind]
        #[arg(long, value_name = "NAME")]
        host: Option<String>,

        /// The port to listen on; 0 takes any that is free
        #[arg(long, default_value_t = 50050)]
        port: u16,

        /// Give an executor's tasks to others once it has been silent for this long
        #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u64).range(3..86_400))]
        executor_timeout: u64,
    },
    /// Run one of a cluster's executors
    Executor {
        /// The address of the scheduler
        #[arg(long, value_name = "URL", default_value = "127.0.0.1:50050")]
        scheduler: String,

        /// The address to listen on. There is no authentication, so keep it to a trusted network
        #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
        bind: IpAddr,

        /// The name by which other machines reach this one [default: the address of --bind]
        #[arg(long, value_name = "NAME")]
        host: Option<String>,

        /// Listen on this port and the next [default: any two that are free]
        #[arg(long, value_parser = clap::value_parser!(u16).range(1..65_535))]
        port: Option<u16>,
    },
}

pub enum Script {
    Command(String),
    File(PathBuf),
    StandardInput,
}

/// SQL or a file's name without its flag is taken for a subcommand, so that error says which flag is missing.
fn with_tip(mut error: clap::Error) -> clap::Error {
    if error.kind() == ErrorKind::InvalidSubcommand {
        let tip = "put -c before SQL, and -f before a file of SQL".into();
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip]));
    }
    error
}

impl Flags {
    /// The flags, and the scripts in the order in which they were given. Exits on a wrong flag.
    pub fn read(arguments: Vec<OsString>) -> (Self, Vec<Script>) {
        let matches = <Self as CommandFactory>::command().try_get_matches_from(arguments);
        let matches = matches.unwrap_or_else(|error| with_tip(error).exit());
        let flags = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        let places = |name| matches.indices_of(name).into_iter().flatten();
        let file = |path: &PathBuf| {
            if path.as_os_str() == "-" {
                Script::StandardInput
            } else {
                Script::File(path.clone())
            }
        };
        let commands = places("command").zip(flags.command.iter().cloned().map(Script::Command));
        let mut scripts: Vec<(usize, Script)> = commands
            .chain(places("file").zip(flags.file.iter().map(file)))
            .collect();
        scripts.sort_by_key(|(place, _)| *place);
        if flags.action.is_some()
            && (!scripts.is_empty() || flags.cluster.is_some() || flags.estimate)
        {
            let message =
                "a report, a scheduler or an executor takes no SQL and no --cluster or --estimate";
            <Self as CommandFactory>::command()
                .error(ErrorKind::ArgumentConflict, message)
                .exit();
        }
        (
            flags,
            scripts.into_iter().map(|(_, script)| script).collect(),
        )
    }
}
