//! Decides the candidates from their stored values, a group of rows at a time.
//!
//! A group's own rows, its *anchors*, fill the memory, and the other rows of its pairs, its *guests*, stream past.
//! A few groups are consecutive rows, and are read where they lie. Many are made of near homes, so that they
//! have few guests, and all their rows are first copied to a file in that order.

use std::ops::Range;

use arrow::buffer::BooleanBuffer;

use super::candidates::{Graph, pack, unpack};
use super::hubs::Hubs;
use super::measure::{Group, Ordered};
use super::regroup::{Lot, copied_types, copy_rows};
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::sweep::{Outbox, Stream};
use crate::engine::execute::{Join, Side};
use crate::engine::job::{
    Groups, Job, MOST_LOADED_BYTES, Phase, Result, cut_by_weight, unset_bits,
};
use crate::engine::store::{Bins, FullBins, Piece, SEEK_BYTES, Segment, Selection, Spill};

/// Each group of a nearest join has guests everywhere. Copying them writes and reads each row three or four times, which
/// costs as much as this many passes over all rows (phases, text).
const MOST_NEAREST_PASSES: usize = 24;
/// Rows with a candidate that would fill the budget this many times are all but sure to be copied.
const COPIED_BUDGETS: u64 = 3;

pub struct Recheck<'a> {
    pub job: &'a Job,
    pub join: &'a Join<'a>,
    /// The probing side, which has the anchors, and the indexed side.
    pub sides: [&'a Side<'a>; 2],
    /// What the indexed side's rows are numbered from. It is 0 in a self-join.
    pub offset: u32,
}

/// The candidates, each with an anchor first, in a bin for each group.
struct Grouped {
    /// For each probing row that has a candidate.
    group_of: Vec<u32>,
    pairs: FullBins,
}

/// Fails unless there is temporary space for the recheck of a self-join in which this share of the rows is `matched`.
pub fn require_room_for_copies(job: &Job, join: &Join, matched: f64) -> Result<()> {
    let row_bytes = join.space.dimensions * join.element().bytes();
    let bytes = (matched * join.rows() as f64 * row_bytes as f64) as u64;
    // Fewer rows may be read where they lie.
    let budget = job.memory.planning().budget;
    let is_copied = bytes > COPIED_BUDGETS * budget as u64;
    if is_copied && join.right.is_none() {
        let memory = job.memory.plan().memory_full(budget);
        let at_a_time = groups_at_a_time(memory, join.rows()) as u64 * memory as u64;
        job.require_temp_space(bytes.min(at_a_time))?;
    }
    Ok(())
}

/// The groups whose rows are copied together. Until then, each takes two bits of `memory` for each of the `rows`.
fn groups_at_a_time(memory: usize, rows: u64) -> usize {
    (memory / rows.max(1) as usize).max(1)
}

