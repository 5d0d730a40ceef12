//! Divides a job's budget. No other module does.
//!
//! Everything here is a pure function of its arguments. There are two kinds of sizes:
//!
//! - [`PlanningSizes`] bound the samples and lists from which a join is planned. They decide *which* pairs are found, so
//!   they depend on the budget alone.
//! - A [`MemoryPlan`] sizes the buffers. They decide only how fast the pairs are found, so they depend on the threads too.
//!
//! ```text
//!  budget:  | fixed by the data | reads ahead | each thread's buffers | output | the phase's own store: the rest |
//! ```
//!
//! The last part is the cache of the tiles, the sketches, or a memory-full of rows. Its size is a function of the
//! bytes that are `free` when its phase starts, which include any spare memory.

const KB: usize = 1 << 10;
const MB: usize = 1 << 20;

/// No job works in less than this.
pub const LEAST_BUDGET: usize = MB;
/// An SSD needs about this many reads in flight to reach its full speed.
pub const READS_IN_FLIGHT: usize = 32;
/// The buffers that may be on their way to the disk, for each file that is being written.
pub const WRITES_IN_FLIGHT: usize = 4;
/// The most memory that rows may take when they are loaded as one bucket. Each attribute is then one array, whose offsets
/// may have only 32 bits.
pub const MOST_LOADED_BYTES: usize = 2 << 30;

/// With less than this for each thread, buffers get so small that more threads do no more work.
const BYTES_PER_THREAD: usize = 2 * MB;
/// The budget must hold this many vectors, and so must the share of each thread beyond the second.
const VECTORS_PER_THREAD: usize = 64;
/// A reader of a source, such as a Parquet file, keeps pages and batches of about this size that no limit counts.
const BYTES_PER_SOURCE_READER: usize = 8 * MB;

/// What the data demands of the memory, whatever the plan.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    /// The size of one vector in memory.
    pub vector_bytes: usize,
    /// The bytes that must stay in memory: centres, lists of extents, and what is kept for each row.
    pub fixed_bytes: usize,
}

impl Demand {
    /// The least budget that leaves room to work.
    pub fn least_budget(self) -> usize {
        let with_a_quarter_left = self.fixed_bytes.saturating_add(self.fixed_bytes / 3);
        with_a_quarter_left.max(VECTORS_PER_THREAD * self.vector_bytes)
    }
}

/// The bytes that each step of planning may use.
#[derive(Clone, Copy, Debug)]
pub struct PlanningSizes {
    pub budget: usize,
    /// The sampled rows that centres are trained on.
    pub training_rows: usize,
    /// The centres, with their codes and lists. They stay in memory throughout.
    pub centres: usize,
    /// An HNSW index of the centres.
    pub centre_index: usize,
    /// The scores of pairs of cells. They shrink before any row is sampled.
    pub cell_scores: usize,
    /// The pairs of cells that an exact join lists.
    pub cell_pairs: usize,
    /// The largest group of `within` whose pairs are all measured.
    pub small_group: usize,
    /// A table of the rows of one cell, in which copies are looked for.
    pub copy_table: usize,
    /// The same for the right rows of a nearest join, which has only one such table.
    pub thinning_table: usize,
    /// A quick sample, which only compares methods.
    pub glance: usize,
    /// The rows of each source that an estimate joins.
    pub trial_rows: usize,
    /// The rows of a survey that holds them all at once.
    pub survey_rows: usize,
    /// The rows of one round of a survey that grows.
    pub survey_round: usize,
    /// What a survey notes of its rows.
    pub evidence: usize,
    /// The sketches that a cost estimate takes to be in memory at once.
    pub sketches: usize,
    /// The trees of all rounds of a join by leaves.
    pub trees: usize,
    /// The largest group of signs that a round may have.
    pub sign_group: usize,
    /// The rows that a cost estimate takes to be in memory at once.
    pub loaded_rows: usize,
    /// A cost estimate takes a source of more bytes to be on disk.
    pub resident_source: usize,
}

