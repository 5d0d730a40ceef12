//! The join of wide vectors, against brute force.

use rand::prelude::*;

use super::rows::{dedup, fold, numbers};
use super::support::*;
use crate::engine::*;

const DIMENSIONS: usize = 200;

/// Like embeddings: a few dozen directions hold most of the spread, and all rows share an offset.
pub fn embeddings(seed: u64, rows: usize) -> Rows {
    let (mut random, directions) = (StdRng::seed_from_u64(seed), uniform(1, DIMENSIONS, 24));
    let embed = |row: Vec<f64>| {
        let value = |direction: &Vec<f64>| {
            1.0 - distance(Metric::NegativeInnerProduct, &row, direction) + 0.5 * noise(&mut random)
        };
        directions
            .iter()
            .map(value)
            .map(|value| f64::from(value as f32))
            .collect()
    };
    clumps(&mut StdRng::seed_from_u64(seed), rows, 24, 0.5)
        .into_iter()
        .map(embed)
        .collect()
}

/// Makes the first `count` rows near copies of the next, at all distances up to about 25.
pub fn plant_copies(rows: &mut Rows, count: usize) {
    let mut random = StdRng::seed_from_u64(2);
    for at in 0..count {
        let size = random.random_range(0.0..1.8);
        rows[at] = rows[at + count]
            .iter()
            .map(|value| f64::from((value + size * noise(&mut random)) as f32))
            .collect();
    }
}

fn job(budget: usize, threads: usize) -> Job {
    let mut job = Job::for_test(budget, threads);
    job.tuning.path = Some(Path::Sketches);
    job
}

fn path(job: &Job) -> Path {
    job.stats.plans().path().unwrap()
}

pub fn assert_true(found: &Found, truth: &Found) {
    assert!(found.iter().all(|(pair, found)| {
        truth
            .get(pair)
            .is_some_and(|truth| (found - truth).abs() < 1e-9)
    }));
}

/// Of twenty joins by this `method`, at most one may fall short of either recall, and that one not by much.
/// Returns the median share of the allowed misses.
pub fn assert_promise_by(method: Path, left: &Rows, right: Option<&Rows>, query: Query) -> f64 {
    let truth = brute_force(left, right, query.metric, query.threshold);
    let data = Vec::from_iter([left].into_iter().chain(right).map(|rows| Data::of(rows)));
    let mut used = Vec::new();
    for seed in 0..20 {
        let mut job = Job::for_test(32 << 20, 2);
        job.seed = seed;
        job.tuning.path = Some(method);
        job.tuning.rows_per_cell = Some(40);
        let found = try_join(&job, &Vec::from_iter(&data), query, true).unwrap();
        assert_true(&found, &truth);
        assert_eq!(path(&job), method, "{}", plan_of(&job));
        let (pairs, rows) = recalls(&found, &truth, right.is_none());
        used.push((1.0 - pairs.min(rows)) / query.recall.allowed_misses());
    }
    used.sort_by(f64::total_cmp);
    assert!(
        truth.len() > 10 && used[18] <= 1.0 && used[19] <= 1.5,
        "shares of the allowed misses: {used:.2?}"
    );
    used[10]
}

fn assert_promise(left: &Rows, right: Option<&Rows>, metric: Metric, threshold: f64, recall: f64) {
    let query = query(metric, threshold, recall);
    assert!(assert_promise_by(Path::Sketches, left, right, query) > 0.0);
}

#[test]
fn the_promise_holds_on_dense_data_in_any_order() {
    let (mut random, mut rows) = (StdRng::seed_from_u64(3), embeddings(3, 4000));
    for (metric, recall) in [(Metric::L2, 0.9), (Metric::Cosine, 0.97)] {
        assert_promise(
            &rows,
            None,
            metric,
            threshold_at_share(&mut random, &rows, &rows, metric, 0.002),
            recall,
        );
        rows.sort_by(|x, y| x[0].total_cmp(&y[0]));
    }
}

#[test]
fn the_promise_holds_on_sparse_data() {
    let mut rows = embeddings(4, 4000);
    plant_copies(&mut rows, 200);
    assert_promise(&rows, None, Metric::SquaredL2, 480.0, 0.95);
}

