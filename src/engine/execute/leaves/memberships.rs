//! Which rows are in which groups of a round, and how the records of some groups are brought together.
//!
//! A *batch* is a run of groups that fit in memory together.

use std::ops::Range;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::router::Router;
use super::signs::{Records, Signs};
use super::tree::Split;
use crate::engine::job::{Groups, Held, Job, Mutex, Result, cut_by_weight, zeroed_words};
use crate::engine::kernel::Kernel;
use crate::engine::store::{Bins, Extent, FullBins};

/// To write a copy of the signs and read it back takes about as long as this many passes over them.
const PASSES_PER_COPY: usize = 3;

pub(super) struct Memberships<'a> {
    job: &'a Job,
    signs: &'a Signs,
    /// The number of groups that each row is in.
    fan: usize,
    /// The groups of each row, one row after another.
    groups: Vec<AtomicU16>,
    /// The number of rows in each group.
    sizes: Vec<usize>,
    _held: Held,
}

/// The records of a batch.
pub(super) struct Batch {
    pub words: Vec<u64>,
    /// Each group, and the words that hold its records.
    pub places: Vec<(usize, Range<usize>)>,
    _held: Held,
}

impl Batch {
    /// Room for some groups, each of which comes with its number of words.
    pub fn empty(job: &Job, groups: impl Iterator<Item = (usize, usize)>) -> Self {
        let mut places = Vec::new();
        let mut end = 0;
        for (group, words) in groups {
            places.push((group, end..end + words));
            end += words;
        }
        Self {
            _held: job.memory.hold(end * size_of::<u64>()),
            words: zeroed_words(end),
            places,
        }
    }

    /// Each group, and its words.
    pub fn groups(&self) -> impl Iterator<Item = (usize, &[u64])> + Send {
        let places = self.places.iter();
        places.map(|(group, place)| (*group, &self.words[place.clone()]))
    }
}

impl<'a> Memberships<'a> {
    /// Sends each row to its nearest leaders, in one pass over the signs.
    pub fn find(job: &'a Job, kernel: Kernel, signs: &'a Signs, tree: &Split) -> Result<Self> {
        let fan = tree.fan(0);
        let held = job.memory.hold(signs.rows() * fan * size_of::<u16>());
        let groups = Vec::from_iter((0..signs.rows() * fan).map(|_| AtomicU16::new(0)));
        let state = || (Router::new(kernel), vec![0; tree.leaders.len()]);
        let states = signs.drain_all(job, state, |(router, sizes), first, records| {
            let nearest = router.nearest(&tree.leaders, fan, records.iter());
            for (place, group) in groups[signs.position(first) * fan..].iter().zip(nearest) {
                place.store(group, Relaxed);
                sizes[usize::from(group)] += 1;
            }
            Ok(())
        })?;
        let size = |group: usize| states.iter().map(|(_, sizes)| sizes[group]).sum();
        Ok(Self {
            job,
            signs,
            fan,
            groups,
            sizes: (0..tree.leaders.len()).map(size).collect(),
            _held: held,
        })
    }

    fn groups_of(&self, number: u32) -> impl Iterator<Item = usize> {
        let own = &self.groups[self.signs.position(number) * self.fan..][..self.fan];
        own.iter().map(|group| usize::from(group.load(Relaxed)))
    }

    fn record_bytes(&self) -> usize {
        self.signs.width * size_of::<u64>()
    }

    /// Calls `work` with one batch after another.
    pub fn each_batch(&self, mut work: impl FnMut(Batch) -> Result<()>) -> Result<()> {
        let Self { job, signs, .. } = *self;
        let plan = job.memory.plan();
        let room = plan.sign_groups(job.memory.free(), signs.are_resident());
        let bytes = self.sizes.iter().map(|rows| rows * self.record_bytes());
        let batches = cut_by_weight(bytes, room);
        let block_bytes = self.block_for_dealing(room, batches.len());
        let dealt = block_bytes.map(|block_bytes| self.deal(&batches, block_bytes));
        let dealt = dealt.transpose()?;
        for (bin, groups) in (0..).zip(batches) {
            work(self.gather(groups, dealt.as_ref().map(|bins| (bins, bin)))?)?;
        }
        Ok(())
    }

