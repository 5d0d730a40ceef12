//! Inputs on which careless arithmetic gives a wrong answer.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float16Array, Float64Array, Int8Array};
use half::f16;

use crate::support::*;

async fn join(column: ArrayRef, arguments: &str) -> Vec<Pair> {
    let session = session();
    register(&session, "t", table(column));
    pairs(&session, &format!("vector_self_join('t', {arguments})")).await
}

#[tokio::test]
async fn a_large_offset_does_not_hide_a_small_difference() {
    let rows = vectors(&[vec![1e6, 1e6], vec![1e6 + 1.0, 1e6 + 2.0]]);
    assert_eq!(join(rows.clone(), "1").await, []);
    assert_eq!(join(rows, "2.3").await, [(0, 1, 5_f64.sqrt())]);
}

#[tokio::test]
async fn the_threshold_is_inclusive() {
    let rows = vectors(&[vec![0.0, 0.0], vec![3.0, 4.0]]);
    assert_eq!(join(rows.clone(), "5").await, [(0, 1, 5.0)]);
    assert_eq!(
        join(rows.clone(), "25, 1, 'squared_l2'").await,
        [(0, 1, 25.0)]
    );
    assert_eq!(join(rows, "4.999999999999999").await, []);
}

#[tokio::test]
async fn copies_are_at_exactly_zero() {
    let rows = vectors(&vec![random_rows(1, 1, 384).remove(0); 200]);
    for metric in ["l2", "cosine"] {
        let found = join(rows.clone(), &format!("0, 1, '{metric}'")).await;
        assert!(found.len() == 19_900 && found.iter().all(|pair| pair.2 == 0.0));
    }
    assert_eq!(
        join(
            vectors(&[vec![3.0, 0.0], vec![49.0, 0.0]]),
            "0, 1, 'cosine'"
        )
        .await,
        [(0, 1, 0.0)]
    );
}

#[tokio::test]
async fn squares_that_overflow_or_vanish_do_no_harm() {
    let rows = vectors(&[vec![1e20, 0.0], vec![2e20, 0.0]]);
    assert_eq!(join(rows.clone(), "0, 1, 'cosine'").await, [(0, 1, 0.0)]);
    assert_same_pairs(&join(rows, "1.1e20").await, &[(0, 1, 1e20)]);
    let extremes = lists(
        Arc::new(Float64Array::from(vec![
            1e300, 1e300, 1e-300, 1e-300, 1e300, 0.0,
        ])),
        2,
    );
    assert_eq!(join(extremes, "0.1, 1, 'cosine'").await, [(0, 1, 0.0)]);
}

#[tokio::test]
async fn narrow_types_are_summed_in_wide_ones() {
    let halves =
        Float16Array::from([[f16::from_f32(1000.0); 768], [f16::from_f32(999.0); 768]].concat());
    assert_same_pairs(
        &join(lists(Arc::new(halves), 768), "28").await,
        &[(0, 1, 27.712_813)],
    );
    let bytes = Int8Array::from([[-128; 128], [127; 128]].concat());
    assert_same_pairs(
        &join(lists(Arc::new(bytes), 128), "2885").await,
        &[(0, 1, 2_884.995_7)],
    );
}

#[tokio::test]
async fn the_inner_product_is_no_metric() {
    let rows = vectors(&[
        vec![1.0, 0.0],
        vec![2.0, 0.0],
        vec![0.0, 1.0],
        vec![-1.0, 0.0],
    ]);
    assert_eq!(
        join(rows, "-2, 1, 'negative_inner_product'").await,
        [(0, 1, -2.0)]
    );
}

#[tokio::test]
async fn one_huge_row_changes_no_pair_and_adds_no_work() {
    let session = session();
    let mut rows = random_rows(2, 3000, 16);
    rows.iter_mut().for_each(|row| {
        *row = row
            .iter()
            .map(|value| value / l2(row, &[0.0; 16]) as f32)
            .collect()
    });
    let (expected, mut work) = (brute_force(&rows, 0.7), Vec::new());
    for _ in 0..2 {
        register(&session, "t", table(vectors(&rows)));
        assert_same_pairs(
            &pairs(&session, "vector_self_join('t', 0.7)").await,
            &expected,
        );
        let metric = metrics(&session, "SELECT distance FROM vector_self_join('t', 0.7)").await;
        work.push((metric("distance_computations"), metric("rechecks")));
        rows.push(vec![1e9; 16]);
    }
    assert!(
        work[1].0 < work[0].0 * 5 / 4 && work[1].1 < work[0].1 * 5 / 4,
        "{work:?}"
    );
}
