//! Dedup, groups, counts and thresholds, against their definitions.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch};
use rand::prelude::*;

use crate::support::*;

type Distance = fn(&[f32], &[f32]) -> f64;

fn negative_dot(x: &[f32], y: &[f32]) -> f64 {
    0.0 - x.iter().zip(y).map(|(&x, &y)| f64::from(x) * f64::from(y)).sum::<f64>()
}

/// `rowid keep duplicate_of distance` of each row, by the definition.
fn dedup(rows: &Rows, order: &[usize], distance: Distance, threshold: f64) -> Vec<String> {
    let (mut kept, mut lines) = (Vec::<usize>::new(), vec![String::new(); rows.len()]);
    for &row in order {
        let first =
            kept.iter().map(|&other| (other, distance(&rows[row], &rows[other]))).find(|found| found.1 <= threshold);
        lines[row] = first
            .map_or(format!("{row} true NULL NULL"), |(other, distance)| format!("{row} false {other} {distance:?}"));
        kept.extend(first.is_none().then_some(row));
    }
    lines
}

async fn by_rowid(session: &datafusion::prelude::SessionContext, columns: &str, from: &str) -> Vec<String> {
    lines(&run(session, &format!("SELECT rowid, {columns} FROM {from} ORDER BY rowid")).await)
}

