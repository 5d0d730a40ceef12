//! Plans a nearest join, and runs its searches.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::bits;
use super::calibrate::{choose_reach, sample_size};
use super::copies::Thinning;
use super::emit::emit;
use super::group::Group;
use super::join::Nearest;
use super::probe::{Centres, Reach};
use crate::engine::execute::method::{Method, Offer};
use crate::engine::execute::pairs::Collectors;
use crate::engine::execute::{Join, Ranking};
use crate::engine::job::{Job, Path, Phase, Recalls, Result};

/// Each further search has this many times the copies of the one before.
const MORE_COPIES: usize = 16;

/// The settings of a nearest join.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Search {
    ranking: Ranking,
    /// `None` for rows of bits, of which all pairs are measured.
    reach: Option<Reach>,
}

/// Both sides are in their cells, unless the right one has only one.
pub fn offer(job: &Job, join: &Join, ranking: Ranking) -> Result<Offer<Search>> {
    let reach = (!join.space.metric.counts_bits()).then_some(Reach::EXACT);
    let mut offer = Offer {
        method: Search { ranking, reach },
        recalls: Recalls::EXACT,
        prepared: None,
    };
    let join = &Nearest::of(join, ranking);
    let Some(count) = reach.and(sample_size(job, join)) else {
        return Ok(offer);
    };
    let thinning = Thinning::of(job, join, Thinning::first_copies(join))?;
    if let Some((reach, recall)) =
        thinning.with_join(job, join, |join| choose_reach(job, join, count))?
    {
        offer.method.reach = Some(reach);
        offer.recalls = Recalls::both(recall);
    }
    offer.prepared = Some(thinning);
    Ok(offer)
}

impl Method for Search {
    type Prepared = Option<Thinning>;

    fn path(&self) -> Path {
        self.reach.map_or(Path::Bits, |_| Path::Tiles)
    }

    fn sweep(
        self,
        job: &Job,
        join: &Join,
        thinning: Option<Thinning>,
        collectors: Collectors,
    ) -> Result<()> {
        let join = &Nearest::of(join, self.ranking);
        let Some(reach) = self.reach else {
            return bits::search(job, join, collectors);
        };
        let thinning = match thinning {
            Some(thinning) => thinning,
            None => Thinning::of(job, join, Thinning::first_copies(join))?,
        };
        search_among(job, join, thinning, reach, collectors)
    }
}

impl fmt::Display for Search {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "nearest {} ", self.ranking.k)?;
        match self.reach {
            None => write!(f, "among all pairs of bits"),
            Some(Reach::EXACT) => write!(f, "in every cell that can hold one"),
            Some(Reach {
                cells: usize::MAX,
                effort,
            }) => write!(f, "with effort {effort:.3}"),
            Some(Reach { cells, effort }) => {
                write!(f, "in up to {cells} cells with effort {effort:.3}")
            }
        }
    }
}

/// Searches among the copies that `thinning` leaves, and again among more for the rows that need them.
fn search_among(
    job: &Job,
    join: &Nearest,
    thinning: Thinning,
    reach: Reach,
    collectors: Collectors,
) -> Result<()> {
    let mut unsettled = thinning.with_join(job, join, |join| {
        search(job, join, &thinning, reach, collectors)
    })?;
    if unsettled.is_empty() {
        return Ok(());
    }
    let copies = thinning.copies * MORE_COPIES;
    drop(thinning);
    let _held = job.memory.hold(size_of_val(&unsettled[..]));
    unsettled.sort_unstable();
    let left = &join
        .left
        .with_rowids(job, |row| unsettled.binary_search(&(row as i64)).is_ok())?;
    let join = &Nearest { left, ..*join };
    search_among(
        job,
        join,
        Thinning::of(job, join, copies)?,
        reach,
        collectors,
    )
}

/// Returns the rowids of the left rows that have met a sentinel. Those get no pairs.
fn search(
    job: &Job,
    join: &Nearest,
    thinning: &Thinning,
    reach: Reach,
    collectors: Collectors,
) -> Result<Vec<i64>> {
    job.stats.buckets.raise_to(join.right.buckets.len() as u64);
    job.begin(Phase::Join, join.left.rows());
    let centres = &Centres::new(job, join);
    let mut unsettled = Vec::new();
    Group::each(job, join, centres, &join.left.pieces, reach, |mut group| {
        group.visit_homes()?;
        group.best.limit_all(join.threshold);
        group.visit_others()?;
        job.stats.done.add(group.rows.len() as u64);
        let mut lists = group.best.into_lists(job, join.threshold)?;
        if thinning.has_sentinels() {
            for (list, &rowid) in lists.iter_mut().zip(&group.rows.chunk.rowids) {
                if list
                    .iter()
                    .any(|neighbour| thinning.is_sentinel(neighbour.rowid))
                {
                    list.clear();
                    unsettled.push(rowid);
                }
            }
        }
        emit(job, join, &group.rows, &lists, collectors)
    })?;
    Ok(unsettled)
}
