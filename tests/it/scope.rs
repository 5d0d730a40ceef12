//! `within` and `against`, against plain SQL over all pairs, and the two slips that get a warning.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::prelude::SessionContext;
use datafusion_vector_join::take_warnings;
use rand::prelude::*;

use crate::support::*;

/// Whole numbers, for copies and ties. A third of the rows are in one group, and the rest in up to `groups`.
fn grouped(random: &mut StdRng, len: usize, groups: i64) -> (Rows, Vec<Option<i64>>) {
    let rows = (0..len)
        .map(|_| (0..3).map(|_| random.random_range(0..9) as f32).collect())
        .collect();
    let key = |at: usize| (!at.is_multiple_of(3)).then(|| random.random_range(0..groups));
    (rows, (0..len).map(key).collect())
}

fn register_grouped(session: &SessionContext, name: &str, rows: &Rows, keys: &[Option<i64>]) {
    let columns: [(&str, ArrayRef); 4] = [
        (
            "id",
            Arc::new(Int64Array::from_iter_values(0..rows.len() as i64)),
        ),
        (
            "tenant",
            Arc::new(
                keys.iter()
                    .map(|key| key.map(|tenant| tenant / 2))
                    .collect::<Int64Array>(),
            ),
        ),
        (
            "Lang",
            Arc::new(
                keys.iter()
                    .map(|key| key.map(|tenant| ["de", "en"][tenant as usize % 2]))
                    .collect::<StringArray>(),
            ),
        ),
        ("v", vectors(rows)),
    ];
    register(session, name, RecordBatch::try_from_iter(columns).unwrap());
}

