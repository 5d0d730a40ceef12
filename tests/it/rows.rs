//! Dedup, groups and counts, against their definitions.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, RecordBatch};
use rand::prelude::*;

use crate::support::*;

type Distance = fn(&[f32], &[f32]) -> f64;

fn negative_dot(x: &[f32], y: &[f32]) -> f64 {
    0.0 - x
        .iter()
        .zip(y)
        .map(|(&x, &y)| f64::from(x) * f64::from(y))
        .sum::<f64>()
}

/// `rowid keep duplicate_of distance` of each row, by the definition.
fn dedup(rows: &Rows, order: &[usize], distance: Distance, threshold: f64) -> Vec<String> {
    let (mut kept, mut lines) = (Vec::<usize>::new(), vec![String::new(); rows.len()]);
    for &row in order {
        let first = kept
            .iter()
            .map(|&other| (other, distance(&rows[row], &rows[other])))
            .find(|found| found.1 <= threshold);
        lines[row] = first.map_or(format!("{row} true NULL NULL"), |(other, distance)| {
            format!("{row} false {other} {distance:?}")
        });
        kept.extend(first.is_none().then_some(row));
    }
    lines
}

async fn by_rowid(
    session: &datafusion::prelude::SessionContext,
    columns: &str,
    from: &str,
) -> Vec<String> {
    lines(
        &run(
            session,
            &format!("SELECT rowid, {columns} FROM {from} ORDER BY rowid"),
        )
        .await,
    )
}

#[tokio::test]
async fn every_function_equals_its_definition() {
    for seed in 0..12 {
        let (mut random, temp) = (StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let session = if seed % 3 == 0 {
            bounded_session(4 << 20, temp.path())
        } else {
            session()
        };
        // Whole numbers make many copies and ties, and distances that every formula agrees on.
        let (len, span) = (
            [1, 40, 700, 2500][seed as usize % 4],
            random.random_range(3..12),
        );
        let mut rows: Rows = (0..len)
            .map(|_| {
                (0..3)
                    .map(|_| random.random_range(-span..span) as f32)
                    .collect()
            })
            .collect();
        rows[len / 2][0] = f32::NAN;
        let quality: Vec<i32> = (0..len).map(|_| random.random_range(0..9)).collect();
        let columns: [(&str, ArrayRef); 2] = [
            ("Quality", Arc::new(Int32Array::from(quality.clone()))),
            ("v", vectors(&rows)),
        ];
        register(&session, "t", RecordBatch::try_from_iter(columns).unwrap());
        let store = temp.path().join("store").display().to_string();
        run(
            &session,
            &format!("COPY t TO '{store}' STORED AS VECTORS OPTIONS ('vectors.sort_by' 'Quality')"),
        )
        .await;

        let (metric, distance, threshold): (&str, Distance, f64) = match seed % 5 {
            0 => (
                "negative_inner_product",
                negative_dot,
                -f64::from(span * span),
            ),
            other => ("l2", l2, [0.0, 1.0, 2.5, 6.0][other as usize - 1]),
        };
        let neighbours: Vec<Vec<usize>> = (0..len)
            .map(|x| {
                (0..len)
                    .filter(|&y| x != y && distance(&rows[x], &rows[y]) <= threshold)
                    .collect()
            })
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
        let groups: Vec<String> = (0..len)
            .map(|row| format!("{row} {} {}", groups[row], size(groups[row])))
            .collect();
        let count = |row: usize| {
            if row == len / 2 {
                "NULL".to_owned()
            } else {
                neighbours[row].len().to_string()
            }
        };
        let counts: Vec<String> = (0..len)
            .map(|row| format!("{row} {} {}", count(row), quality[row]))
            .collect();

        for source in ["t", &store] {
            let (call, fate) = (
                format!("'{source}', {threshold}, 1, '{metric}'"),
                "keep, duplicate_of, distance",
            );
            assert_eq!(
                by_rowid(&session, fate, &format!("vector_dedup({call})")).await,
                in_order,
                "seed {seed}"
            );
            let from = format!("vector_dedup({call}, prefer => 'coalesce(\"Quality\", 0) DESC')");
            assert_eq!(
                by_rowid(&session, fate, &from).await,
                preferred,
                "seed {seed}"
            );
            assert_eq!(
                by_rowid(
                    &session,
                    "group_id, group_size",
                    &format!("vector_groups({call})")
                )
                .await,
                groups,
                "seed {seed}"
            );
            let from = format!("vector_neighbor_count({call})");
            assert_eq!(
                by_rowid(&session, "neighbors, \"Quality\"", &from).await,
                counts,
                "seed {seed}"
            );
        }
    }
}
