//! Stores under appends, several writers, and damage.

use std::path::Path;

use rand::prelude::*;

use super::support::*;
use crate::engine::*;

fn job() -> Job {
    Job::for_test(64 << 20, 2)
}

fn self_join(job: &Job, path: &Path, threshold: f64, recall: f64) -> Result<Found> {
    try_join(
        job,
        &[&Data::of_store(path)?],
        query(Metric::L2, threshold, recall),
        true,
    )
}

#[test]
fn the_recall_promise_outlasts_a_hundred_drifting_appends() {
    let (mut job, folder, mut rows) = (job(), tempfile::tempdir().unwrap(), uniform(21, 9000, 6));
    rows.iter_mut()
        .enumerate()
        .skip(4000)
        .for_each(|(at, row)| row[0] += (at - 4000) as f64 / 1000.0);
    let (whole, path) = (batch(&rows), folder.path().join("s"));
    for (start, len) in
        std::iter::once((0, 4000)).chain((4000..9000).step_by(50).map(|start| (start, 50)))
    {
        assert_eq!(
            Data::of_batch(whole.slice(start, len))
                .write(&job, &path, Metric::L2, Some(80))
                .unwrap(),
            len as u64
        );
    }
    assert!(Data::of_store(&path).unwrap().read(&job).unwrap() == whole);
    let truth = brute_force(&rows, None, Metric::L2, 0.6);
    assert!(
        self_join(&job, &path, 0.6, 1.0)
            .unwrap()
            .keys()
            .eq(truth.keys())
    );
    let broken = (0..20).filter(|&seed| {
        job.seed = seed;
        self_join(&job, &path, 0.6, 0.9).unwrap().len() * 10 < truth.len() * 9
    });
    assert!(broken.count() <= 1);
}

#[test]
fn writers_take_turns_and_readers_see_whole_appends() {
    let (folder, data) = (tempfile::tempdir().unwrap(), Data::of(&uniform(22, 100, 4)));
    let (path, one) = (folder.path().join("s"), data.read(&job()).unwrap());
    let append = || data.write(&job(), &path, Metric::L2, None).unwrap();
    let whole_appends = || {
        let rows = Data::of_store(&path).unwrap().read(&job()).unwrap();
        assert!(
            (0..rows.num_rows())
                .step_by(100)
                .all(|start| rows.slice(start, 100) == one)
        );
        rows.num_rows() / 100
    };
    append();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| (0..8).map(|_| append()).sum::<u64>());
        }
        assert!((0..20).map(|_| whole_appends()).is_sorted());
    });
    assert_eq!(whole_appends(), 17);
    assert_eq!(
        self_join(&job(), &path, 0.0, 1.0).unwrap().len(),
        100 * 17 * 16 / 2
    );
}

#[test]
fn a_cut_altered_or_missing_file_is_an_error_that_names_it() {
    let (job, folder, mut random) = (
        job(),
        tempfile::tempdir().unwrap(),
        StdRng::seed_from_u64(24),
    );
    let path = folder.path().join("s");
    Data::of(&uniform(23, 600, 4))
        .write(&job, &path, Metric::L2, None)
        .unwrap();
    let read_error = || {
        Data::of_store(&path)
            .and_then(|store| store.read(&job))
            .unwrap_err()
            .to_string()
    };
    for file in files(&path).iter().filter(|file| !file.ends_with("LOCK")) {
        let (sound, name) = (
            std::fs::read(file).unwrap(),
            file.file_name().unwrap().to_str().unwrap(),
        );
        for round in 0..30 {
            let (mut bytes, at) = (sound.clone(), random.random_range(0..sound.len()));
            match round % 3 {
                0 => bytes.truncate(at),
                1 if bytes.len() > 8192 => bytes[..8192].rotate_left(4096),
                _ => bytes[at] ^= 1 << random.random_range(0..8),
            }
            if round == 0 {
                std::fs::remove_file(file)
            } else {
                std::fs::write(file, bytes)
            }
            .unwrap();
            for error in [
                read_error(),
                self_join(&job, &path, 0.1, 1.0).unwrap_err().to_string(),
            ] {
                assert!(error.contains(name), "{name}: {error}");
            }
        }
        std::fs::write(file, sound).unwrap();
    }
    let manifest = path.join("MANIFEST");
    std::fs::write(
        &manifest,
        std::fs::read_to_string(&manifest)
            .unwrap()
            .replacen("store 2 ", "store 3 ", 1),
    )
    .unwrap();
    assert!(
        read_error().contains("has store format version 3, and this release reads up to version 2")
    );
}