#[test]
fn heads_are_scanned_first_only_where_few_pass_and_they_lose_next_to_no_pair() {
    let (mut rows, steps) = (uniform(14, 6000, DIMENSIONS), uniform(15, 3000, DIMENSIONS));
    // All pairs are just within the threshold, which is the worst case.
    for (at, step) in steps.iter().enumerate() {
        let scale = 1.99 / distance(Metric::L2, step, &[0.0; DIMENSIONS]);
        rows[at] = rows[at + 3000]
            .iter()
            .zip(step)
            .map(|(value, step)| value + scale * step)
            .collect();
    }
    for (threshold, scans_heads) in [(2.0, 1), (9.0, 0)] {
        let job = job(32 << 20, 2);
        let found = join(&job, &rows, None, query(Metric::L2, threshold, 0.99), true);
        assert_eq!(
            (
                path(&job),
                u64::from(matches!(
                    job.stats.plans().figure(),
                    Some(Figure::SketchMargin {
                        heads_first: true,
                        ..
                    })
                ))
            ),
            (Path::Sketches, scans_heads)
        );
        assert!(
            (0..3000)
                .filter(|&at| found.contains_key(&(at, at + 3000)))
                .count()
                >= 2970
        );
    }
}

#[test]
fn the_promise_holds_where_the_rotation_keeps_half_of_the_values() {
    let mut random = StdRng::seed_from_u64(11);
    let rows: Rows = embeddings(11, 2100)
        .into_iter()
        .map(|row| row.repeat(8))
        .collect();
    assert_promise(
        &rows,
        None,
        Metric::Cosine,
        threshold_at_share(&mut random, &rows, &rows, Metric::Cosine, 0.003),
        0.9,
    );
}

#[test]
fn the_promise_holds_for_both_sides_of_a_cross_join() {
    let (mut random, mut left) = (StdRng::seed_from_u64(5), embeddings(5, 4200));
    let (threshold, right) = (
        threshold_at_share(&mut random, &left, &left, Metric::L2, 0.002),
        left.split_off(3000),
    );
    assert_promise(&left, Some(&right), Metric::L2, threshold, 0.9);
    assert_promise(&right, Some(&left), Metric::L2, threshold, 0.9);
}

#[test]
fn a_row_on_both_sides_does_not_count_as_its_own_neighbour() {
    let (mut random, rows) = (StdRng::seed_from_u64(13), embeddings(13, 4000));
    let threshold = threshold_at_share(&mut random, &rows, &rows, Metric::L2, 0.0006);
    let (truth, data) = (
        brute_force(&rows, None, Metric::L2, threshold),
        Data::of(&rows),
    );
    for (seed, path) in (0..).zip([Path::Sketches, Path::Tiles].repeat(2)) {
        let mut job = job(32 << 20, 2);
        (job.seed, job.tuning.path, job.tuning.rows_per_cell) = (seed, Some(path), Some(40));
        let found = join_sides(&job, &[&data], 2, query(Metric::L2, threshold, 0.9), true).unwrap();
        let (pairs, rows) = recalls(&found, &truth, false);
        assert!(pairs >= 0.9 && rows >= 0.9, "{path:?}: {pairs}, {rows}");
    }
}

#[test]
fn every_kernel_finds_the_same_pairs_with_any_threads_and_spare_memory() {
    let (mut random, mut rows) = (StdRng::seed_from_u64(6), embeddings(6, 9000));
    let case = query(
        Metric::L2,
        threshold_at_share(&mut random, &rows, &rows, Metric::L2, 0.0005),
        0.9,
    );
    let (all, right) = (Data::of(&rows), Data::of(&rows.split_off(7000)));
    for sources in [&[&all][..], &[&Data::of(&rows), &right]] {
        let run = |kernel: Kernel, threads, spare, regroup| {
            let mut job = job(540 << 10, threads);
            (job.tuning.kernel, job.memory.spare, job.tuning.regroup) =
                (Some(kernel.name().into()), spare, Some(regroup));
            let found = try_join(&job, sources, case, true).unwrap();
            assert_eq!(path(&job), Path::Sketches);
            (found, job.stats.probes.get())
        };
        let (expected, probes) = run(Kernel::select(None), 2, 1 << 20, false);
        assert!(expected.len() > 3000);
        for (number, kernel) in Kernel::available().enumerate() {
            let (found, in_parts) = run(kernel, 1 + number % 2, 0, number == 0);
            assert!(found == expected, "{}", kernel.name());
            assert!(in_parts > probes, "the sketches were to be loaded in parts");
        }
    }
}

