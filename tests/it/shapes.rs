//! Sizes and shapes of data at the edges of what the method expects.

use std::sync::Arc;

use arrow::array::{Float32Array, Int64Array, ListArray, RecordBatch};
use arrow::datatypes::Float32Type;
use datafusion::datasource::MemTable;

use crate::support::*;

#[tokio::test]
async fn tiny_tables_get_the_brute_force_answer_at_any_recall() {
    let session = session();
    for count in [0, 1, 2, 175, 2000] {
        let rows = random_rows(3, count, 4);
        register(&session, "t", table(vectors(&rows)));
        let threshold = if count < 2000 { 3.0 } else { 0.3 };
        assert_same_pairs(
            &pairs(
                &session,
                &format!("vector_self_join('t', {threshold}, 0.5)"),
            )
            .await,
            &brute_force(&rows, threshold),
        );
    }
}

#[tokio::test]
async fn a_huge_threshold_gives_all_pairs() {
    let session = session();
    register(&session, "t", table(vectors(&random_rows(4, 1000, 8))));
    for threshold in ["1e6", "1e300"] {
        assert_eq!(
            number(
                &session,
                &format!("SELECT count(*) FROM vector_self_join('t', {threshold})")
            )
            .await,
            499_500
        );
    }
}

#[tokio::test]
async fn near_identical_rows_beyond_the_limit_stay_within_it() {
    let temp = tempfile::tempdir().unwrap();
    let session = bounded_session(64 << 20, temp.path());
    let values = (0..20_000 * 1024_u64)
        .map(|at| (at % 1024) as f32 / 1024.0 + (at * at % 1009) as f32 * 1e-7);
    register(
        &session,
        "t",
        table(lists(
            Arc::new(Float32Array::from_iter_values(values)),
            1024,
        )),
    );
    let sql = "SELECT count(*) FROM vector_self_join('t', 0.5)";
    assert_eq!(number(&session, sql).await, 199_990_000);
    let metric = metrics(&session, sql).await;
    assert!(metric("peak_memory") <= 64 << 20);
    assert_eq!(metric("rechecks"), 0, "the codes alone prove these pairs");
}

#[tokio::test]
async fn files_of_one_cluster_each_keep_the_recall_promise() {
    let (session, folder) = (session(), tempfile::tempdir().unwrap());
    let mut rows = random_rows(5, 8000, 8);
    for (number, cluster) in rows.chunks_mut(1000).enumerate() {
        cluster.iter_mut().for_each(|row| {
            row.iter_mut().for_each(|value| {
                *value = *value * (1.0 + number as f32 / 8.0) + 3.0 * number as f32
            })
        });
        write_parquet(
            &folder.path().join(format!("{number}.parquet")),
            &table(vectors(cluster)),
            None,
        );
    }
    let found = pairs(
        &session,
        &format!("vector_self_join('{}', 1.0, 0.9)", folder.path().display()),
    )
    .await;
    let truth = brute_force(&rows, 1.0);
    assert!(
        found
            .iter()
            .all(|pair| l2(&rows[pair.0 as usize], &rows[pair.1 as usize]) <= 1.0)
    );
    assert!(
        found.len() * 10 >= truth.len() * 9,
        "{} of {}",
        found.len(),
        truth.len()
    );
}

#[tokio::test]
async fn a_few_rows_against_many_give_the_same_pairs_in_both_orders() {
    let (session, few, many) = (session(), random_rows(6, 10, 4), random_rows(7, 100_000, 4));
    register(&session, "few", table(vectors(&few)));
    register(&session, "many", table(vectors(&many)));
    assert_same_pairs(
        &pairs(&session, "vector_join('few', 'many', 0.2)").await,
        &brute_force_cross(&few, &many, 0.2),
    );
    assert_same_pairs(
        &pairs(&session, "vector_join('many', 'few', 0.2)").await,
        &brute_force_cross(&many, &few, 0.2),
    );
}

#[tokio::test]
async fn rows_are_told_apart_by_position() {
    let session = session();
    for (name, count) in [("a", 2), ("b", 3)] {
        let ids = Arc::new(Int64Array::from(vec![7; count]));
        register(
            &session,
            name,
            RecordBatch::try_from_iter([
                ("id", ids as _),
                ("v", vectors(&vec![vec![1.0, 2.0]; count])),
            ])
            .unwrap(),
        );
    }
    assert_eq!(
        sorted_lines(
            &session,
            "SELECT left_id, right_id FROM vector_join('a', 'b', 0)"
        )
        .await,
        ["7 7"; 6]
    );
}

#[tokio::test]
async fn partitions_threads_and_batch_sizes_change_no_pair_and_no_rowid() {
    let rows = random_rows(8, 2500, 4);
    let (whole, expected) = (table(vectors(&rows)), brute_force(&rows, 0.25));
    let mut approximate = None;
    for (partitions, batch_size) in [(1, 1), (2, 7), (8, 8192)] {
        let session = session();
        run(
            &session,
            &format!("SET datafusion.execution.target_partitions = {partitions}"),
        )
        .await;
        run(
            &session,
            &format!("SET datafusion.execution.batch_size = {batch_size}"),
        )
        .await;
        let batches: Vec<RecordBatch> = (0..2500)
            .step_by(batch_size.min(100))
            .map(|start| whole.slice(start, batch_size.min(100).min(2500 - start)))
            .collect();
        let parts = batches
            .chunks(batches.len().div_ceil(partitions))
            .map(<[_]>::to_vec)
            .collect();
        session
            .register_table(
                "t",
                Arc::new(MemTable::try_new(whole.schema(), parts).unwrap()),
            )
            .unwrap();
        assert_same_pairs(
            &pairs(&session, "vector_self_join('t', 0.25)").await,
            &expected,
        );
        let found = pairs(&session, "vector_self_join('t', 0.25, 0.7)").await;
        assert_eq!(&found, approximate.get_or_insert(found.clone()));
        assert!(
            run(&session, "SELECT * FROM vector_self_join('t', 0.25)")
                .await
                .iter()
                .all(|batch| batch.num_rows() <= batch_size)
        );
    }
}

#[tokio::test]
async fn rows_without_a_distance_are_skipped_and_counted() {
    let session = session();
    let row = |x: f32| Some([Some(x), Some(0.0)]);
    register(
        &session,
        "t",
        table(Arc::new(
            ListArray::from_iter_primitive::<Float32Type, _, _>([
                None,
                row(1.0),
                row(f32::NAN),
                row(0.0),
                row(2.0),
            ]),
        )),
    );
    let join = "vector_self_join('t', 2, 1, 'cosine')";
    assert_eq!(pairs(&session, join).await, [(1, 4, 0.0)]);
    assert_eq!(
        metrics(&session, &format!("SELECT * FROM {join}")).await("skipped_rows"),
        3
    );
}

#[tokio::test]
async fn vectors_may_be_long_up_to_a_limit() {
    let session = session();
    let rows = random_rows(9, 5, 131_072);
    register(&session, "t", table(vectors(&rows)));
    assert_same_pairs(
        &pairs(&session, "vector_self_join('t', 1000)").await,
        &brute_force(&rows, 1000.0),
    );
    register(&session, "t", table(vectors(&[vec![0.0; 131_073]])));
    assert_fails(
        &session,
        "SELECT * FROM vector_self_join('t', 1)",
        "a vector can have at most 131072",
    )
    .await;
}
