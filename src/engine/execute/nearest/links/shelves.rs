//! The codes and the lists of all rows, where they need not be in memory together.
//!
//! The rows are cut into *runs* of consecutive numbers, each of which fits in memory. The codes are written once. Each part
//! writes the lists that it has improved under the runs of their rows, and a run's lists are merged when it is loaded.

use std::ops::Range;

use super::leaders::Parts;
use super::lists::{Link, Lists};
use super::part::{Contents, Part};
use super::shape::Shape;
use super::survey::SampledRows;
use crate::engine::execute::nearest::join::Nearest;
use crate::engine::execute::sweep::Stream;
use crate::engine::execute::{Bucket, Side};
use crate::engine::job::{Held, Job, Phase, Result, cut_by_weight};
use crate::engine::store::{Piece, Segment, Selection, Shelf};
use crate::engine::vector::CodedRows;

/// Codes all rows in one pass, in which the right ones also pass the `survey`. Returns the blocks of all codes.
pub(super) fn code_all(
    job: &Job,
    join: &Nearest,
    shape: &Shape,
    origin: &[f32],
    survey: &SampledRows,
) -> Result<Segment> {
    job.begin(Phase::Sketch, shape.rows.into());
    let width = shape.code_width();
    // The blocks stay in memory only if there is room for them beside the part that they become.
    let room = job
        .memory
        .free()
        .saturating_sub(shape.rows as usize * shape.row_bytes());
    let fits = shape.is_one_part() && shape.rows as usize * width * size_of::<u64>() <= room;
    let shelf = Shelf::new(job, if fits { usize::MAX } else { 0 }, 0);

    let code = |side: &Side, start: u32| {
        let stream = Stream::new(
            job,
            side,
            &side.pieces,
            Selection::of_rows(true, Vec::new()),
        );
        stream
            .drain(
                job,
                || survey.searcher(),
                |searcher, request, chunk| {
                    let first = start + request.rows.start as u32;
                    let rows =
                        Bucket::of_rows(job, &join.space, chunk).with_codes(&join.space, origin);
                    shelf.push_words(0, first.into(), CodedRows::records(&rows.codes, first))?;
                    job.stats.done.add(rows.len() as u64);
                    if first >= shape.first_left {
                        survey.note_numbers(&rows.chunk.rowids, first);
                    }
                    if first < shape.right_rows {
                        survey.search(searcher, rows, first)?;
                    }
                    Ok(())
                },
            )
            .map(drop)
    };
    code(join.right, 0)?;
    if shape.first_left > 0 {
        code(join.left, shape.first_left)?;
    }
    Ok(shelf.finish()?.into_segment())
}

/// The words that a `segment` has under a `run`.
fn words_of_run(job: &Job, segment: &Segment, run: usize) -> Result<Vec<u64>> {
    let all = Vec::from_iter(segment.pieces());
    let blocks = Piece::of_cell(&all, run as u32);
    let mut words = vec![0; blocks.iter().map(Piece::len).sum()];
    Stream::of_words(job, blocks).load_words(job, &mut words)?;
    Ok(words)
}

pub(super) struct Shelves<'a> {
    job: &'a Job,
    shape: &'a Shape,
    codes: Segment,
    /// For each run: the numbers of its rows, and its blocks of codes.
    runs: Vec<(Range<u32>, Range<usize>)>,
    /// Blocks of lists by run. Each list follows the number of its row.
    lists: Vec<Segment>,
}

impl<'a> Shelves<'a> {
    pub fn new(job: &'a Job, shape: &'a Shape, codes: Segment) -> Self {
        let sizes = Vec::from_iter(codes.pieces().map(|block| block.len() / shape.code_width()));
        let mut end = 0;
        let with_numbers = |blocks: Range<usize>| {
            let start = end;
            end += sizes[blocks.clone()].iter().sum::<usize>() as u32;
            (start..end, blocks)
        };
        let runs = cut_by_weight(sizes.iter().copied(), shape.part_rows() / 4 * 3);
        let runs = runs.into_iter().map(with_numbers).collect();
        Self {
            job,
            shape,
            codes,
            runs,
            lists: Vec::new(),
        }
    }

    /// The numbers of each run's rows.
    pub fn runs(&self) -> impl Iterator<Item = &Range<u32>> {
        self.runs.iter().map(|(numbers, _)| numbers)
    }

