//! `vecjoin report`.

use std::io::Write;
use std::path::Path;

use datafusion::common::exec_datafusion_err;
use datafusion_vector_join::frontend::{Report, write_whole};

use crate::flags::ReportFlags;
use crate::shell::{Shell, Stop};

pub async fn write(shell: &Shell, flags: &ReportFlags) -> Result<(), Stop> {
    let ReportFlags {
        source,
        output,
        metric,
        vector_column,
        show,
        images,
    } = flags;
    let unwritable = |error: std::io::Error| {
        exec_datafusion_err!("cannot write '{}': {error}", output.display())
    };
    // A wrong path shows before the work.
    tempfile::tempfile_in(
        output
            .parent()
            .filter(|folder| *folder != "")
            .unwrap_or(Path::new(".")),
    )
    .map_err(unwritable)?;
    if output.canonicalize().is_ok_and(|output| {
        Path::new(source)
            .canonicalize()
            .is_ok_and(|source| source == output)
    }) {
        return Err(
            exec_datafusion_err!("'{source}' is the source. Choose another file with -o").into(),
        );
    }
    let source = source.clone();
    let metric = metric.clone();
    let vector_column = vector_column.clone();
    let report = Report {
        source,
        metric,
        vector_column,
        show: show.clone(),
        images: images.clone(),
    };
    let page = shell.until_interrupted(async {
        let _line = shell.progress_line();
        report.html(&shell.session).await
    });
    write_whole(output, page.await?.as_bytes()).map_err(unwritable)?;
    if !shell.print.quiet {
        writeln!(
            std::io::stderr(),
            "Wrote {}. Open it in a browser.",
            output.display()
        )
        .ok();
    }
    Ok(())
}