    /// Each batch takes a pass over all signs, unless they are first dealt out to the batches. If that pays and there is
    /// room for it, this is the size of each batch's block.
    fn block_for_dealing(&self, room: usize, batches: usize) -> Option<usize> {
        if self.signs.are_resident() || batches <= 1 + PASSES_PER_COPY * self.fan {
            return None;
        }
        let copies = self.groups.len() * self.record_bytes();
        let plan = self.job.memory.plan();
        let block_bytes = plan.dealt_signs(room, batches);
        let list_bytes = copies.div_ceil(block_bytes.max(1)) * Extent::LEAST_FOOTPRINT;
        let fits =
            list_bytes <= plan.block_list() && self.job.require_temp_space(copies as u64).is_ok();
        fits.then_some(block_bytes)
    }

    /// Writes each record, with its number, to the bin of each batch that has one of its groups.
    /// All threads fill the same block of a bin, so that more threads do not make smaller blocks.
    fn deal(&self, batches: &[Range<usize>], block_bytes: usize) -> Result<FullBins> {
        let Self { job, signs, .. } = *self;
        job.log(format_args!(
            "the signs are dealt out to {} batches",
            batches.len()
        ));
        let mut bin_of_group = vec![0; self.sizes.len()];
        for (bin, groups) in batches.iter().enumerate() {
            bin_of_group[groups.clone()].fill(bin);
        }
        // A block must end where a record ends.
        let block_len = (block_bytes / self.record_bytes()).max(1) * signs.width;
        let bins = Bins::new(job, 0);
        let writer = bins.shared_writer(batches.len(), block_len);
        let deal = |words: &mut Vec<u64>, first: u32, records: Records| {
            let mut wanted = Vec::new();
            for at in 0..records.len() {
                let own = wanted.len();
                for group in self.groups_of(first + at) {
                    if !wanted[own..].contains(&(bin_of_group[group], at)) {
                        wanted.push((bin_of_group[group], at));
                    }
                }
            }
            for (bin, members) in Groups::new(batches.len(), wanted.iter().copied()).iter() {
                words.resize(members.len() * signs.width, 0);
                for (place, &at) in words.chunks_exact_mut(signs.width).zip(members) {
                    records.get(at).copy_as(first + at, place);
                }
                writer.extend(bin as u32, bytemuck::cast_slice(words))?;
            }
            Ok(())
        };
        signs.drain_all(job, Vec::new, deal)?;
        writer.finish()?;
        bins.finish()
    }

    /// Copies the records of some `groups` out of the bin that they were `dealt` to, or else out of all signs.
    fn gather(&self, groups: Range<usize>, dealt: Option<(&FullBins, u32)>) -> Result<Batch> {
        let Self { job, signs, .. } = *self;
        let with_words = |group: usize| (group, self.sizes[group] * signs.width);
        let mut batch = Batch::empty(job, groups.clone().map(with_words));
        let mut rest = &mut batch.words[..];
        let mut take = |len: usize| Mutex::new(rest.split_off_mut(..len).unwrap_or_default());
        let unfilled = Vec::from_iter(batch.places.iter().map(|(_, place)| take(place.len())));

        match dealt {
            Some((bins, bin)) => bins.for_each(job, bin, &|block| {
                let records = signs.records(bytemuck::cast_slice(block));
                self.fill(&groups, &unfilled, records, |at| records.get(at).number());
                Ok(())
            })?,
            None => {
                let fill = |(): &mut (), first: u32, records: Records| {
                    self.fill(&groups, &unfilled, records, |at| first + at);
                    Ok(())
                };
                signs.drain_all(job, || (), fill)?;
            }
        }
        let is_full = unfilled.iter().all(|room| room.lock().is_empty());
        assert!(is_full, "each row of a group has been copied");
        Ok(batch)
    }

