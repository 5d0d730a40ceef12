//! The operator among DataFusion's own: memory, temporary files, cancellation and plans.

use std::time::Duration;

use datafusion::prelude::SessionContext;
use datafusion_vector_join::{VectorJoinExt, parse_memory_limit};
use futures::StreamExt;
use tempfile::TempDir;

use crate::support::*;

/// 30,000 rows of 7.7 MB in all, as `t`.
fn crowded(limit: usize) -> (SessionContext, TempDir) {
    let temp = tempfile::tempdir().unwrap();
    let session = bounded_session(limit, temp.path());
    let pad = |row: Vec<f32>| [row, vec![0.5; 61]].concat();
    register(
        &session,
        "t",
        table(vectors(
            &random_rows(13, 30_000, 3)
                .into_iter()
                .map(pad)
                .collect::<Rows>(),
        )),
    );
    (session, temp)
}

async fn assert_all_given_back(session: &SessionContext, temp: &TempDir) {
    for _ in 0..3000 {
        if session.runtime_env().memory_pool.reserved() == 0 && files(temp.path()).is_empty() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("the join still holds memory or files");
}

#[tokio::test]
async fn data_that_fits_touches_no_disk() {
    let (session, _temp) = crowded(64 << 20);
    let metric = metrics(&session, "SELECT * FROM vector_self_join('t', 0.02)").await;
    assert_eq!((metric("bytes_written"), metric("bytes_read")), (0, 0));
}

#[tokio::test]
async fn a_limit_or_a_dropped_stream_stops_the_work_and_removes_its_files() {
    let (session, temp) = crowded(8 << 20);
    assert_eq!(
        lines(&run(&session, "SELECT * FROM vector_self_join('t', 10) LIMIT 3").await).len(),
        3
    );
    assert_all_given_back(&session, &temp).await;

    let mut stream = session
        .sql("SELECT * FROM vector_self_join('t', 10)")
        .await
        .unwrap()
        .execute_stream()
        .await
        .unwrap();
    stream.next().await.unwrap().unwrap();
    assert!(session.runtime_env().memory_pool.reserved() > 0 && !files(temp.path()).is_empty());
    drop(stream);
    assert_all_given_back(&session, &temp).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn copy_order_by_and_group_by_work_under_the_same_limit() {
    let (session, temp) = crowded(16 << 20);
    let join = "vector_self_join('t', 0.2)";
    let count = number(&session, &format!("SELECT count(*) FROM {join}")).await;
    assert!(count > 1_500_000);
    let out = tempfile::tempdir().unwrap();
    let path = out.path().join("pairs.parquet");
    assert_eq!(
        number(
            &session,
            &format!(
                "COPY (SELECT * FROM {join} ORDER BY distance) TO '{}'",
                path.display()
            )
        )
        .await,
        count
    );
    assert_eq!(
        number(
            &session,
            &format!("SELECT count(*) FROM (SELECT left_id, right_id FROM {join} GROUP BY 1, 2)")
        )
        .await,
        count
    );
    assert_all_given_back(&session, &temp).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn many_joins_at_once_take_turns_in_one_pool() {
    let (session, temp) = crowded(16 << 20);
    let sql = "SELECT count(*) FROM vector_self_join('t', 0.03)";
    let expected = number(&session, sql).await;
    assert_eq!(
        futures::future::join_all((0..16).map(|_| number(&session, sql))).await,
        [expected; 16]
    );
    assert_all_given_back(&session, &temp).await;
}

#[tokio::test]
async fn a_join_does_not_wait_for_those_that_nobody_reads() {
    let (session, temp) = crowded(16 << 20);
    let mut unread = Vec::new();
    let error = loop {
        let frame = session
            .sql("SELECT * FROM vector_self_join('t', 10)")
            .await
            .unwrap();
        let mut stream = frame.execute_stream().await.unwrap();
        match stream.next().await.unwrap() {
            Ok(_) => unread.push(stream),
            Err(error) => break error,
        }
    };
    assert!(
        unread.len() >= 3 && error.to_string().contains("the memory limit is too small"),
        "{error}"
    );
    drop(unread);
    assert_all_given_back(&session, &temp).await;
}

#[tokio::test]
async fn too_little_memory_or_disk_is_an_error_with_a_remedy() {
    let sql = "SELECT * FROM vector_self_join('t', 0.01)";
    assert_fails(&crowded(1 << 20).0, sql, "Raise the limit (--memory-limit").await;
    let (session, temp) = crowded(8 << 20);
    session
        .runtime_env()
        .disk_manager
        .set_max_temp_directory_size(1 << 20)
        .unwrap();
    assert_fails(
        &session,
        sql,
        "Raise datafusion.runtime.max_temp_directory_size",
    )
    .await;
    assert_all_given_back(&session, &temp).await;
    register(&session, "t", table(vectors(&random_rows(14, 2, 100_000))));
    assert_fails(
        &session,
        sql,
        "the memory limit is too small for vectors of this length",
    )
    .await;
}

#[tokio::test]
async fn explain_analyze_shows_the_work() {
    let (session, _temp) = crowded(8 << 20);
    let plan = lines(
        &run(
            &session,
            "EXPLAIN ANALYZE SELECT * FROM vector_self_join('t', 0.05, 0.9)",
        )
        .await,
    )
    .concat();
    let mut rest = plan
        .lines()
        .skip_while(|line| !line.contains("VectorSimilarityJoinExec"));
    let line = rest.next().unwrap();
    let names = "schedule buckets bucket_pairs distance_computations cache_hits cache_misses bytes_read bytes_used peak_memory skipped_rows \
                 estimated_pair_recall estimated_row_recall read_time centres_time bucket_time graph_time calibrate_time schedule_time join_time";
    names
        .split(' ')
        .for_each(|name| assert!(line.contains(&format!("{name}=")), "{name} in {line}"));
    assert!(rest.any(|line| line.contains("DataSourceExec")));
}

#[tokio::test]
async fn a_plan_can_run_twice() {
    let (session, _temp) = crowded(64 << 20);
    let plan = session
        .sql("SELECT left_id FROM vector_self_join('t', 0.01)")
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    let mut counts = Vec::new();
    for _ in 0..2 {
        counts.push(
            lines(
                &datafusion::physical_plan::collect(plan.clone(), session.task_ctx())
                    .await
                    .unwrap(),
            )
            .len(),
        );
    }
    assert!(counts[0] > 0 && counts[0] == counts[1]);
}

#[tokio::test]
async fn paths_are_off_until_the_application_opts_in() {
    let sql = "SELECT count(*) FROM vector_self_join('sql-examples/data/tickets.parquet', 0.3)";
    assert_fails(
        &SessionContext::new().with_vector_join(),
        sql,
        "allow paths with enable_paths",
    )
    .await;
    assert_eq!(
        number(
            &SessionContext::new().with_vector_join().enable_url_table(),
            sql
        )
        .await,
        number(&session(), sql).await
    );
}

#[test]
fn sizes_are_read_as_people_write_them() {
    for (text, bytes) in [
        ("64m", 64 << 20),
        ("1.5G", 3 << 29),
        (" 512 MiB", 512 << 20),
        ("2kb", 2048),
        ("1000", 1000),
    ] {
        assert_eq!(parse_memory_limit(text).unwrap(), bytes);
    }
    for text in ["", "m", "-1g", "0", "12x", "1e99", "nan", "64 m m"] {
        assert!(parse_memory_limit(text).is_err(), "{text}");
    }
}
