//! Appends, deletes and overwrites, on disk and on object storage, against a list of rows as the model.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use arrow::array::AsArray;
use arrow::datatypes::Float64Type;
use parking_lot::Mutex;
use rand::prelude::*;

use super::bucket::{Bucket, Files, Place};
use super::support::*;
use crate::engine::*;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

fn job() -> Job {
    let mut job = Job::for_test(16 << 20, 2);
    job.grace_period = Duration::ZERO;
    job
}

#[derive(Clone, Debug)]
enum Change {
    Create(Rows),
    Append(Rows),
    Delete(Vec<bool>),
    Overwrite(Rows),
}

impl Change {
    fn apply(&self, job: &Job, place: &Place) -> Result<()> {
        let Self::Create(rows) = self else {
            return self.apply_to(job, place.open()?);
        };
        let settings = StoreSettings {
            vector_column: 1,
            sort_by: None,
            wanted_cells: Some(8),
        };
        write(
            job,
            &StoreTarget::New {
                location: place.location(),
                metric: Metric::L2,
                settings,
            },
            rows,
        )
    }

    fn apply_to(&self, job: &Job, planned: Arc<Snapshot>) -> Result<()> {
        match self {
            Self::Create(rows) | Self::Append(rows) => {
                write(job, &StoreTarget::Append(planned), rows)
            }
            Self::Overwrite(rows) => write(job, &StoreTarget::Overwrite(planned), rows),
            Self::Delete(marks) => delete_rows(job, &planned, &marks.iter().copied().collect()),
        }
    }

    fn after(&self, before: &Rows) -> Rows {
        match self {
            Self::Create(rows) | Self::Overwrite(rows) => rows.clone(),
            Self::Append(rows) => [&before[..], rows].concat(),
            Self::Delete(marks) => before
                .iter()
                .zip(marks)
                .filter(|it| !it.1)
                .map(|it| it.0.clone())
                .collect(),
        }
    }
}

fn write(job: &Job, target: &StoreTarget, rows: &Rows) -> Result<()> {
    target
        .begin(job)?
        .write(job, Data::of(rows).input(job))
        .map(|count| assert_eq!(count, rows.len() as u64))
}

fn rows_of(store: Arc<Snapshot>) -> Result<Rows> {
    let read = Data::of_snapshot(store).read(&job())?;
    let vectors = read.column(1).as_fixed_size_list().iter().flatten();
    Ok(vectors
        .map(|row| row.as_primitive::<Float64Type>().values().to_vec())
        .collect())
}

/// None if there is no store.
fn rows_in(place: &Place) -> Rows {
    match place.open() {
        Err(error) if error.to_string().contains("there is no store") => Rows::new(),
        opened => opened.and_then(rows_of).unwrap(),
    }
}

fn page_files(place: &Place) -> usize {
    place
        .files()
        .iter()
        .filter(|(name, _)| name.ends_with(".pages"))
        .count()
}

#[track_caller]
fn assert_fails(outcome: Result<impl std::fmt::Debug>, message: &str) {
    let error = outcome.unwrap_err().to_string();
    assert!(error.contains(message), "{error}");
}

fn filled(place: Place, rows: &Rows) -> Place {
    Change::Create(rows.clone())
        .apply(&job(), &place)
        .map(|()| place)
        .unwrap()
}

