//! The speed of each kernel, in multiply-adds a second. With AVX-512, the CPU's own peak is measured too.
#![allow(unsafe_code, missing_docs)]

/// The layers are private, so their source is compiled again here.
#[path = "../../src/engine"]
#[allow(dead_code, unused_imports)]
mod engine {
    pub mod job;
    pub mod kernel;
    pub mod vector;
}

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use engine::kernel::{Estimates, Hits, Kernel, SHARERS, STRIP, Strip};
use engine::vector::{Codes, Metric, Points, Rotation, Row, Sketches, Space, Tables, push_sketch};
use rand::prelude::*;

/// The rows of a usual bucket.
const ROWS: usize = 256;

fn kernels(criterion: &mut Criterion) {
    for kernel in Kernel::available() {
        let mut group = criterion.benchmark_group(kernel.name());
        for dimensions in [128, 384, 768, 1536] {
            let mut random = StdRng::seed_from_u64(0);
            let mut points = || Points {
                dimensions,
                coordinates: (0..ROWS * dimensions)
                    .map(|_| random.random_range(-1.0..1.0))
                    .collect(),
            };
            let (space, origin, xs, ys) = (
                Space::new(Metric::L2, dimensions, 1.0, kernel),
                vec![0.0; dimensions],
                points(),
                points(),
            );
            let (left, right) = (
                Codes::of_points(&space, &xs, &origin),
                Codes::of_points(&space, &ys, &origin),
            );
            let (mut strip, mut hits, mut found, mut products) =
                (Strip::default(), Hits::default(), Vec::new(), Vec::new());
            let mut measure = |name: &str, pairs: usize, work: &mut dyn FnMut()| {
                group.throughput(Throughput::Elements((pairs * dimensions) as u64));
                group.bench_function(BenchmarkId::new(name, dimensions), |bencher| {
                    bencher.iter(&mut *work)
                });
            };
            measure("matches", ROWS * ROWS, &mut || {
                (0..ROWS).step_by(STRIP).for_each(|first| {
                    kernel.matches(
                        &mut strip,
                        left.all(),
                        first,
                        right.all(),
                        0..ROWS,
                        &mut hits,
                    )
                });
            });
            measure("nearest", ROWS * ROWS, &mut || {
                found.clear();
                kernel.nearest(&mut strip, left.all(), right.all(), &mut found);
            });
            measure("products", ROWS * ROWS, &mut || {
                products.clear();
                kernel.products(&mut strip, left.all(), right.all(), &mut products);
            });
            let (mut sketches, mut tables) = (Sketches::default(), Tables::new(dimensions, ROWS));
            for (row, (x, y)) in (0..).zip(xs.iter().zip(ys.iter())) {
                let mut sketch = Vec::new();
                push_sketch(&mut sketch, x, &origin);
                sketches.push(row, &sketch);
                tables.push(kernel, y);
            }
            let mut estimates = Estimates::default();
            measure("sketches", ROWS * ROWS, &mut || {
                for first in (0..ROWS).step_by(SHARERS) {
                    let points: [_; SHARERS] =
                        std::array::from_fn(|at| tables.get(first + at, 0.0, 0.0));
                    kernel.scan(sketches.blocks(u32::MAX), &points, &mut estimates);
                }
            });
            let (rotation, mut rotating) = (
                Rotation::new(dimensions, 0),
                Rotation::new(dimensions, 0).scratch(),
            );
            measure("rotate", 1, &mut || {
                _ = black_box(rotation.apply(kernel, &mut rotating))
            });
            measure("tables", 1, &mut || {
                tables.clear();
                tables.push(kernel, black_box(xs.get(0)));
            });
            measure("encode", ROWS, &mut || {
                drop(black_box(Codes::of_points(&space, &xs, &origin)))
            });
            measure("recheck", ROWS, &mut || {
                black_box(
                    xs.iter()
                        .zip(ys.iter())
                        .map(|(x, y)| space.distance((Row::of(x), 0.0), (Row::of(y), 0.0)))
                        .sum::<f64>(),
                );
            });
        }
    }
}

/// Nothing but the tile's multiply-add, on registers.
fn peak(#[allow(unused_variables)] criterion: &mut Criterion) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512vnni") {
        use std::arch::x86_64::{_mm512_dpbusd_epi32, _mm512_set1_epi8};
        const STEPS: usize = 10_000;
        const SUMS: usize = 12;

        #[target_feature(enable = "avx512f,avx512vnni")]
        fn run() {
            let factor = black_box(_mm512_set1_epi8(3));
            let mut sums = black_box([factor; SUMS]);
            for _ in 0..STEPS {
                for sum in &mut sums {
                    *sum = _mm512_dpbusd_epi32(*sum, factor, factor);
                }
            }
            black_box(sums);
        }
        let mut group = criterion.benchmark_group("avx512-vnni");
        // SAFETY: the CPU has the instructions.
        group
            .throughput(Throughput::Elements((64 * SUMS * STEPS) as u64))
            .bench_function("peak", |bencher| bencher.iter(|| unsafe { run() }));
    }
}

criterion_group!(all, peak, kernels);
criterion_main!(all);