    /// Copies each of the `records` to those of the `groups` that it is in. `unfilled` has the words that each of them has
    /// left, and `number` gives the row of a record.
    fn fill(
        &self,
        groups: &Range<usize>,
        unfilled: &[Mutex<&mut [u64]>],
        records: Records,
        number: impl Fn(u32) -> u32,
    ) {
        let width = self.signs.width;
        let mut wanted = Vec::new();
        for at in 0..records.len() {
            for group in self.groups_of(number(at)) {
                if groups.contains(&group) {
                    wanted.push((group - groups.start, at));
                }
            }
        }
        let by_group = Groups::new(groups.len(), wanted.iter().copied());
        for (group, members) in by_group.iter().filter(|(_, members)| !members.is_empty()) {
            let room = unfilled[group]
                .lock()
                .split_off_mut(..members.len() * width);
            let room = room.expect("each row of a group was counted");
            for (place, &at) in room.chunks_exact_mut(width).zip(members) {
                records.get(at).copy_as(number(at), place);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::execute::leaves::tree::Sample;
    use crate::engine::job::mix;
    use crate::engine::kernel::STRETCH;

    const ROWS: usize = 60_000;
    const WIDTH: usize = 1 + STRETCH;

    /// Checks each group against the tree's own division of the rows. Returns the batches, and the passes that were read.
    fn gather_within(budget: usize) -> (usize, u64) {
        let job = Job::for_test(budget, 2);
        let kernel = Kernel::for_job(&job);
        let words = Vec::from_iter((0..(ROWS * WIDTH) as u64).map(mix));
        let (first, second) = words.split_at(ROWS / 3 * WIDTH);
        let signs = Signs::on_disk(&job, &[first, second], WIDTH);
        let records = signs.records(&words);
        let sample = Sample {
            records: signs.records(&words[..ROWS / 10 * WIDTH]),
            stride: 10,
            leaf_rows: 256,
            group_rows: ROWS,
        };
        let (tree, _) = Split::grow(&job, kernel, sample, 0).unwrap();
        let all = Vec::from_iter(0..records.len());
        let expected = tree.divide(&mut Router::new(kernel), records, &all, 0);

        let (mut batches, mut groups) = (0, 0);
        let check = |batch: Batch| {
            batches += 1;
            for (group, words) in batch.groups() {
                groups += 1;
                let members = signs.records(words);
                for member in members.iter() {
                    assert_eq!(member.signs(), records.get(member.number()).signs());
                }
                let mut numbers = Vec::from_iter(members.iter().map(|member| member.number()));
                numbers.sort_unstable();
                assert_eq!(numbers, expected.get(group));
            }
            Ok(())
        };
        let memberships = Memberships::find(&job, kernel, &signs, &tree).unwrap();
        memberships.each_batch(check).unwrap();
        assert_eq!(groups, tree.leaders.len());
        let passes = job.stats.bytes_read.get() / size_of_val(&words[..]) as u64;
        (batches, passes)
    }

    #[test]
    fn a_few_batches_take_a_pass_each() {
        let (batches, passes) = gather_within(8 << 20);
        assert!((2..=10).contains(&batches), "{batches}");
        assert_eq!(passes, 1 + batches as u64);
    }

    #[test]
    fn many_batches_get_the_same_groups_in_a_few_passes() {
        let (batches, passes) = gather_within(1 << 20);
        assert!(batches > 10 && passes <= 7, "{batches} in {passes}");
    }

    #[test]
    fn signs_are_not_dealt_if_the_list_of_their_blocks_would_not_fit() {
        let (batches, passes) = gather_within(300 << 10);
        assert!(
            batches > 10 && passes > batches as u64,
            "{batches} in {passes}"
        );
    }
}