#[test]
fn any_sequence_of_changes_leaves_the_rows_of_a_plain_table() {
    for (seed, place) in (0..).zip([Place::both(), Place::both()].concat()) {
        let (mut random, job, dimensions) = (
            StdRng::seed_from_u64(seed),
            job(),
            if seed < 2 { 3 } else { 200 },
        );
        let some_rows = |random: &mut StdRng| {
            let mut rows = uniform(random.random(), random.random_range(1..40), dimensions);
            rows.iter_mut()
                .for_each(|row| row[3.min(dimensions)..].fill(0.5));
            rows.iter_mut()
                .filter(|_| random.random_bool(0.1))
                .for_each(|row| row[0] = f64::INFINITY);
            rows
        };
        let mut model = some_rows(&mut random);
        let place = filled(place, &model);
        for _ in 0..60 {
            let share = *[0.02, 0.02, 0.3, 0.3, 1.0].choose(&mut random).unwrap();
            let change = match random.random_range(0..20) {
                0 => Change::Overwrite([some_rows(&mut random), model.clone()].concat()),
                1..6 => Change::Delete(model.iter().map(|_| random.random_bool(share)).collect()),
                _ => Change::Append(some_rows(&mut random)),
            };
            change.apply(&job, &place).unwrap();
            model = change.after(&model);

            let store = place.open().unwrap();
            assert_eq!(
                store.manifest.skipped() as usize,
                model.iter().filter(|row| row[0].is_infinite()).count()
            );
            assert_eq!(page_files(&place), store.manifest.files().count());
            assert!(rows_of(Arc::clone(&store)).unwrap() == model);
            let found = try_join(
                &job,
                &[&Data::of_snapshot(store)],
                query(Metric::L2, 0.4, 1.0),
                true,
            )
            .unwrap();
            assert!(
                found
                    .keys()
                    .eq(brute_force(&model, None, Metric::L2, 0.4).keys())
            );
        }
    }
}

#[test]
fn the_recall_promise_covers_the_rows_that_remain() {
    for dimensions in [8, 256] {
        let (mut random, mut job) = (StdRng::seed_from_u64(5), job());
        let (all, [place, _]) = (clumps(&mut random, 5000, dimensions, 1.0), Place::both());
        let (place, delete) = (
            filled(place, &all),
            Change::Delete((0..5000).map(|_| random.random_bool(0.5)).collect()),
        );
        delete.apply(&job, &place).unwrap();
        let (rows, store) = (delete.after(&all), Data::of_snapshot(place.open().unwrap()));
        let threshold = threshold_at_share(&mut random, &rows, &rows, Metric::L2, 0.002);
        let truth = brute_force(&rows, None, Metric::L2, threshold);
        job.tuning.path = (dimensions > 8).then_some(Path::Sketches);
        let broken = (0..10).filter(|&seed| {
            job.seed = seed;
            let found = try_join(&job, &[&store], query(Metric::L2, threshold, 0.9), true).unwrap();
            assert!(found.keys().all(|pair| truth.contains_key(pair)));
            recalls(&found, &truth, true).0 < 0.9
        });
        assert!(broken.count() <= 1);
    }
}

/// Calls `check` with a place, a change and the rows before it, for each kind of change. The third append merges.
fn for_each_change(check: impl Fn(&Place, &Change, &Rows)) {
    let (rows, delete) = (
        |seed| uniform(seed, 50, 4),
        |len| Change::Delete((0..len).map(|at| at % 3 == 0).collect()),
    );
    let append = |seed| Change::Append(rows(seed));
    let changes = [
        Change::Create(rows(0)),
        append(1),
        delete(100),
        append(2),
        append(3),
        delete(166),
        Change::Overwrite(rows(4)),
    ];
    for place in Place::both() {
        let mut model = Rows::new();
        for change in &changes {
            check(&place.like_with(&place.files()), change, &model);
            change.apply(&job(), &place).unwrap();
            model = change.after(&model);
        }
    }
}

/// The store has the rows from before the change or after it, and the next writes leave no trace of the attempt.
fn assert_whole(place: &Place, change: &Change, before: &Rows) -> bool {
    let (found, after) = (rows_in(place), change.after(before));
    assert!(found == *before || found == after);
    if found == *before {
        change.apply(&job(), place).unwrap();
    }
    if let Place::Remote(bucket) = place {
        bucket.age_by(8 * DAY);
    }
    let more = Change::Append(uniform(9, 1, 4));
    more.apply(&job(), place).unwrap();
    assert!(rows_in(place) == more.after(&after));
    let named = place.open().unwrap().manifest.files().count();
    assert_eq!(page_files(place), named);
    assert!(place.files().len() <= named + 3);
    found == after
}