impl PlanningSizes {
    pub fn new(budget: usize) -> Self {
        Self {
            budget,
            training_rows: budget * 3 / 8,
            centres: budget / 8,
            centre_index: budget / 2,
            cell_scores: budget / 2,
            cell_pairs: budget / 8,
            small_group: budget / 32,
            copy_table: (budget / 16).min(32 * MB),
            thinning_table: budget / 4,
            glance: budget / 16,
            trial_rows: budget / 8,
            survey_rows: budget / 4,
            survey_round: budget / 8,
            evidence: budget / 2,

            sketches: budget * 2 / 3,
            trees: budget / 4,
            sign_group: budget / 4,
            loaded_rows: budget / 2,
            resident_source: budget * 2 / 5,
        }
    }

    /// The codes and the lists of the rows that a nearest join improves together. A source of so many bytes may be in
    /// memory too.
    pub fn linked_rows(&self, source_bytes: usize) -> usize {
        let resident = if source_bytes <= self.resident_source {
            source_bytes
        } else {
            0
        };
        (self.budget - resident) / 4 * 3
    }

    /// The least budget in which a join by sketches may keep so many bytes for its probing rows.
    pub fn budget_for_probing_rows(bytes: usize) -> usize {
        3 * bytes
    }
}

/// The number of threads, and the size of every buffer in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryPlan {
    /// The budget, less what the data has fixed.
    working: usize,
    pub threads: usize,
    /// The threads that may each read a part of a source.
    pub source_readers: usize,
    /// What one read should ask for. A request is larger if one extent or one bucket is.
    pub request: usize,
    /// All reads that are in flight, or that wait for a thread to take them.
    pub read_ahead: usize,
    /// The rows that are written as one extent, or passed on as one chunk.
    pub chunk: usize,
    /// A bucket in memory, with its codes.
    pub bucket: usize,
    /// The most rows of a bucket. This caps the scratch space of two buckets, and the time that one thread spends on them.
    pub bucket_rows: usize,
    /// One batch of the answer.
    pub output_batch: usize,
}

impl MemoryPlan {
    /// `budget` should be at least [`Demand::least_budget`].
    pub fn new(budget: usize, cores: usize, demand: Demand) -> Self {
        let working = budget.saturating_sub(demand.fixed_bytes).max(budget / 4);
        let per_thread = BYTES_PER_THREAD.max(VECTORS_PER_THREAD * demand.vector_bytes);
        let threads = cores.clamp(1, (working / per_thread).max(2));
        let chunk = (working / 8 / (WRITES_IN_FLIGHT + threads)).min(MB);
        let read_ahead = (working / 12).min(2 * READS_IN_FLIGHT * MB);
        Self {
            working,
            threads,
            source_readers: threads.min((working / BYTES_PER_SOURCE_READER).max(2)),
            request: (read_ahead / READS_IN_FLIGHT).max(64 * KB).min(chunk),
            read_ahead,
            chunk,
            bucket: working / (8 * threads.max(4)),
            bucket_rows: if threads <= 8 { 4096 } else { 2048 },
            output_batch: (working / 48 / threads).min(MB),
        }
    }

    /// The size of each request of a pass over `total` bytes, such that every thread gets several.
    pub fn request_among(&self, total: usize) -> usize {
        (total / (8 * self.threads)).max(16 * KB).min(self.request)
    }

    /// All that a pass over stored rows takes: the reads ahead, and each thread's pages and decoded rows.
    pub fn streaming(&self) -> usize {
        // Buckets are limited in rows too, so a huge budget does not make them huge.
        self.read_ahead + self.threads * (self.chunk + self.bucket.min(16 * MB))
    }

    /// The output of all threads. Each has the parts of a batch, the batch, and one on its way to the consumer.
    pub fn output(&self) -> usize {
        3 * self.threads * self.output_batch
    }

    /// The buffers of one file that all threads write.
    pub fn writing(&self) -> usize {
        (self.threads + WRITES_IN_FLIGHT) * self.chunk
    }

    /// What is left of `free` beside a pass over stored rows and `others`.
    fn beside_streaming(&self, free: usize, others: usize) -> usize {
        free.saturating_sub(self.streaming() + others)
            .max(self.working / 8)
    }

