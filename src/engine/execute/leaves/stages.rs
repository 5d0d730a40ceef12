//! The stages of a join by leaves that several processes share. `remote/exchange.rs` hands them out.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::limits::{Limits, Tolerance};
use super::memberships::{Batch, Memberships};
use super::method::{Leaves, recheck};
use super::plan::{Findings, Prospect, Sharing};
use super::rival::{Fallback, Rival};
use super::round::Round;
use super::signs::{ShippedSigns, Signs, border_of};
use super::survey::Surveyor;
use super::tree::{MOST_GROUPS, Split};
use crate::engine::execute::Join;
use crate::engine::execute::method::Reasons;
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::recheck::{Candidates, Graph, RowBins};
use crate::engine::execute::sweep::Stream;
use crate::engine::job::{Job, Phase, Result, cut_by_weight, encode};
use crate::engine::store::{Location, Piece, Shipment, pieces_by_cell};
use crate::engine::vector::{Record, Space};

/// The reply of a stage of planning. It has no value if the stage has ruled the leaves out.
pub type Verdict<T> = (Option<T>, Reasons);

/// A stage that needs rows of the stores.
#[derive(Clone, Serialize, Deserialize)]
pub enum OnRows {
    /// The reply is a [`Prospect`] if signs are worth making, and the [`Fallback`].
    Look,
    /// Signs its own rows. The reply is its `number` and a shipment.
    Sign { prospect: Prospect, number: usize },
    /// The reply is the surveyor's number, and a verdict with [`Findings`].
    Survey {
        prospect: Prospect,
        signs: Vec<ShippedSigns>,
        surveyor: Surveyor,
    },
    /// The reply is a verdict with the [`Leaves`].
    Grow {
        prospect: Prospect,
        signs: Vec<ShippedSigns>,
        findings: Findings,
        reasons: Reasons,
    },
    /// Emits pairs. The later row of each candidate is one of `own_rows`.
    Recheck {
        candidates: Vec<Shipment>,
        own_rows: Range<usize>,
    },
}

/// A stage that needs only signs. Its reply is a shipment.
#[derive(Serialize, Deserialize)]
pub enum OnSigns {
    /// Sends each row to its groups of every round. Each group has a bin.
    Route(Routing),
    /// Finds the candidates in some groups.
    Compare(Comparing),
}

#[derive(Serialize, Deserialize)]
pub struct Routing {
    signs: Vec<ShippedSigns>,
    trees: Vec<Split>,
}

#[derive(Serialize, Deserialize)]
pub struct Comparing {
    tolerance: Tolerance,
    border: Option<u32>,
    /// Trees, each with the records of some of its groups.
    rounds: Vec<(Split, Vec<Shipment>)>,
    bins: RowBins,
}

impl Leaves {
    /// The number of bins that routing fills.
    pub fn group_bins(&self) -> usize {
        self.trees.len() * MOST_GROUPS
    }

    pub fn routing(&self, signs: Vec<ShippedSigns>) -> OnSigns {
        let trees = self.trees.iter().map(|tree| tree.only(0..0)).collect();
        OnSigns::Route(Routing { signs, trees })
    }

    /// The comparing of the groups in some `group_bins` of the `routed` records. Its candidates go to `bins`.
    pub fn comparing(
        &self,
        join: &Join,
        routed: &[Shipment],
        group_bins: Range<usize>,
        bins: RowBins,
    ) -> OnSigns {
        let mut rounds = Vec::new();
        for (tree, first) in self.trees.iter().zip((0..).step_by(MOST_GROUPS)) {
            let group = |bin: usize| bin.saturating_sub(first).min(tree.leaders.len());
            let groups = group(group_bins.start)..group(group_bins.end);
            if !groups.is_empty() {
                let records = Shipment::only(routed, first + groups.start..first + groups.end);
                rounds.push((tree.only(groups), records));
            }
        }
        OnSigns::Compare(Comparing {
            tolerance: self.tolerance,
            border: border_of(join),
            rounds,
            bins,
        })
    }
}