#[test]
fn a_kill_at_every_write_leaves_the_old_store_or_the_new() {
    for_each_change(|place, change, before| {
        let images = Arc::new(Mutex::new(Vec::<Files>::new()));
        let (watched, taken) = (place.clone(), Arc::clone(&images));
        place.set_fault(Some(Arc::new(move |step| {
            step().inspect(|()| taken.lock().push(watched.files()))
        })));
        change.apply(&job(), place).unwrap();
        place.set_fault(None);
        let landed: Vec<bool> = images
            .lock()
            .iter()
            .map(|it| assert_whole(&place.like_with(it), change, before))
            .collect();
        assert!(landed.is_sorted() && !landed[0] && landed[landed.len() - 1]);
    });
}

#[test]
fn a_fault_at_every_write_leaves_the_old_store_or_the_new() {
    // A step may take effect and still report failure, and all later ones may fail too.
    for (takes_effect, lasts) in [(false, false), (true, false), (false, true), (true, true)] {
        for_each_change(|start, change, before| {
            for faulty in 0.. {
                let (place, steps) = (
                    start.like_with(&start.files()),
                    Arc::new(AtomicUsize::new(0)),
                );
                let counted = Arc::clone(&steps);
                place.set_fault(Some(Arc::new(move |step| {
                    let number = counted.fetch_add(1, Ordering::Relaxed);
                    if number < faulty || (number > faulty && !lasts) {
                        return step();
                    }
                    takes_effect.then(step);
                    Err(io::Error::other("a fault"))
                })));
                let outcome = change.apply(&job(), &place);
                place.set_fault(None);
                let has_landed = assert_whole(&place, change, before);
                assert!(outcome.map_or_else(
                    |error| error.to_string().contains("a fault"),
                    |()| has_landed
                ));
                if steps.load(Ordering::Relaxed) <= faulty {
                    break;
                }
            }
        });
    }
}

#[test]
fn a_reader_keeps_its_store_while_that_is_merged_and_overwritten() {
    for place in Place::both() {
        let (rows, mut patient) = (uniform(1, 50, 4), job());
        let place = filled(place, &rows);
        let (reader, overwrite) = (place.open().unwrap(), Change::Overwrite(uniform(2, 9, 4)));
        // On disk no grace is needed.
        patient.grace_period = if let Place::Disk(_) = place {
            Duration::ZERO
        } else {
            DAY
        };
        (0..4).for_each(|seed| {
            Change::Append(uniform(seed, 50, 4))
                .apply(&patient, &place)
                .unwrap()
        });
        Change::Delete(vec![true; 250])
            .apply(&patient, &place)
            .and_then(|()| overwrite.apply(&patient, &place))
            .unwrap();
        assert!(rows_of(Arc::clone(&reader)).unwrap() == rows);

        reader.release();
        overwrite.apply(&job(), &place).unwrap();
        assert_eq!(page_files(&place), 2);
        assert_fails(
            rows_of(reader),
            "has outlasted the writer's vector_join.grace_period",
        );
    }
}

#[test]
fn readers_on_other_threads_never_miss_a_file() {
    let [place, _] = Place::both();
    let place = filled(place, &uniform(0, 20, 4));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            (1..60)
                .try_for_each(|seed| Change::Overwrite(uniform(seed, 20, 4)).apply(&job(), &place))
        });
        while !writer.is_finished() {
            assert_eq!(rows_in(&place).len(), 20);
        }
        writer.join().unwrap().unwrap();
    });
}

#[test]
fn a_change_that_was_planned_on_an_older_store_drops_no_other_writers_rows() {
    let (rows, new) = (uniform(1, 30, 4), uniform(2, 5, 4));
    let first_half = Change::Delete((0..30).map(|at| at < 15).collect());
    let changes = [
        Change::Append(new.clone()),
        first_half,
        Change::Overwrite(uniform(3, 30, 4)),
    ];
    for (ours, theirs) in changes
        .iter()
        .flat_map(|ours| changes.iter().map(move |theirs| (ours, theirs)))
    {
        for place in Place::both() {
            let (place, mut patient) = (filled(place, &rows), job());
            patient.grace_period = DAY;
            let planned = place.open().unwrap();
            theirs.apply(&patient, &place).unwrap();
            let outcome = ours.apply_to(&job(), planned);
            let expected = match (ours, theirs) {
                (Change::Append(_), _) => {
                    outcome.map(|()| ours.after(&theirs.after(&rows))).unwrap()
                }
                (Change::Delete(_), Change::Append(_)) => {
                    outcome.map(|()| theirs.after(&ours.after(&rows))).unwrap()
                }
                _ => {
                    assert_fails(outcome, "another writer has changed the store");
                    theirs.after(&rows)
                }
            };
            assert!(rows_in(&place) == expected);
        }
    }
}