#[tokio::test]
async fn every_function_equals_its_definition() {
    for seed in 0..12 {
        let (mut random, temp) = (StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let session = if seed % 3 == 0 { bounded_session(4 << 20, temp.path()) } else { session() };
        // Whole numbers make many copies and ties, and distances that every formula agrees on.
        let (len, span) = ([1, 40, 700, 2500][seed as usize % 4], random.random_range(3..12));
        let mut rows: Rows =
            (0..len).map(|_| (0..3).map(|_| random.random_range(-span..span) as f32).collect()).collect();
        rows[len / 2][0] = f32::NAN;
        let quality: Vec<i32> = (0..len).map(|_| random.random_range(0..9)).collect();
        let columns: [(&str, ArrayRef); 2] =
            [("Quality", Arc::new(Int32Array::from(quality.clone()))), ("v", vectors(&rows))];
        register(&session, "t", RecordBatch::try_from_iter(columns).unwrap());
        let store = temp.path().join("store").display().to_string();
        run(&session, &format!("COPY t TO '{store}' STORED AS VECTORS OPTIONS ('vectors.sort_by' 'Quality')")).await;

        let (metric, distance, threshold): (&str, Distance, f64) = match seed % 5 {
            0 => ("negative_inner_product", negative_dot, -f64::from(span * span)),
            other => ("l2", l2, [0.0, 1.0, 2.5, 6.0][other as usize - 1]),
        };
        let neighbours: Vec<Vec<usize>> = (0..len)
            .map(|x| (0..len).filter(|&y| x != y && distance(&rows[x], &rows[y]) <= threshold).collect())
            .collect();
        let mut groups = vec![usize::MAX; len];
        for first in 0..len {
            let mut open = vec![first];
            while let Some(row) = open.pop() {
                if groups[row] == usize::MAX {
                    groups[row] = first;
                    open.extend(&neighbours[row]);
                }
            }
        }
        let mut order: Vec<usize> = (0..len).collect();
        let in_order = dedup(&rows, &order, distance, threshold);
        order.sort_by_key(|&row| -quality[row]);
        let preferred = dedup(&rows, &order, distance, threshold);
        let size = |group: usize| groups.iter().filter(|&&other| other == group).count();
        let groups: Vec<String> = (0..len).map(|row| format!("{row} {} {}", groups[row], size(groups[row]))).collect();
        let count = |row: usize| if row == len / 2 { "NULL".to_owned() } else { neighbours[row].len().to_string() };
        let counts: Vec<String> = (0..len).map(|row| format!("{row} {} {}", count(row), quality[row])).collect();

        for source in ["t", &store] {
            let (call, fate) = (format!("'{source}', {threshold}, 1, '{metric}'"), "keep, duplicate_of, distance");
            assert_eq!(by_rowid(&session, fate, &format!("vector_dedup({call})")).await, in_order, "seed {seed}");
            let from = format!("vector_dedup({call}, prefer => 'coalesce(\"Quality\", 0) DESC')");
            assert_eq!(by_rowid(&session, fate, &from).await, preferred, "seed {seed}");
            assert_eq!(
                by_rowid(&session, "group_id, group_size", &format!("vector_groups({call})")).await,
                groups,
                "seed {seed}"
            );
            let from = format!("vector_neighbor_count({call})");
            assert_eq!(by_rowid(&session, "neighbors, \"Quality\"", &from).await, counts, "seed {seed}");
        }
    }
}

#[tokio::test]
async fn dedup_is_exact_when_pairs_are_too_many_to_set_aside() {
    let temp = tempfile::tempdir().unwrap();
    let session = bounded_session(4 << 20, temp.path());
    // A chain in rowid order gains little from a second join, and a shuffled one much.
    let mut rows: Rows = (0..4000).map(|row| vec![row as f32, 0.0]).collect();
    for _ in 0..2 {
        register(&session, "t", table(vectors(&rows)));
        let expected = dedup(&rows, &(0..4000).collect::<Vec<_>>(), l2, 200.0);
        assert_eq!(by_rowid(&session, "keep, duplicate_of, distance", "vector_dedup('t', 200)").await, expected);
        rows.shuffle(&mut StdRng::seed_from_u64(1));
    }
}

#[tokio::test]
async fn below_recall_1_a_dropped_row_is_near_a_kept_one() {
    let (session, rows) = (session(), random_rows(50, 8000, 6));
    register(&session, "t", table(vectors(&rows)));
    run(&session, "CREATE TABLE d AS SELECT * FROM vector_dedup('t', 0.5, 0.7)").await;
    let sql =
        "SELECT count(*) FROM d JOIN d k ON d.duplicate_of = k.rowid WHERE k.keep AND array_distance(d.v, k.v) <= 0.5";
    let dropped = number(&session, "SELECT count(*) FROM d WHERE NOT keep").await;
    assert!(dropped > 1000);
    assert_eq!((number(&session, sql).await, number(&session, "SELECT count(*) FROM d").await), (dropped, 8000));
}

#[tokio::test]
async fn a_million_copies_never_become_pairs() {
    let temp = tempfile::tempdir().unwrap();
    let session = bounded_session(64 << 20, temp.path());
    register(&session, "t", table(lists(Arc::new(arrow::array::Float32Array::from(vec![0.5; 2_000_000])), 2)));
    for (sql, expected) in [
        ("SELECT count(*) FROM vector_dedup('t', 0.1) WHERE keep", 1),
        ("SELECT min(group_size) FROM vector_groups('t', 0.1)", 1_000_000),
        ("SELECT min(neighbors) FROM vector_neighbor_count('t', 0.1)", 999_999),
        ("SELECT threshold = 0 FROM vector_threshold('t', 1)", 1),
    ] {
        assert_eq!(number(&session, sql).await, expected, "{sql}");
    }
    assert_eq!(metrics(&session, "SELECT group_id FROM vector_groups('t', 0.1)").await("distance_computations"), 1);
}

#[tokio::test]
async fn twelve_tight_blobs_are_twelve_groups_within_the_limit() {
    let temp = tempfile::tempdir().unwrap();
    let session = bounded_session(64 << 20, temp.path());
    let mut rows = random_rows(51, 180_000, 4);
    rows.iter_mut().enumerate().for_each(|(number, row)| row[0] += 100.0 * (number % 12) as f32);
    register(&session, "t", table(vectors(&rows)));
    let sql = "SELECT DISTINCT group_id, group_size FROM vector_groups('t', 10) ORDER BY 1";
    assert_eq!(lines(&run(&session, sql).await), (0..12).map(|group| format!("{group} 15000")).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_threshold_gives_about_the_neighbours_asked_for() {
    let session = session();
    register(&session, "t", table(vectors(&random_rows(52, 30_000, 5))));
    for neighbours in [0.1, 3.0, 200.0] {
        let threshold =
            lines(&run(&session, &format!("SELECT threshold FROM vector_threshold('t', {neighbours})")).await).concat();
        let pairs = number(&session, &format!("SELECT count(*) FROM vector_self_join('t', {threshold})")).await;
        let ratio = pairs as f64 / 15_000.0 / neighbours;
        assert!((0.85..1.15).contains(&ratio), "{neighbours}: {ratio}");
    }
}
