//! The pass over neighbours of neighbours where the rows do not fit in memory. Each row *hops* to the rows that its own
//! links list.
//!
//! A part has only those members of a circle that share its groups. Hops reach all the others: one run at a time is in
//! memory as the *targets*, and all rows stream past. They follow the lists as those were before the pass, so their order
//! does not matter. A hop along two links that are not new has been made before.

use std::ops::Range;

use super::lists::{Link, Lists};
use super::part::Part;
use super::shape::Shape;
use super::shelves::Shelves;
use crate::engine::job::{Groups, Job, Result};
use crate::engine::kernel::{Hits, Picks, Strip};
use crate::engine::store::Shelf;
use crate::engine::vector::CodedRows;

/// The codes of this many targets are on their way to the CPU's cache while as many others are compared.
const TARGETS_AT_A_TIME: usize = 8;

/// The rows of one run, and the links that lead to them.
struct Targets<'a> {
    part: &'a Part,
    numbers: &'a Range<u32>,
    /// The bound of each one's list before the pass.
    bounds: &'a [f32],
    /// For each row from number `first_listing` on, the targets that it lists.
    listed: Groups<Listed>,
    first_listing: u32,
}

/// A target's place in its run, and whether the link to it is new.
#[derive(Clone, Copy, Default)]
struct Listed(u32);

impl Listed {
    fn new(place: u32, is_new: bool) -> Self {
        Self(place << 1 | u32::from(is_new))
    }

    fn place(self) -> u32 {
        self.0 >> 1
    }

    fn is_new(self) -> bool {
        self.0 & 1 == 1
    }
}

/// Makes all hops once. The lists of the `shelves` must be settled.
pub(super) fn hop(job: &Job, shape: &Shape, shelves: &mut Shelves) -> Result<()> {
    let improved = Shelf::new(job, 0, 0);
    for (run, numbers) in shelves.runs().enumerate() {
        let part = shelves.load_run(run)?;
        part.lists.change_all(job, part.len(), Link::aged)?;
        if numbers.start < shape.right_rows {
            hop_to_run(job, shape, shelves, &part, numbers, &improved)?;
        }
        shelves.put_lists(&part, &improved)?;
        job.stats.done.add(part.len().into());
    }
    shelves.replace_lists(improved)
}

/// Offers rows to the lists of the `part`, which has these `numbers`. What the streaming rows gain goes to `improved`.
fn hop_to_run(
    job: &Job,
    shape: &Shape,
    shelves: &Shelves,
    part: &Part,
    numbers: &Range<u32>,
    improved: &Shelf,
) -> Result<()> {
    let bounds = Vec::from_iter((0..part.len()).map(|row| part.lists.bound(row)));
    // A run of hubs is listed far more often than others, and then takes several turns.
    let most_listed = numbers.len() * shape.circle_links() * 3 / 2;
    let mut listing_runs = shelves
        .runs()
        .enumerate()
        .filter(|(_, listing)| listing.start < shape.right_rows)
        .peekable();
    while let Some(&(_, first)) = listing_runs.peek() {
        let mut listed = Groups::default();
        while let Some((run, _)) = listing_runs.next_if(|_| listed.items() < most_listed) {
            let of_blocks = shelves.map_lists(run, |lists| listed_among(shape, lists, numbers))?;
            of_blocks.iter().for_each(|block| listed.append(block));
        }
        let _held = job.memory.hold(listed.len() * size_of::<usize>());
        job.memory.release_freed();
        let targets = Targets {
            part,
            numbers,
            bounds: &bounds,
            listed,
            first_listing: first.start,
        };
        stream_past(job, shape, shelves, &targets, improved)?;
    }
    Ok(())
}

/// For each of these `lists`, its first links that lead to one of the `numbers`.
fn listed_among(shape: &Shape, lists: &[&[Link]], numbers: &Range<u32>) -> Groups<Listed> {
    let mut listed = Groups::default();
    for list in lists {
        let links = list[..shape.circle_links()].iter();
        listed.push(
            links
                .filter(|link| numbers.contains(&link.number()))
                .map(|link| Listed::new(link.number() - numbers.start, link.is_new())),
        );
    }
    listed
}

/// Has all rows hop to the `targets`.
fn stream_past(
    job: &Job,
    shape: &Shape,
    shelves: &Shelves,
    targets: &Targets,
    improved: &Shelf,
) -> Result<()> {
    for (run, numbers) in shelves.runs().enumerate() {
        let (lists, _held) = shelves.load_lists(run)?;
        let hopper = || Hopper::new(job, shape, targets, &lists, numbers.start);
        // Each block is listed in memory, so a thread gathers its gains until they fill one.
        let block_words = shelves.rows_per_block(shape.list_width()) * shape.list_width();
        let set_aside = |hopper: &mut Hopper| {
            improved.push_words(run as u32, 0, std::mem::take(&mut hopper.records))
        };
        let hoppers = shelves.drain_codes(run, hopper, |hopper, codes| {
            hopper.hop_all(codes);
            if hopper.records.len() < block_words {
                return Ok(());
            }
            set_aside(hopper)
        })?;
        for mut hopper in hoppers.into_iter().filter(|it| !it.records.is_empty()) {
            set_aside(&mut hopper)?;
        }
    }
    Ok(())
}