#[test]
fn a_few_rows_against_a_store_read_little_of_it() {
    let (folder, mut rows) = (tempfile::tempdir().unwrap(), embeddings(7, 30_000));
    plant_copies(&mut rows, 20);
    let (stored, store) = (rows.split_off(20), folder.path().join("s"));
    for part in stored.chunks(20_000) {
        Data::of(part)
            .write(&job(64 << 20, 2), &store, Metric::Cosine, Some(20))
            .unwrap();
    }
    let (job, truth) = (
        job(64 << 20, 2),
        brute_force(&rows, Some(&stored), Metric::Cosine, 0.05),
    );
    let sources = [&Data::of(&rows), &Data::of_store(&store).unwrap()];
    let found = try_join(&job, &sources, query(Metric::Cosine, 0.05, 0.95), true).unwrap();
    assert_true(&found, &truth);
    assert!(truth.len() >= 5 && found.len() == truth.len());
    assert!(
        job.stats.bytes_read.get() < snapshot(&store).unwrap().bytes() / 10,
        "{:?}",
        job.stats
    );
}

#[test]
fn copies_are_all_found_beside_a_huge_row_and_far_from_the_origin() {
    for (metric, offset) in [(Metric::L2, 0.0), (Metric::L2, 1e4), (Metric::Cosine, 0.0)] {
        let mut rows = embeddings(8, 3000);
        rows.iter_mut().flatten().for_each(|value| *value += offset);
        (0..600).for_each(|at| rows[at] = rows[1000 + at / 2].clone());
        (rows[700], rows[701]) = (vec![1e30; DIMENSIONS], vec![1e30; DIMENSIONS]);
        let job = job(32 << 20, 2);
        assert_eq!(
            join(&job, &rows, None, query(metric, 0.0, 0.9), true).len(),
            3 * 300 + 1
        );
        assert!(path(&job) == Path::Sketches && job.stats.rechecks.get() < 3000);
    }
}

#[test]
fn the_cheaper_path_is_taken() {
    let taken = |rows: &Rows, threshold| {
        let job = Job::for_test(4 << 20, 2);
        let found = join(&job, rows, None, query(Metric::L2, threshold, 0.9), false);
        assert!(10 * found.len() >= 9 * brute_force(rows, None, Metric::L2, threshold).len());
        path(&job)
    };
    let mut rows = embeddings(9, 4000);
    plant_copies(&mut rows, 200);
    assert_eq!(taken(&rows, 20.0), Path::Sketches);
    // In one tight clump, every pair would be a candidate.
    (0..1200).for_each(|at| rows[at] = rows[at].iter().map(|value| value / 100.0).collect());
    assert_eq!(taken(&rows, 20.0), Path::Tiles);
}

#[test]
fn a_clump_whose_pairs_all_lie_near_the_threshold_is_joined_exactly() {
    const CLUMP: usize = 1200;
    let mut rows = embeddings(12, 5000);
    plant_copies(&mut rows, 300);
    let middle = rows[4000].clone();
    // Two of these steps differ by 11.5 on average.
    for (row, step) in rows[1000..].iter_mut().zip(uniform(12, CLUMP, DIMENSIONS)) {
        *row = Vec::from_iter((middle.iter().zip(step)).map(|(x, y)| f64::from((x + y) as f32)));
    }
    let truth = brute_force(&rows, None, Metric::L2, 11.0);
    let in_clump = |&&(x, y): &&(usize, usize)| x >= 1000 && y < 1000 + CLUMP;
    for method in [Path::Sketches, Path::Leaves] {
        let run = |threads| {
            let mut job = job(4 << 20, threads);
            job.tuning.path = Some(method);
            let found = join(&job, &rows, None, query(Metric::L2, 11.0, 0.9), true);
            assert_eq!(path(&job), method, "{}", plan_of(&job));
            found
        };
        let found = run(2);
        assert_true(&found, &truth);
        assert!(found == run(1));
        assert!(
            found
                .keys()
                .filter(in_clump)
                .eq(truth.keys().filter(in_clump))
        );
        assert!(found.len() > 50_000 && recalls(&found, &truth, true).1 >= 0.9);
    }
}

#[test]
fn rows_that_get_their_cells_late_are_not_written_again_for_sketches() {
    let mut rows = embeddings(15, 8000);
    plant_copies(&mut rows, 100);
    let job = job(4 << 20, 2);
    let found = join(&job, &rows, None, query(Metric::L2, 15.0, 0.9), true);
    assert!(path(&job) == Path::Sketches && found.len() > 10);
    let data = (rows.len() * DIMENSIONS * size_of::<f32>()) as u64;
    assert!((data..data * 3 / 2).contains(&job.stats.bytes_written.get()));
}