    /// The rows that stay in memory while other rows stream past them.
    pub fn memory_full(&self, free: usize) -> usize {
        self.beside_streaming(free, 0)
    }
}

/// Building and reading stores.
impl MemoryPlan {
    /// The rows of a source that may stay in memory. Sorting them makes a copy, so they get a little under half.
    pub fn staged_rows(&self, free: usize) -> usize {
        free * 2 / 5
    }

    /// The readers of a source that is read again. The budget is full of other things by then, so they are fewer than at first.
    pub fn rereaders(&self) -> usize {
        (self.working / (4 * BYTES_PER_SOURCE_READER))
            .max(2)
            .min(self.source_readers)
    }

    /// The rows without a distance that may stay in memory, while the others stay in their source.
    pub fn odd_rows(&self) -> usize {
        self.working / 32
    }

    /// The rows that each of so many `threads` reads of a source in one go, while it waits for its turn to give them.
    pub fn stripe(&self, free: usize, threads: usize) -> usize {
        (free / 2 / threads).min(64 * MB)
    }

    /// The threads that read stripes of a source. A stripe must be long enough to be worth starting a reader.
    pub fn stripe_readers(&self, free: usize) -> usize {
        (free / 2 / (2 * BYTES_PER_SOURCE_READER)).clamp(1, self.source_readers)
    }

    /// The rows that are sorted into one segment. The rest is for reading, for writing, and for the lists of extents.
    pub fn sorted_run(&self, free: usize) -> usize {
        (free * 2 / 3).min(self.beside_streaming(free, self.writing() / 2))
    }

    /// The rows that may be rewritten in memory. Those that come from the disk leave most of the memory to the cache.
    pub fn rewritten_rows(&self, free: usize, are_in_memory: bool) -> usize {
        if are_in_memory { free / 3 } else { free / 12 }
    }

    /// The lists of extents of the segments that wait to be merged.
    pub fn extent_lists(&self) -> usize {
        self.working / 16
    }

    /// One request of a merge. Little else is in memory then, and large requests mean fewer reads of each segment.
    pub fn merge_request(&self) -> usize {
        (self.working / 4 / (WRITES_IN_FLIGHT + self.threads)).min(4 * MB)
    }

    /// The rows that a scan puts in order at once.
    pub fn ordered_rows(&self, free: usize) -> usize {
        free / 2
    }

    /// The pages that each thread downloads at a time.
    pub fn download(&self, free: usize) -> usize {
        (free / 2 / self.threads).min(32 * MB)
    }

    /// The rows that each thread sends to another process at a time.
    pub fn parcel(&self) -> usize {
        self.working / 8 / self.threads
    }
}

/// The tiles.
impl MemoryPlan {
    /// The buckets that one thread joins at a time.
    pub fn tile_batch(&self) -> usize {
        self.working / 9 / self.tile_batches()
    }

    /// The batches that are being joined, or that wait for a thread.
    fn tile_batches(&self) -> usize {
        (3 * self.threads / 2).max(3) - 1
    }

    /// The part of a schedule that is planned at a time.
    pub fn schedule(&self) -> usize {
        self.working / 32
    }

    /// The cache of buckets. Threads may still work on batches of so many bytes that the cache has let go.
    pub fn cache(&self, free: usize, batch: usize) -> usize {
        self.beside_streaming(free, self.tile_batches() * batch + self.schedule())
    }

    /// The sampled rows that predict the costs of a cluster's shares.
    pub fn cell_samples(&self) -> usize {
        self.working / 6
    }
}

/// The sketches.
impl MemoryPlan {
    /// The candidates that stay in memory. The others go to a file.
    pub fn resident_pairs(&self) -> usize {
        self.working / 32
    }

    /// The candidates that each thread gathers before it sets them aside.
    pub fn candidate_block(&self) -> usize {
        (self.working / 64 / self.threads).min(MB)
    }

    fn candidates(&self) -> usize {
        self.resident_pairs() + self.threads * self.candidate_block()
    }

    /// The least that a scan gets on all threads together.
    fn least_scan(&self) -> usize {
        self.working / 10
    }