#[tokio::test]
async fn within_matches_only_rows_of_one_group() {
    for (seed, len, others, groups) in [
        (0, 1500, 900, 2),
        (1, 1500, 1500, 400),
        (2, 40, 1400, 6),
        (3, 1, 1, 1),
    ] {
        let (mut random, folder) = (StdRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let session = bounded_session(if seed == 1 { 6 << 20 } else { 64 << 20 }, folder.path());
        let [(rows, keys), (more, more_keys)] =
            [len, others].map(|len| grouped(&mut random, len, groups));
        register_grouped(&session, "t", &rows, &keys);
        register_grouped(&session, "u", &more, &more_keys);
        let store = folder.path().join("s").display().to_string();
        run(&session, &format!("COPY t TO '{store}' STORED AS VECTORS")).await;
        let mut own = brute_force(&rows, 1.5);
        own.retain(|pair| keys[pair.0 as usize] == keys[pair.1 as usize]);
        let mut cross = brute_force_cross(&rows, &more, f64::INFINITY);
        cross.retain(|pair| keys[pair.0 as usize] == more_keys[pair.1 as usize]);
        let mut nearest: Vec<Pair> = Vec::new();
        for of_row in cross.clone().chunk_by_mut(|a, b| a.0 == b.0) {
            of_row.sort_by(|a, b| a.2.total_cmp(&b.2));
            nearest.extend(of_row.iter().take(3));
        }
        nearest.sort_by_key(|pair| (pair.0, pair.1));
        cross.retain(|pair| pair.2 <= 1.5);
        let (mut kept, mut groups, mut counts) =
            (vec![true; len], Vec::from_iter(0..len), vec![0; len]);
        for &(x, y, _) in &own {
            let (x, y) = (x as usize, y as usize);
            (kept[y], counts[x], counts[y]) = (kept[y] && !kept[x], counts[x] + 1, counts[y] + 1);
            let (low, high) = (groups[x].min(groups[y]), groups[x].max(groups[y]));
            groups
                .iter_mut()
                .filter(|group| **group == high)
                .for_each(|group| *group = low);
        }

        for source in ["t", &store] {
            let within = "within => 'tenant, \"Lang\"'";
            assert_same_pairs(
                &pairs(
                    &session,
                    &format!("vector_self_join('{source}', 1.5, {within})"),
                )
                .await,
                &own,
            );
            assert_same_pairs(
                &pairs(
                    &session,
                    &format!("vector_join('{source}', 'u', 1.5, {within})"),
                )
                .await,
                &cross,
            );
            assert_same_pairs(
                &pairs(
                    &session,
                    &format!("vector_knn_join('{source}', 'u', 3, {within})"),
                )
                .await,
                &nearest,
            );
            let column = async |column: &str, function: &str| {
                lines(
                    &run(
                        &session,
                        &format!("SELECT {column} FROM {function}('{source}', 1.5, {within}) ORDER BY rowid"),
                    )
                    .await,
                )
            };
            assert_eq!(
                column("keep", "vector_dedup").await,
                Vec::from_iter(kept.iter().map(bool::to_string))
            );
            assert_eq!(
                column("group_id", "vector_groups").await,
                Vec::from_iter(groups.iter().map(usize::to_string))
            );
            assert_eq!(
                column("neighbors", "vector_neighbor_count").await,
                Vec::from_iter(counts.iter().map(i32::to_string))
            );
            let strangers = format!(
                "SELECT count(*) FROM vector_knn_self_join('{source}', 2, {within}) WHERE left_id = right_id OR left_tenant <> right_tenant"
            );
            assert_eq!(number(&session, &strangers).await, 0);
        }
    }
}

#[tokio::test]
async fn against_drops_what_the_corpus_has_and_then_dedups_the_rest() {
    let (session, folder, mut random) = (
        session(),
        tempfile::tempdir().unwrap(),
        StdRng::seed_from_u64(4),
    );
    let [(rows, keys), (corpus, corpus_keys)] = [900, 150].map(|len| grouped(&mut random, len, 2));
    register_grouped(&session, "t", &rows, &keys);
    register_grouped(&session, "corpus", &corpus, &corpus_keys);
    let store = folder.path().join("s").display().to_string();
    run(
        &session,
        &format!("COPY corpus TO '{store}' STORED AS VECTORS"),
    )
    .await;
    for within in ["", ", within => 'tenant, Lang'"] {
        let mut kept: Vec<usize> = Vec::new();
        let decide = |row: usize| {
            let near = |other: usize, theirs: &Rows, their_keys: &[_]| {
                let distance = l2(&rows[row], &theirs[other]);
                (distance <= 1.0 && (within.is_empty() || keys[row] == their_keys[other]))
                    .then_some((distance, other))
            };
            let in_corpus =
                (0..corpus.len()).filter_map(|other| near(other, &corpus, &corpus_keys));
            match (
                in_corpus.min_by(|a, b| a.0.total_cmp(&b.0)),
                kept.iter().find_map(|&other| near(other, &rows, &keys)),
            ) {
                (Some((distance, other)), _) => format!("false NULL {distance:?} {other}"),
                (_, Some((distance, other))) => format!("false {other} {distance:?} NULL"),
                _ => {
                    kept.push(row);
                    "true NULL NULL NULL".to_owned()
                }
            }
        };
        let expected: Vec<String> = (0..rows.len()).map(decide).collect();
        for against in ["'corpus'", &format!("'{store}'"), "(SELECT * FROM corpus)"] {
            let from = format!("vector_dedup('t', 1, against => {against}{within})");
            let sql = format!(
                "SELECT keep, duplicate_of, distance, against_rowid FROM {from} ORDER BY rowid"
            );
            assert_eq!(lines(&run(&session, &sql).await), expected, "{sql}");
        }
    }
    assert_fails(
        &session,
        "SELECT against_rowid FROM vector_dedup('t', 1)",
        "against_rowid",
    )
    .await;
}

#[tokio::test]
async fn a_wrong_scope_is_named() {
    let session = session();
    run(
        &session,
        "CREATE TABLE t (k INT, v FLOAT[]) AS VALUES (1, [1, 2])",
    )
    .await;
    run(
        &session,
        "CREATE TABLE u (k BOOLEAN, v FLOAT[]) AS VALUES (true, [1, 2, 3])",
    )
    .await;
    for (call, message) in [
        (
            "vector_self_join('t', 1, within => 'lang')",
            "has no column \"lang\"",
        ),
        (
            "vector_self_join('t', 1, within => 'v')",
            "within cannot name the vector column",
        ),
        (
            "vector_groups('t', 1, within => 'k,')",
            "within must list columns",
        ),
        (
            "vector_join('t', 'u', 1, within => 'k')",
            "within cannot compare \"k\"",
        ),
        ("vector_dedup('t', 1, against => 'u')", "values"),
        ("vector_groups('t', 1, against => 't')", "against"),
    ] {
        assert_fails(&session, &format!("SELECT * FROM {call}"), message).await;
    }
}

#[tokio::test]
async fn a_forgotten_metric_and_a_similarity_for_a_distance_get_a_warning() {
    let sandbox = Sandbox::new();
    register(
        &sandbox.session,
        "t",
        table(vectors(&random_rows(5, 300, 8))),
    );
    sandbox
        .lines("COPY t TO '@/s' STORED AS VECTORS OPTIONS ('vectors.metric' 'cosine')")
        .await;
    sandbox
        .lines("SELECT count(*) FROM vector_self_join('@/s', 0.1)")
        .await;
    sandbox.assert_warned(&["is a store for the metric 'cosine'"]);
    sandbox
        .lines("SELECT id FROM vector_dedup('t', 0.95, metric => 'cosine') WHERE keep")
        .await;
    sandbox.assert_warned(&["for a similarity of 0.95, use 0.05"]);
    sandbox
        .lines("SELECT count(*) FROM vector_self_join('@/s', 0.1, metric => 'l2')")
        .await;
    sandbox
        .lines("SELECT id FROM vector_dedup('@/s', 0.05, metric => 'cosine') WHERE keep")
        .await;
    assert_eq!(take_warnings(&sandbox.session), [""; 0]);
}