    fn code_blocks(&self, run: usize) -> Vec<Piece<'_>> {
        let Range { start, end } = self.runs[run].1;
        self.codes.pieces().take(end).skip(start).collect()
    }

    fn list_blocks(&self, run: usize) -> Vec<Piece<'_>> {
        let all = self.lists.iter().flat_map(Segment::pieces);
        all.filter(|block| block.extent.cell == run as u32)
            .collect()
    }

    /// The codes and the lists of a `run`.
    pub fn load_run(&self, run: usize) -> Result<Part> {
        let part = Part::load(self.job, self.shape, &self.code_blocks(run), Contents::Code)?;
        self.merge_lists(run, &part.lists)?;
        Ok(part)
    }

    /// The lists of a `run` alone.
    pub fn load_lists(&self, run: usize) -> Result<(Lists, Held)> {
        let rows = self.runs[run].0.len();
        let bytes = rows * self.shape.list_width() * size_of::<u64>();
        let held = self.job.memory.hold(bytes);
        let lists = Lists::new(self.job, rows, self.shape.links)?;
        self.merge_lists(run, &lists)?;
        Ok((lists, held))
    }

    /// As [`Job::drain`]. `work` gets the codes of a `run`, a few at a time.
    pub fn drain_codes<State: Send>(
        &self,
        run: usize,
        state: impl Fn() -> State + Sync,
        work: impl Fn(&mut State, &CodedRows) -> Result<()> + Sync,
    ) -> Result<Vec<State>> {
        let blocks = self.code_blocks(run);
        Stream::of_words(self.job, &blocks).drain(self.job, state, |state, _, chunk| {
            let words = bytemuck::cast_slice(&chunk.rowids).to_vec();
            work(state, &CodedRows::new(words, self.shape.code_width()))
        })
    }

    /// What `work` makes of each few lists of a `run`. If they are settled, each row's comes once and in order.
    pub fn map_lists<T: Send>(
        &self,
        run: usize,
        work: impl Fn(&[&[Link]]) -> T + Sync,
    ) -> Result<Vec<T>> {
        let blocks = self.list_blocks(run);
        Stream::of_words(self.job, &blocks).map(self.job, |_, chunk| {
            let words: &[Link] = bytemuck::cast_slice(&chunk.rowids);
            let records = words.chunks_exact(self.shape.list_width());
            Ok(work(&Vec::from_iter(records.map(|record| &record[1..]))))
        })
    }

    /// *Settles* the lists, which leaves one for each row. `each` gets those of each run first, with their numbers.
    pub fn settle(&mut self, each: impl Fn(&Lists, &Range<u32>) -> Result<()>) -> Result<()> {
        let settled = Shelf::new(self.job, 0, 0);
        for (run, numbers) in self.runs().enumerate() {
            let (lists, _held) = self.load_lists(run)?;
            each(&lists, numbers)?;
            let rows = 0..numbers.len() as u32;
            self.write_lists(&settled, &lists, vec![(run, rows)], |row| {
                numbers.start + row
            })?;
        }
        self.replace_lists(settled)
    }

    /// `shelf` has lists of all rows, to which their earlier ones add nothing.
    pub fn replace_lists(&mut self, shelf: Shelf) -> Result<()> {
        let lists = vec![shelf.finish()?.into_segment()];
        self.job.discard(std::mem::replace(&mut self.lists, lists));
        Ok(())
    }

    /// Merges all lists of a `run` into `lists`, whose first row is the run's first.
    fn merge_lists(&self, run: usize, lists: &Lists) -> Result<()> {
        let first = self.runs[run].0.start;
        let blocks = self.list_blocks(run);
        Stream::of_words(self.job, &blocks).map(self.job, |_, chunk| {
            let words: &[u64] = bytemuck::cast_slice(&chunk.rowids);
            for record in words.chunks_exact(self.shape.list_width()) {
                lists.merge(record[0] as u32 - first, bytemuck::cast_slice(&record[1..]));
            }
            Ok(())
        })?;
        Ok(())
    }

    /// Calls `improve` with each of the `parts`, until it says that this is enough. Keeps their lists.
    /// `assign` gives rows their groups.
    ///
    /// A row is copied to each of its parts, which would take several times the room of all codes. So the parts are made
    /// in *waves*, each by a pass of its own.
    pub fn each_part(
        &mut self,
        parts: &Parts,
        assign: impl Fn(&Part) -> Result<()>,
        mut improve: impl FnMut(usize, &Part) -> Result<bool>,
    ) -> Result<()> {
        let Self { job, shape, .. } = *self;
        let count = parts.groups.len();
        let waves = count.div_ceil(shape.parts_per_wave());
        job.log(format_args!("{count} parts are made in {waves} waves"));
        let mut assigned = None;
        for turn in 0..waves {
            let wave = count * turn / waves..count * (turn + 1) / waves;
            let dealt = if waves == 1 {
                self.deal(parts, &wave, |_, rows| assign(rows))?
            } else {
                self.deal_and_settle(parts, &wave, &mut assigned, &assign)?
            };
            let blocks = Vec::from_iter(dealt.pieces());
            let shelf = Shelf::new(job, 0, 0);
            let mut is_enough = false;
            for number in wave {
                let own = Piece::of_cell(&blocks, number as u32);
                if !own.is_empty() && !is_enough {
                    let part = Part::load(job, shape, own, Contents::CodeAndList)?;
                    is_enough = improve(number, &part)?;
                    self.put_lists(&part, &shelf)?;
                }
            }
            drop(blocks);
            job.discard(dealt);
            if waves == 1 && !is_enough {
                return self.replace_lists(shelf);
            }
            self.lists.push(shelf.finish()?.into_segment());
            if is_enough {
                break;
            }
        }
        Ok(())
    }

    /// Gives each row to those of its `parts` that are in a `wave`. Returns their blocks, each in the cell of its part.
    /// `prepare` gets the rows of each run first, and must give them their groups.
    fn deal(
        &self,
        parts: &Parts,
        wave: &Range<usize>,
        prepare: impl Fn(usize, &mut Part) -> Result<()>,
    ) -> Result<Segment> {
        let Self { job, shape, .. } = *self;
        let dealt = Shelf::new(job, 0, 0);
        let step = self.rows_per_block(shape.code_width() + shape.list_width());
        for (run, numbers) in self.runs().enumerate() {
            let mut rows = self.load_run(run)?;
            prepare(run, &mut rows)?;
            let members = parts.members(&rows);
            let lots = wave.clone().flat_map(|part| {
                let lots = members.get(part).chunks(step);
                lots.map(move |some| (part, some))
            });
            job.for_each(lots, |(part, some)| {
                let place = numbers.start + some[0];
                dealt.push_words(part as u32, place.into(), rows.block(shape, some))
            })?;
        }
        Ok(dealt.finish()?.into_segment())
    }

    /// Deals one of several waves. The same pass settles the lists, so that those of the waves do not pile up on disk.
    /// The first wave leaves the groups of all rows in `assigned`, where the others read them.
    fn deal_and_settle(
        &mut self,
        parts: &Parts,
        wave: &Range<usize>,
        assigned: &mut Option<Segment>,
        assign: impl Fn(&Part) -> Result<()>,
    ) -> Result<Segment> {
        let job = self.job;
        let settled = Shelf::new(job, 0, 0);
        let groups = Shelf::new(job, 0, 0);
        let dealt = self.deal(parts, wave, |run, rows| {
            if let Some(assigned) = &assigned {
                rows.set_packed_groups(words_of_run(job, assigned, run)?);
            } else {
                assign(rows)?;
                self.put_groups(run, rows, &groups)?;
            }
            self.put_lists(rows, &settled)
        })?;
        self.replace_lists(settled)?;
        if assigned.is_none() {
            *assigned = Some(groups.finish()?.into_segment());
        }
        Ok(dealt)
    }

    /// Writes the groups of the `rows` of a `run` under that run.
    fn put_groups(&self, run: usize, rows: &Part, shelf: &Shelf) -> Result<()> {
        for (block, place) in rows.packed_groups().chunks(self.rows_per_block(1)).zip(0..) {
            shelf.push_words(run as u32, place, block.to_vec())?;
        }
        Ok(())
    }

    /// Writes the lists of a `part` under the runs of their rows.
    pub fn put_lists(&self, part: &Part, shelf: &Shelf) -> Result<()> {
        let rows = Vec::from_iter(0..part.len());
        let place = |number| rows.partition_point(|&row| part.codes.number(row) < number) as u32;
        let of_runs = self.runs().map(|run| place(run.start)..place(run.end));
        let of_runs = of_runs.enumerate().collect();
        self.write_lists(shelf, &part.lists, of_runs, |row| part.codes.number(row))
    }

    /// `of_runs` has the rows of `lists` that are in each run, and `number` gives their numbers.
    fn write_lists(
        &self,
        shelf: &Shelf,
        lists: &Lists,
        of_runs: Vec<(usize, Range<u32>)>,
        number: impl Fn(u32) -> u32 + Sync,
    ) -> Result<()> {
        let step = self.rows_per_block(self.shape.list_width());
        let lots = of_runs.into_iter().flat_map(|(run, rows)| {
            let starts = rows.clone().step_by(step);
            starts.map(move |start| (run, start..rows.end.min(start + step as u32)))
        });
        self.job.for_each(lots, |(run, rows)| {
            let mut words = Vec::with_capacity(rows.len() * self.shape.list_width());
            for row in rows.clone() {
                words.push(number(row).into());
                lists.with(row, |list| {
                    words.extend_from_slice(bytemuck::cast_slice(list))
                });
            }
            shelf.push_words(run as u32, number(rows.start).into(), words)
        })
    }

    pub fn rows_per_block(&self, width: usize) -> usize {
        (self.job.memory.plan().chunk / 2 / width / size_of::<u64>()).max(1)
    }
}