    /// The sketches that are in memory at once. They leave room for the scan, and for `row_state` of the probing rows.
    pub fn sketches(&self, free: usize, row_state: usize) -> usize {
        self.beside_streaming(free, row_state + self.candidates() + self.least_scan())
    }

    /// The sketches that an executor keeps for its next task. They stay in memory during the recheck.
    pub fn kept_sketches(&self) -> usize {
        self.working / 4
    }

    /// Each thread's rows that wait to scan sketches. `free` is what the sketches have left.
    pub fn scan_batch(&self, free: usize) -> usize {
        let left = free.saturating_sub(self.streaming() + self.candidates());
        left.max(self.least_scan()) / self.threads
    }

    /// The block of each of so many `bins`, while one thread deals pairs out to them.
    pub fn dealt_block(&self, free: usize, bins: usize) -> usize {
        (free / 4 / bins).min(MB)
    }

    /// The rows that are copied to a file at a time, by a recheck that has a `memory_full`.
    pub fn copied_rows(&self, memory_full: usize) -> usize {
        memory_full * 3 / 4
    }
}

/// The leaves.
impl MemoryPlan {
    /// The signs of so many `rows` may stay in memory if they take no more. They leave room for all else that is kept for
    /// each row, and for a batch of groups.
    pub fn resident_signs(&self, free: usize, rows: usize) -> usize {
        const OTHER_BYTES_PER_ROW: usize = 40;
        (free.min(self.working) / 4 * 3).saturating_sub(rows * OTHER_BYTES_PER_ROW)
    }

    /// The groups of signs that are in memory at once. More than a few for each thread gain nothing if the signs are in
    /// memory too, and would only have to be paged in.
    pub fn sign_groups(&self, free: usize, are_resident: bool) -> usize {
        let room = self.beside_streaming(free, self.candidates()) / 8 * 7;
        if are_resident {
            room.min(self.threads * 32 * MB)
        } else {
            room
        }
    }

    /// The block of each of so many `batches`, while signs are dealt out to them. The blocks borrow the `room` of the
    /// groups, and each is read back as one request.
    pub fn dealt_signs(&self, room: usize, batches: usize) -> usize {
        (room / batches).min(self.request)
    }

    /// The list of all those blocks. It fits in what the groups leave.
    pub fn block_list(&self) -> usize {
        self.working / 8
    }
}

/// Groups, copies and folds.
impl MemoryPlan {
    /// The memory of each group of `within` that one thread joins alone, beside the groups of the other threads.
    pub fn group(&self, free: usize) -> usize {
        free.saturating_sub(self.output()) / self.threads
    }

    /// The largest group that can be joined in `memory`: it is sorted, coded and sampled there.
    pub fn rows_of_group(memory: usize) -> usize {
        if memory < LEAST_BUDGET {
            0
        } else {
            memory / Self::memory_for_group(1)
        }
    }

    /// The memory that joining a group of so many bytes takes.
    pub fn memory_for_group(bytes: usize) -> usize {
        4 * bytes
    }

    /// The threads that look for copies at once, each with a `table` of its own.
    pub fn copy_searchers(&self, table: usize) -> usize {
        (self.working / 4 / table).clamp(1, self.threads)
    }

    /// The budget with which each of so many `threads` streams rows on its own.
    pub fn own_stream(&self, threads: usize) -> usize {
        self.working / threads
    }

    /// The links of a dedup that all threads gather before they set them aside.
    pub fn link_blocks(&self) -> usize {
        self.working / 12
    }

    /// The values of one column that stay in memory while a fold's rows are given. They are copied once, and two columns may be.
    pub fn picked_values(&self, free: usize) -> usize {
        (free / 6).min(MOST_LOADED_BYTES / 2)
    }