#[test]
fn the_answers_for_each_row_hold_with_few_copies_and_with_many() {
    for copies in [10, 1500] {
        let mut rows = embeddings(10, 4000);
        plant_copies(&mut rows, 300);
        (0..copies).for_each(|at| rows[2000 + at] = rows[1999].clone());
        rows[1000][3] = f64::NAN;
        let (case, mut truth) = (query(Metric::L2, 15.0, 0.95), vec![0; rows.len()]);
        brute_force(&rows, None, Metric::L2, 15.0)
            .keys()
            .for_each(|&(x, y)| [x, y].into_iter().for_each(|row| truth[row] += 1));

        let job = job(2 << 20, 2);
        let counts = fold(&job, &rows, case, Fold::NeighbourCount);
        assert!(
            counts[0].null_count() == 1 && counts[0].is_null(1000) && path(&job) == Path::Sketches
        );
        assert!(
            numbers(&counts[0])
                .iter()
                .zip(&truth)
                .all(|(found, truth)| found <= truth)
        );
        assert!(
            numbers(&counts[0])
                .iter()
                .zip(&truth)
                .filter(|(found, truth)| found < truth)
                .count()
                < 20
        );
        assert!(
            job.stats.pairs.get() < 1000,
            "many copies must not become pairs"
        );
        assert_eq!(
            numbers(&fold(&job, &rows, case, Fold::Groups)[1])[1999],
            copies as i64 + 1
        );
        for (row, decision) in dedup(&job, &rows, case).into_iter().enumerate() {
            assert!(decision.is_some() || !(2000..2000 + copies).contains(&row));
            assert!(decision.is_none_or(
                |(kept, _)| kept < row && distance(Metric::L2, &rows[row], &rows[kept]) <= 15.0
            ));
        }
    }
}

/// The sketches in the fixture must keep their meaning, so this holds the rotation and the origin to what they were.
#[test]
fn a_store_of_format_2_finds_its_own_rows_by_its_sketches() {
    let store = Data::of_store(
        &std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/v2.vectors"),
    )
    .unwrap();
    let job = job(32 << 20, 2);
    let own = store.read(&job).unwrap().slice(1, 40);
    let found = try_join(
        &job,
        &[&Data::of_batch(own), &store],
        query(Metric::Cosine, 1e-4, 0.9),
        true,
    )
    .unwrap();
    assert!((0..40).all(|row| found.contains_key(&(row, row + 1))));
    assert!(path(&job) == Path::Sketches && job.stats.rechecks.get() < 2 * found.len() as u64);
}

#[test]
fn more_memory_does_not_turn_a_sparse_join_to_tiles() {
    let mut rows = embeddings(3, 30_000);
    plant_copies(&mut rows, 1000);
    for budget in [8 << 20, 1 << 30] {
        let job = Job::for_test(budget, 2);
        join(&job, &rows, None, query(Metric::L2, 10.0, 0.95), true);
        assert_ne!(path(&job), Path::Tiles, "{}", plan_of(&job));
    }
}

#[test]
fn a_plan_says_when_the_memory_is_too_short_for_sketches() {
    let job = Job::for_test(1 << 20, 2);
    join(
        &job,
        &embeddings(4, 18_000),
        None,
        query(Metric::L2, 1.0, 0.9),
        true,
    );
    let plan = job.stats.plans().largest.unwrap();
    assert_eq!(plan.path, Path::Tiles);
    assert!(
        plan.text
            .contains("no sketches: they need a limit of 2.6 MB"),
        "{}",
        plan.text
    );
}

#[test]
fn the_seed_rotates_the_sketches_of_a_join_and_not_those_of_a_store() {
    // All rows lie in one cell, and few probe. So only the rotation can change which pairs are candidates.
    let rows = embeddings(5, 3000);
    let few = Data::of(&embeddings(5, 100));
    let folder = tempfile::tempdir().unwrap();
    let store = folder.path().join("store");
    Data::of(&rows)
        .write(&job(32 << 20, 2), &store, Metric::L2, Some(1))
        .unwrap();
    let case = query(Metric::L2, 40.0, 0.9);
    let rechecks = |left: &Data, right: &Data, seed| {
        let mut job = job(32 << 20, 2);
        job.seed = seed;
        try_join(&job, &[left, right], case, true).unwrap();
        assert_eq!(path(&job), Path::Sketches);
        job.stats.rechecks.get()
    };
    let stored = Data::of_store(&store).unwrap();
    assert_eq!(rechecks(&few, &stored, 1), rechecks(&few, &stored, 2));

    // These rows take the one centre of a small store, and are sketched for the join.
    let small = folder.path().join("small");
    few.write(&job(32 << 20, 2), &small, Metric::L2, Some(1))
        .unwrap();
    let small = Data::of_store(&small).unwrap();
    let many = Data::of(&rows);
    assert_ne!(rechecks(&small, &many, 1), rechecks(&small, &many, 2));
}
