//! Queries whose work must not grow with the square of their rows. The work is counted, not timed.

use std::sync::Arc;

use datafusion::prelude::SessionContext;

use crate::support::*;

const DIMENSIONS: usize = 8;

/// Every other row lies within `spread` of one point.
fn half_clumped(seed: u64, len: usize, spread: f32) -> Rows {
    let mut rows = random_rows(seed, len, DIMENSIONS);
    rows.iter_mut()
        .step_by(2)
        .flatten()
        .for_each(|value| *value = 0.5 + spread * *value);
    rows
}

/// The `k` nearest rows of each left row among those that `admits` takes, as lines of two ids.
fn nearest(
    left: &Rows,
    right: &Rows,
    k: usize,
    admits: impl Fn(usize, usize, f64) -> bool,
) -> Vec<String> {
    let mut pairs = Vec::new();
    for (x, own) in left.iter().enumerate() {
        let all = right
            .iter()
            .enumerate()
            .map(|(y, other)| (l2(own, other), y));
        let mut admitted: Vec<_> = all
            .filter(|&(distance, y)| admits(x, y, distance))
            .collect();
        admitted.sort_by(|a, b| a.partial_cmp(b).unwrap());
        pairs.extend(admitted.iter().take(k).map(|(_, y)| format!("{x} {y}")));
    }
    pairs.sort();
    pairs
}

fn lateral(condition: &str) -> String {
    format!(
        "SELECT q.id AS x, n.id FROM t q, LATERAL (SELECT d.id FROM t d WHERE {condition} ORDER BY array_distance(q.v, d.v) LIMIT 3) n"
    )
}

async fn rechecks(session: &SessionContext, sql: &str) -> usize {
    metrics(session, sql).await("rechecks")
}

#[tokio::test]
async fn a_clump_on_both_sides_of_against_is_not_paired_in_full() {
    let session = session();
    let [rows, corpus] = [1, 2].map(|seed| half_clumped(seed, 4000, 0.01));
    register(&session, "t", table(vectors(&rows)));
    register(&session, "corpus", table(vectors(&corpus)));
    let sql = "SELECT rowid, against_rowid FROM vector_dedup('t', 0.5, against => 'corpus') WHERE against_rowid IS NOT NULL";
    assert_eq!(
        sorted_lines(&session, sql).await,
        nearest(&rows, &corpus, 1, |_, _, distance| distance <= 0.5)
    );
    assert!(rechecks(&session, sql).await < 2000 * 2000 / 10);
}

#[tokio::test]
async fn a_lateral_join_passes_over_copies_whatever_its_condition() {
    let (session, rows) = (session(), half_clumped(3, 4000, 0.0));
    register(&session, "t", table(vectors(&rows)));
    let sql = lateral("d.id <> q.id");
    assert_eq!(
        sorted_lines(&session, &sql).await,
        nearest(&rows, &rows, 3, |x, y, _| x != y)
    );
    assert!(rechecks(&session, &sql).await < 2000 * 2000 / 10);
    // These refuse most of the early copies, so that rows must search again.
    assert_eq!(
        sorted_lines(&session, &lateral("d.id > q.id")).await,
        nearest(&rows, &rows, 3, |x, y, _| y > x)
    );
    let expected = nearest(&rows, &rows, 3, |x, y, _| (x + y) % 50 == 0);
    assert_eq!(
        sorted_lines(&session, &lateral("(d.id + q.id) % 50 = 0")).await,
        expected
    );
}

#[tokio::test]
async fn an_equal_key_in_a_lateral_join_is_a_within() {
    let (session, rows) = (session(), random_rows(4, 2000, DIMENSIONS));
    register(&session, "rows", table(vectors(&rows)));
    run(&session, "CREATE TABLE t AS SELECT *, nullif(id / 10, 7) AS k, CAST(id / 10 AS INT) AS small FROM rows").await;
    for (condition, has_null_group) in [
        ("d.k = q.k", false),
        ("q.k = d.small", false),
        ("d.k IS NOT DISTINCT FROM q.k", true),
        ("d.id / 10 = q.small AND q.id >= 0", true),
    ] {
        let expected = nearest(&rows, &rows, 3, |x, y, _| {
            x / 10 == y / 10 && (has_null_group || x / 10 != 7)
        });
        let sql = lateral(condition);
        assert_eq!(sorted_lines(&session, &sql).await, expected, "{condition}");
        let work = metrics(&session, &sql).await;
        assert!(
            work("rechecks") + work("distance_computations") <= 2000 * 10,
            "{condition}"
        );
    }
}

#[tokio::test]
async fn a_bound_in_a_lateral_join_is_a_threshold() {
    let (session, mut rows) = (session(), random_rows(5, 1500, DIMENSIONS));
    rows[9][0] = f32::NAN;
    register(&session, "t", table(vectors(&rows)));
    let sql = lateral("array_distance(q.v, d.v) < 0.8 AND d.id <> q.id");
    assert_eq!(
        sorted_lines(&session, &sql).await,
        nearest(&rows, &rows, 3, |x, y, distance| x != y && distance < 0.8)
    );
    let plan = session
        .sql(&sql)
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    let plan = datafusion::physical_plan::displayable(Arc::as_ref(&plan))
        .indent(true)
        .to_string();
    assert!(plan.contains("threshold=0.8"), "{plan}");

    // A bound from below, or on another distance, chooses the candidates.
    let sql = lateral("array_distance(q.v, d.v) > 0.8 AND d.id <> 9 AND d.id < 99 AND q.id <> 9");
    assert_eq!(
        sorted_lines(&session, &sql).await,
        nearest(&rows, &rows, 3, |_, y, distance| y < 99 && distance > 0.8)
    );
}