    /// The links that are sorted at once.
    pub fn sorted_links(&self) -> usize {
        self.working / 8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes that dedup keeps for each row, which is more than any other function keeps.
    const FOLD_BYTES_PER_ROW: usize = 20;

    /// Budgets from 16 MB to 1 TB, with cores and data of all sizes.
    fn cases() -> Vec<(usize, usize, Demand)> {
        let mut cases = Vec::new();
        for budget in (24..=40).flat_map(|power| [1_usize << power, 5 << (power - 3)]) {
            for cores in [1, 2, 3, 8, 20, 32, 64, 128] {
                for dimensions in [2, 128, 768, 4096, 131_072] {
                    for rows in [0, 1_000, 400_000, 50_000_000, 10_000_000_000] {
                        for value_bytes in [4, 8] {
                            let demand = Demand {
                                vector_bytes: dimensions * value_bytes,
                                fixed_bytes: rows * FOLD_BYTES_PER_ROW,
                            };
                            cases.push((budget, cores, demand));
                        }
                    }
                }
            }
        }
        cases
    }

    /// What each phase has in memory at its peak, beside the fixed bytes. No buffer holds less than one row.
    fn peaks(plan: &MemoryPlan, vector: usize) -> [(&'static str, usize); 7] {
        let each_thread = |bytes: usize| plan.threads * bytes.max(vector);
        let streaming =
            plan.read_ahead + each_thread(plan.chunk) + each_thread(plan.bucket.min(16 * MB));
        let free = plan.working - plan.output();
        let joining = streaming + plan.output();

        let tiles = plan.tile_batches() * plan.tile_batch().max(vector)
            + plan.schedule()
            + plan.cache(free, plan.tile_batch());
        let links = plan.link_blocks() + plan.resident_pairs();
        let sketches = plan.sketches(free - links, 0);
        let scan = each_thread(plan.scan_batch(free - links - sketches));
        let merging = plan.merge_request() * (2 * plan.threads + WRITES_IN_FLIGHT);
        [
            ("sort", streaming + plan.sorted_run(plan.working)),
            ("merge", merging + plan.read_ahead + plan.extent_lists()),
            ("tiles", joining + tiles),
            (
                "sketches",
                joining + links + plan.candidates() + sketches + scan,
            ),
            ("memory-full", joining + plan.memory_full(free)),
            (
                "groups",
                plan.output() + each_thread(plan.group(plan.working)),
            ),
            (
                "scan",
                streaming + plan.ordered_rows(plan.working) + plan.writing(),
            ),
        ]
    }

    #[test]
    fn the_buffers_fit_in_the_budget_or_in_the_least_that_would_do() {
        let mut refused = 0;
        for (asked, cores, demand) in cases() {
            refused += usize::from(asked < demand.least_budget());
            let budget = asked.max(demand.least_budget());
            let plan = MemoryPlan::new(budget, cores, demand);
            for (phase, peak) in peaks(&plan, demand.vector_bytes) {
                // Rounding down may lose a few bytes of the quarter that is left to work in.
                assert!(
                    demand.fixed_bytes + peak <= budget + 4,
                    "{phase} takes {peak} of {budget} with {demand:?} and {plan:?}"
                );
            }
        }
        assert!(refused > 0 && refused < cases().len() / 2);
    }

    #[test]
    fn a_short_memory_gets_fewer_threads() {
        let threads = |budget, vector_bytes| {
            let demand = Demand {
                vector_bytes,
                fixed_bytes: 0,
            };
            MemoryPlan::new(budget, 128, demand).threads
        };
        assert_eq!(threads(1 << 30, 3072), 128);
        assert_eq!(threads(40 * MB, 3072), 20);
        assert_eq!(threads(1 << 30, 512 * KB), 32);
        assert_eq!(threads(LEAST_BUDGET, 8), 2);
    }

    #[test]
    fn all_reads_can_be_in_flight_from_a_limit_of_40_mb() {
        for (budget, cores, _) in cases().into_iter().filter(|case| case.0 >= 25 * MB) {
            let plan = MemoryPlan::new(budget, cores, Demand::default());
            assert!(
                plan.read_ahead / plan.request >= READS_IN_FLIGHT,
                "{plan:?}"
            );
        }
    }

    #[test]
    fn sketches_in_parts_leave_the_scan_its_share() {
        let plan = MemoryPlan::new(40 * MB, 2, Demand::default());
        let row_state = 8 * 500_000;
        let left = 40 * MB - row_state - plan.sketches(40 * MB, row_state);
        let scan = plan.threads * plan.scan_batch(left);
        assert!(scan >= 4 * MB && plan.streaming() + scan <= left);
    }
}