impl Recheck<'_> {
    /// Hands on the candidates that are within the threshold, and the pairs of any `hubs` that were taken from them.
    pub fn run(&self, graph: Graph, hubs: Option<Hubs>, collectors: Collectors) -> Result<()> {
        let anchors_are_left = std::ptr::eq(self.sides[0], self.join.left);
        self.each_group(graph, 0, &|group| {
            let outbox = || Outbox::new(self.job, collectors);
            Outbox::finish_all(group.measure(outbox, |outbox, others, pairs| {
                std::mem::swap(&mut outbox.pairs, pairs);
                outbox.hand_over_as(&group.anchors, others.rows, anchors_are_left)
            })?)
        })?;
        hubs.map_or(Ok(()), |hubs| hubs.join(self.job, self.join, collectors))
    }

    /// Calls `decide` with each group in turn. It may take `added_bytes` for each anchor.
    /// In a nearest join the first row of each candidate is its anchor, so a group has all that are of its anchors.
    pub fn each_group(
        &self,
        graph: Graph,
        added_bytes: usize,
        decide: &dyn Fn(&Group) -> Result<()>,
    ) -> Result<()> {
        let job = self.job;
        let [probing, _] = self.sides;
        let total = graph.len();
        job.begin(Phase::Recheck, total as u64);
        // Each probing row gets the number of its group.
        let _held = job.memory.hold(graph.degrees.len() * size_of::<u32>());
        let memory = job.memory.plan().memory_full(job.memory.free());

        let marked =
            || (0..graph.degrees.len() as u32).filter(|&row| graph.degrees[row as usize] > 0);
        let (mut count, mut group_of) = self.cut(&graph, marked(), added_bytes, memory);
        let regroups = job
            .tuning
            .regroup
            .unwrap_or_else(|| self.regrouping_pays(count, marked().count(), total));
        if regroups {
            let by_home = Groups::new(
                graph
                    .homes
                    .iter()
                    .max()
                    .map_or(0, |&last| last as usize + 1),
                marked().map(|row| (graph.homes[row as usize] as usize, row)),
            );
            (count, group_of) = self.cut(
                &graph,
                by_home.iter().flat_map(|(_, rows)| rows).copied(),
                added_bytes,
                memory,
            );
        }
        let place = if regroups {
            "copied to a file"
        } else {
            "read where they lie"
        };
        job.log(format_args!(
            "{total} candidates are rechecked in {count} groups, whose rows are {place}"
        ));
        let pairs = if count > 1 {
            let by_degree = regroups && self.join.goal.ranking.is_none();
            self.deal(&graph, &group_of, count, by_degree)?
        } else {
            graph.pairs
        };
        let grouped = Grouped { group_of, pairs };
        let homes = graph.homes;
        drop(graph.degrees);

        let run =
            |pairs: Vec<u64>, members: &[BooleanBuffer; 2], [anchors, guests]: [Stream; 2]| {
                if pairs.is_empty() {
                    return Ok(());
                }
                job.stats.done.add(pairs.len() as u64);
                let added = added_bytes * members[0].count_set_bits();
                let _held = job.memory.hold(size_of_val(&pairs[..]) + added);
                let candidates = Ordered::new(job, pairs, members, self.offset, &homes)?;
                job.memory.release_freed();
                let space = &self.join.space;
                decide(&Group {
                    job,
                    space,
                    threshold: self.join.goal.threshold,
                    candidates,
                    anchors: anchors.load(job, space)?,
                    guests,
                })
            };
        if !regroups {
            return (0..count).try_for_each(|group| {
                let (pairs, members) = self.load(&grouped, group)?;
                let pieces =
                    [0, 1].map(|at| Piece::filter_all(&self.sides[at].pieces, &members[at]));
                run(
                    pairs,
                    &members,
                    [0, 1].map(|at| Stream::of_side(job, self.sides[at], &pieces[at])),
                )
            });
        }
        let types = self.sides.map(copied_types);
        let mut groups = 0..0;
        while groups.end < count {
            let members = self.members_to_copy(&grouped, groups.end..count, memory, total)?;
            groups = groups.end..groups.end + members.len();
            let copies = self.copy(groups.clone(), members, memory)?;
            let all: Vec<Piece> = copies.iter().flat_map(Segment::pieces).collect();
            for group in groups.clone() {
                let (pairs, members) = self.load(&grouped, group)?;
                let stream = |at: usize| {
                    let selection = Selection::of_rows(true, (0..types[at].len()).collect());
                    Stream::typed(
                        job,
                        Piece::of_cell(&all, (2 * group + at) as u32),
                        selection,
                        &types[at],
                        probing.element,
                    )
                };
                run(pairs, &members, [0, 1].map(stream))?;
            }
            drop(all);
            job.discard(copies);
        }
        Ok(())
    }

    /// Cuts probing rows into groups that fit in `memory` with their pairs. Returns their number, and each row's.
    fn cut(
        &self,
        graph: &Graph,
        rows: impl Iterator<Item = u32> + Clone,
        added_bytes: usize,
        memory: usize,
    ) -> (usize, Vec<u32>) {
        let side = self.sides[0];
        let starts = Piece::starts(&side.pieces);
        let sizes: Vec<usize> = side
            .pieces
            .iter()
            .map(|piece| side.loaded_row_bytes(piece))
            .collect();
        let vector_bytes = self.join.space.dimensions * side.element.bytes();
        let weight = |row: u32| {
            let size = sizes[starts.partition_point(|&start| start <= row as usize) - 1];
            let pairs = size_of::<u64>() * graph.degrees[row as usize] as usize;
            (size + pairs + added_bytes)
                .max((size - vector_bytes) * memory.div_ceil(MOST_LOADED_BYTES))
        };
        let runs = cut_by_weight(rows.clone().map(weight), memory);
        let mut group_of = vec![0; graph.degrees.len()];
        let groups = runs
            .iter()
            .zip(0..)
            .flat_map(|(run, group)| std::iter::repeat_n(group, run.len()));
        for (row, group) in rows.zip(groups) {
            group_of[row as usize] = group;
        }
        (runs.len(), group_of)
    }

    /// Compares the bytes that each way would move. A write counts twice, since no recheck goes on beside it.
    fn regrouping_pays(&self, groups: usize, anchors: usize, pairs: usize) -> bool {
        let row = self.join.space.dimensions * self.sides[1].element.bytes();
        let rows = self.sides[1].rows() as usize;
        let read = |wanted: usize, among: usize| (wanted * (row + SEEK_BYTES)).min(among * row);
        let is_in_memory = self.sides[1]
            .pieces
            .iter()
            .all(|piece| piece.file.is_in_memory());
        if self.join.goal.ranking.is_some() {
            return groups > MOST_NEAREST_PASSES && !is_in_memory;
        }
        let each = pairs / groups.max(1);
        // In a self-join, the guests come after the anchors.
        let (direct, copied) = match self.offset {
            0 => (
                (1..groups)
                    .map(|later| read(each.min(anchors * later / groups), rows * later / groups))
                    .sum(),
                3 * row * (anchors + anchors.min(pairs / 4)),
            ),
            _ => (
                groups * read(each, rows),
                read(pairs, rows) + 3 * row * (anchors + pairs.min(2 * rows)),
            ),
        };
        // Each group would read all of a source.
        let is_in_source = self.sides.iter().any(|side| side.is_in_source());
        groups > 1 && !is_in_memory && (is_in_source || copied < direct)
    }

    /// Gives each pair to the group of one of its rows. A row with many pairs is the better guest, since one copy serves them all.
    fn deal(
        &self,
        Graph { pairs, degrees, .. }: &Graph,
        group_of: &[u32],
        count: usize,
        by_degree: bool,
    ) -> Result<FullBins> {
        let job = self.job;
        let bins = Bins::new(job, 0);
        let block_bytes = job.memory.plan().dealt_block(job.memory.free(), count);
        let mut writer = bins.writer(count, block_bytes);
        let _held = job.memory.hold(count * block_bytes);
        pairs.read(job, 0, &mut |words| {
            for (first, second) in words.iter().map(|&pair| unpack(pair as u64)) {
                let swaps = by_degree
                    && degrees
                        .get(second)
                        .is_some_and(|&degree| degree < degrees[first]);
                let (anchor, other) = if swaps {
                    (second, first)
                } else {
                    (first, second)
                };
                writer.push(group_of[anchor], pack(anchor as u32, other as u32))?;
            }
            job.check()
        })?;
        writer.finish()?;
        bins.finish()
    }

    /// A group's pairs, its anchors among the probing rows, and its guests among the indexed rows.
    fn load(&self, grouped: &Grouped, group: usize) -> Result<(Vec<u64>, [BooleanBuffer; 2])> {
        let mut pairs = Vec::with_capacity(grouped.pairs.bytes(group as u32) / size_of::<u64>());
        let [mut anchors, mut guests] = self.sides.map(|side| unset_bits(side.rows() as usize));
        grouped.pairs.read(self.job, group as u32, &mut |words| {
            pairs.extend_from_slice(bytemuck::cast_slice(words));
            for (anchor, other) in words.iter().map(|&pair| unpack(pair as u64)) {
                anchors.set_bit(anchor, true);
                match grouped.group_of.get(other) == Some(&(group as u32)) {
                    true => anchors.set_bit(other, true),
                    false => guests.set_bit(other - self.offset as usize, true),
                }
            }
            self.job.check()
        })?;
        Ok((pairs, [anchors.finish(), guests.finish()]))
    }

    /// The members of the first of some `groups`: of as many as there is room for, in `memory` and beside so many
    /// `candidates` on disk. The others will take another pass.
    fn members_to_copy(
        &self,
        grouped: &Grouped,
        groups: Range<usize>,
        memory: usize,
        candidates: usize,
    ) -> Result<Vec<[BooleanBuffer; 2]>> {
        let row_bytes = self.join.space.dimensions * self.join.element().bytes();
        let rows = self.offset as usize + self.sides[1].rows() as usize;
        let room = self.job.temp_allowance(rows * row_bytes);
        // Candidates that fill the room alone must not leave each group a pass of its own.
        let mut bytes = (candidates * size_of::<u64>()).min(room / 2);
        let mut all = Vec::new();
        for group in groups.take(groups_at_a_time(memory, self.sides[1].rows())) {
            let (_, members) = self.load(grouped, group)?;
            bytes += row_bytes
                * members
                    .iter()
                    .map(BooleanBuffer::count_set_bits)
                    .sum::<usize>();
            if bytes > room && !all.is_empty() {
                break;
            }
            all.push(members);
        }
        Ok(all)
    }

    /// Copies the anchors of each group under twice its number, and its guests under the next key.
    fn copy(
        &self,
        groups: Range<usize>,
        members: Vec<[BooleanBuffer; 2]>,
        memory: usize,
    ) -> Result<Option<Segment>> {
        let lots = |at: usize| {
            groups
                .clone()
                .zip(&members)
                .map(move |(group, rows)| ((2 * group + at) as u32, &rows[at]))
        };
        let spill = Spill::default();
        if self.offset == 0 {
            copy_rows(
                self.job,
                self.sides[0],
                &lots(0).chain(lots(1)).collect::<Vec<Lot>>(),
                memory,
                &spill,
            )?;
        } else {
            (0..2).try_for_each(|at| {
                copy_rows(
                    self.job,
                    self.sides[at],
                    &lots(at).collect::<Vec<Lot>>(),
                    memory,
                    &spill,
                )
            })?;
        }
        spill.finish()
    }
}