#[test]
fn racing_writers_all_land_or_fail_cleanly() {
    let [_, place] = Place::both();
    let (place, mut patient) = (&place, job());
    patient.grace_period = DAY;
    let race = |work: &(dyn Fn(u64) -> bool + Sync)| {
        std::thread::scope(|scope| {
            let threads = Vec::from_iter((0..6).map(|number| scope.spawn(move || work(number))));
            threads
                .into_iter()
                .filter_map(|thread| thread.join().unwrap().then_some(()))
                .count()
        })
    };
    let create = |_| Change::Create(uniform(99, 10, 4)).apply(&job(), place);
    assert_eq!(
        race(&|number| create(number)
            .map_err(|error| assert_fails(Err::<(), _>(error), "exists already"))
            .is_ok()),
        1
    );
    assert_eq!(page_files(place), 2);

    // An append that has begun goes after those that land meanwhile.
    let (late, target) = (
        uniform(98, 10, 4),
        StoreTarget::Append(place.open().unwrap()),
    );
    let begun = target.begin(&patient).unwrap();
    let append = |seed| {
        let mut own = job();
        own.grace_period = DAY;
        Change::Append(uniform(seed, 10, 4))
            .apply(&own, place)
            .is_ok()
    };
    assert_eq!(race(&|number| (5 * number..5 * number + 5).all(append)), 6);
    begun
        .write(&patient, Data::of(&late).input(&patient))
        .unwrap();
    let found = rows_in(place);
    assert!(found.len() == 320 && found[310..] == late);
    assert!((0..30).all(|seed| found.chunks(10).any(|rows| rows == uniform(seed, 10, 4))));
}

#[test]
fn a_server_without_conditional_puts_takes_no_write() {
    let place = Place::Remote(Arc::new(Bucket::without_conditional_puts()));
    assert_fails(
        Change::Create(uniform(1, 9, 4)).apply(&job(), &place),
        "has no conditional puts",
    );
    assert_eq!(place.files(), []);
}

#[test]
fn a_store_can_be_copied_between_a_folder_and_a_bucket() {
    let ([mut disk, remote], mut model) = (Place::both(), uniform(0, 20, 4));
    disk = filled(disk, &model);
    for seed in 1..4 {
        let append = Change::Append(uniform(seed, 20, 4));
        let renamed = |place: &Place, rename: fn(String) -> String| {
            Files::from_iter(
                place
                    .files()
                    .into_iter()
                    .map(|(name, bytes)| (rename(name), bytes)),
            )
        };
        let uploaded = remote.like_with(&renamed(&disk, |name| name[2..].to_owned()));
        append.apply(&job(), &uploaded).unwrap();
        let mut files = renamed(&uploaded, |name| format!("s/{name}"));
        files.retain(|(name, _)| seed == 1 || name != "s/MANIFEST");
        disk = disk.like_with(&files);
        append.apply(&job(), &disk).unwrap();
        model = append.after(&append.after(&model));
        assert!(rows_in(&disk) == model);
    }
}

#[test]
fn many_small_appends_leave_few_segments_and_write_each_row_a_few_times() {
    let ([_, place], job) = (Place::both(), job());
    let place = filled(place, &uniform(0, 200, 64));
    for seed in 1..300 {
        Change::Append(uniform(seed, 100 + seed as usize * 37 % 200, 64))
            .apply(&job, &place)
            .unwrap();
        assert!(place.open().unwrap().manifest.segments.len() <= 20);
    }
    assert!(job.stats.bytes_written.get() < 7 * place.open().unwrap().bytes());
}