/// One thread's scratch space.
struct Hopper<'a> {
    job: &'a Job,
    shape: &'a Shape,
    targets: &'a Targets<'a>,
    /// Those of the streaming rows, from number `first` on.
    lists: &'a Lists,
    first: u32,
    /// The places of the targets that one row reaches, and a bit for each place.
    reached: Vec<u32>,
    is_reached: Vec<u64>,
    gains: Vec<Link>,
    /// The number of each streaming row that has found nearer ones, and a list of those.
    records: Vec<u64>,
    picks: [Picks; 2],
    strip: Strip,
    hits: Hits,
}

impl<'a> Hopper<'a> {
    fn new(
        job: &'a Job,
        shape: &'a Shape,
        targets: &'a Targets,
        lists: &'a Lists,
        first: u32,
    ) -> Self {
        Self {
            job,
            shape,
            targets,
            lists,
            first,
            reached: Vec::new(),
            is_reached: vec![0; targets.numbers.len().div_ceil(64)],
            gains: Vec::new(),
            records: Vec::new(),
            picks: Default::default(),
            strip: Strip::default(),
            hits: Hits::default(),
        }
    }

    fn hop_all(&mut self, codes: &CodedRows) {
        let mut compared = 0;
        for row in 0..codes.len() {
            let number = codes.number(row);
            let last = self.lists.with(number - self.first, |list| {
                self.reach(number, list);
                list[list.len() - 1]
            });
            compared += self.reached.len() as u64;
            self.compare(codes, row, last);
            if !self.gains.is_empty() {
                self.gains.sort_unstable();
                self.gains.resize(self.shape.links, Link::NONE);
                self.records.push(number.into());
                self.records.extend(self.gains.drain(..).map(|link| link.0));
            }
        }
        self.job.stats.distance_computations.add(compared);
    }

    /// Finds the targets that are two links from the row with this `number` and this `list`, and not in it.
    fn reach(&mut self, number: u32, list: &[Link]) {
        let Targets {
            numbers,
            listed,
            first_listing,
            ..
        } = self.targets;
        let mut add = |place: u32| {
            let word = &mut self.is_reached[place as usize / 64];
            let bit = 1 << (place % 64);
            let is_first = *word & bit == 0;
            *word |= bit;
            is_first
        };
        let own_links = list.iter().map(|link| link.number());
        let known = own_links
            .chain([number])
            .filter(|known| numbers.contains(known))
            .map(|known| known - numbers.start);
        for place in known.clone() {
            add(place);
        }

        self.reached.clear();
        for link in &list[..self.shape.circle_links()] {
            let listing = link.number().wrapping_sub(*first_listing) as usize;
            if listing >= listed.len() {
                continue;
            }
            for target in listed.get(listing) {
                if (link.is_new() || target.is_new()) && add(target.place()) {
                    self.reached.push(target.place());
                }
            }
        }
        for place in known.chain(self.reached.iter().copied()) {
            self.is_reached[place as usize / 64] = 0;
        }
    }

    /// Compares a `row` of the `codes` with the targets that it has reached. It gains those that are before its `last` link.
    fn compare(&mut self, codes: &CodedRows, row: u32, last: Link) {
        let Targets {
            part,
            numbers,
            bounds,
            ..
        } = *self.targets;
        let number = codes.number(row);
        let [own_picks, picks] = &mut self.picks;
        let own = codes.pick(&[row], own_picks);
        let prefetch = |places: &[u32]| places.iter().for_each(|&place| part.codes.prefetch(place));
        let mut lots = self.reached.chunks(TARGETS_AT_A_TIME).peekable();
        prefetch(lots.peek().copied().unwrap_or_default());
        while let Some(places) = lots.next() {
            prefetch(lots.peek().copied().unwrap_or_default());
            let others = part.codes.pick(places, picks);
            let kernel = self.shape.space.kernel;
            kernel.values(&mut self.strip, own, others, &mut self.hits);
            for (_, at, value) in self.hits.iter() {
                let place = places[at];
                let estimate = Link::estimate_of(value);
                let link = Link::new(estimate, numbers.start + place);
                if link < last {
                    self.gains.push(link);
                }
                if estimate <= bounds[place as usize] && number < self.shape.right_rows {
                    part.lists.offer(place, &[Link::new(estimate, number)]);
                }
            }
        }
    }
}