impl OnRows {
    /// Returns its reply, if it has one.
    pub(in super::super) fn perform(
        self,
        job: &Job,
        join: &Join,
        location: &Location,
        collectors: Collectors,
    ) -> Result<Option<Vec<u8>>> {
        let receive = |signs: &[ShippedSigns]| {
            Signs::receive(job, location, signs, Record::width(&join.space))
        };
        let reply = match self {
            Self::Look => encode(&look(job, join)?),
            Self::Sign { prospect, number } => {
                encode(&(number, Signs::ship(job, join, &prospect.origin, location)?))
            }
            Self::Survey {
                prospect,
                signs,
                surveyor,
            } => {
                let mut reasons = Reasons::default();
                let findings =
                    prospect.survey(job, join, &receive(&signs)?, surveyor, &mut reasons)?;
                encode(&(surveyor.number, (findings, reasons)))
            }
            Self::Grow {
                prospect,
                signs,
                findings,
                mut reasons,
            } => {
                job.begin(Phase::Calibrate, 0);
                let offer = prospect.offer(job, join, receive(&signs)?, findings, &mut reasons)?;
                let offer = offer.inspect(|offer| offer.note(job, join, &reasons));
                encode(&(offer.map(|offer| offer.method), reasons))
            }
            Self::Recheck {
                candidates,
                own_rows,
            } => {
                let _output = job.memory.hold(job.memory.plan().output());
                let [probing, _] = join.smaller_first();
                let graph = Graph::receive(job, location, &candidates, probing.rows() as usize)?;
                return recheck(job, join, graph, own_rows, collectors).map(|()| None);
            }
        };
        reply.map(Some)
    }
}

fn look(job: &Job, join: &Join) -> Result<(Option<Prospect>, Fallback)> {
    let (rival, mut fallback) = Rival::of(job, join)?;
    let prospect = Prospect::of(job, join, Sharing::Exchange, rival, &mut fallback.reasons)?;
    Ok((prospect, fallback))
}

impl OnSigns {
    pub fn perform(self, job: &Job, space: &Space, location: &Location) -> Result<Shipment> {
        job.begin(Phase::Join, 0);
        match self {
            Self::Route(routing) => routing.run(job, space, location),
            Self::Compare(comparing) => comparing.run(job, space, location),
        }
    }
}

impl Routing {
    fn run(self, job: &Job, space: &Space, location: &Location) -> Result<Shipment> {
        let width = Record::width(space);
        Shipment::pack(job, location, |packer| {
            // Its rows of one side do not follow those of the other.
            for side in self.signs.chunks(1) {
                let signs = Signs::receive(job, location, side, width)?;
                for (tree, first_bin) in self.trees.iter().zip((0..).step_by(MOST_GROUPS)) {
                    job.stats.buckets.raise_to(tree.leaders.len() as u64);
                    Memberships::find(job, space.kernel, &signs, tree)?.each_batch(|batch| {
                        let bins = batch.groups().map(|(at, words)| (first_bin + at, words));
                        packer.add_all(bins, width)
                    })?;
                }
            }
            Ok(())
        })
    }
}

impl Comparing {
    fn run(self, job: &Job, space: &Space, location: &Location) -> Result<Shipment> {
        let limits = Limits::new(space, self.tolerance);
        let candidates = Candidates::without_degrees(job);
        for (tree, shipments) in self.rounds {
            let _held = job.memory.hold(tree.bytes());
            let round = Round {
                job,
                space,
                border: self.border,
                limits: &limits,
                tree: &tree,
            };
            let segments = Shipment::open(&shipments, location)?;
            let pieces = pieces_by_cell(&segments);
            each_batch(job, &pieces, |batch| round.compare(batch, &candidates))?;
        }
        candidates.finish()?.ship(job, location, self.bins)
    }
}

/// Loads as many groups at a time as fit. `pieces` are their blocks, in order of bin.
fn each_batch(job: &Job, pieces: &[Piece], work: impl Fn(Batch) -> Result<()>) -> Result<()> {
    let groups = Vec::from_iter(pieces.chunk_by(|a, b| a.extent.cell == b.extent.cell));
    let words = |blocks: &[Piece]| blocks.iter().map(Piece::len).sum::<usize>();
    let room = job.memory.plan().sign_groups(job.memory.free(), true) / size_of::<u64>();
    for run in cut_by_weight(groups.iter().map(|blocks| words(blocks)), room) {
        let with_words =
            |blocks: &&[Piece]| (blocks[0].extent.cell as usize % MOST_GROUPS, words(blocks));
        let mut batch = Batch::empty(job, groups[run.clone()].iter().map(with_words));
        Stream::of_words(job, &groups[run].concat()).load_words(job, &mut batch.words)?;
        work(batch)?;
    }
    Ok(())
}
