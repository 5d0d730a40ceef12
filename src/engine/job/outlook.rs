//! Judges the time that a job has left, from the time that it has taken and the usual shares of its phases.

use std::time::Duration;

use super::Phase;

/// A phase that does not count its work is never taken to be further on than this.
const MOST_PRESUMED: f64 = 0.8;
/// A phase that has done less than this has not yet shown its pace.
const LEAST_TELLING: f64 = 0.02;

/// The phases that a join goes through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Route {
    #[default]
    Tiles,
    Sketches,
    Leaves,
    Links,
    /// Nearly all is in the phase `join`, as in exact joins and in nearest joins that probe.
    Comparisons,
}

impl Route {
    /// Each phase, with its usual percentage of the join's time (phases, sift, text and lines).
    fn stops(self) -> &'static [(Phase, f64)] {
        use Phase::{Bucket, Calibrate, Centres, Join, Read, Recheck, Sketch};
        match self {
            Self::Tiles => &[
                (Read, 10.0),
                (Centres, 5.0),
                (Bucket, 30.0),
                (Calibrate, 15.0),
                (Join, 40.0),
            ],
            Self::Sketches => &[
                (Read, 15.0),
                (Sketch, 10.0),
                (Calibrate, 10.0),
                (Join, 35.0),
                (Recheck, 30.0),
            ],
            Self::Leaves => &[
                (Read, 20.0),
                (Calibrate, 20.0),
                (Join, 30.0),
                (Recheck, 30.0),
            ],
            Self::Links => &[(Read, 3.0), (Sketch, 7.0), (Join, 78.0), (Recheck, 12.0)],
            Self::Comparisons => &[(Read, 2.0), (Bucket, 6.0), (Join, 92.0)],
        }
    }
}

/// What a job expects of its phases.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outlook {
    pub route: Route,
    /// What the phase `output` takes, as a percentage of the join's time.
    pub output: f64,
}

/// How far a job has come.
pub(super) struct Position<'a> {
    pub has_begun: &'a dyn Fn(Phase) -> bool,
    pub elapsed: Duration,
    pub phase: Phase,
    pub in_phase: Duration,
    /// Whether the job has been in this phase before.
    pub is_repeat: bool,
    /// The share of the phase that is done, if that is known.
    pub done: Option<f64>,
    /// What is known to be left before the next stop of the route, at least.
    pub least_rest: Duration,
}

impl Outlook {
    /// `None` until the job has shown its pace.
    pub fn time_left(self, at: &Position) -> Option<Duration> {
        let stops = [self.route.stops(), &[(Phase::Output, self.output)]].concat();
        let place = stops.iter().rposition(|&(stop, _)| (at.has_begun)(stop))?;
        let (stop, own_share) = stops[place];
        let shares = |stops: &[(Phase, f64)]| stops.iter().map(|(_, share)| share).sum::<f64>();
        let earlier_share = shares(&stops[..place]);
        let later_share = shares(&stops[place + 1..]);

        let elapsed = at.elapsed.as_secs_f64();
        let in_phase = at.in_phase.as_secs_f64();
        let least_presumed = in_phase * (1.0 - MOST_PRESUMED) / MOST_PRESUMED;
        let rest = match at.done {
            Some(done) if at.phase == stop && done >= LEAST_TELLING => {
                in_phase * (1.0 - done) / done
            }
            _ if place == 0 => return None,
            // The stop is behind us, and this is a short phase before the next.
            _ if at.phase != stop => least_presumed,
            // The time so far includes its earlier turns, so the shares say nothing of this one.
            _ if at.is_repeat => least_presumed,
            _ => {
                let usual = (elapsed - in_phase) * own_share / earlier_share;
                (usual - in_phase).max(least_presumed)
            }
        };
        let rest = rest.max(at.least_rest.as_secs_f64());
        let later = (elapsed + rest) * later_share / (earlier_share + own_share);
        Duration::try_from_secs_f64(rest + later).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The most that the time left is off from a quarter of the way on, if the phases take so many seconds.
    fn worst_factor(outlook: Outlook, phases: &[(Phase, u64, bool)]) -> f64 {
        let total: u64 = phases.iter().map(|phase| phase.1).sum();
        let mut worst = 1.0_f64;
        let mut start = 0;
        for (number, &(phase, seconds, is_counted)) in phases.iter().enumerate() {
            for second in (0..seconds).filter(|second| start + second >= total / 4) {
                let position = Position {
                    has_begun: &|other| phases[..=number].iter().any(|it| it.0 == other),
                    elapsed: Duration::from_secs(start + second),
                    phase,
                    in_phase: Duration::from_secs(second),
                    is_repeat: false,
                    done: is_counted.then_some(second as f64 / seconds as f64),
                    least_rest: Duration::ZERO,
                };
                let ratio = outlook.time_left(&position).unwrap().as_secs_f64()
                    / (total - start - second) as f64;
                worst = worst.max(ratio).max(1.0 / ratio);
            }
            start += seconds;
        }
        worst
    }

    #[test]
    fn a_second_round_that_has_not_shown_its_pace_takes_as_long_as_is_expected() {
        let links = Outlook {
            route: Route::Links,
            output: 0.0,
        };
        let position = Position {
            has_begun: &|phase| matches!(phase, Phase::Read | Phase::Sketch | Phase::Join),
            elapsed: Duration::from_secs(840),
            phase: Phase::Join,
            in_phase: Duration::from_secs(10),
            is_repeat: true,
            done: Some(0.0),
            least_rest: Duration::from_secs(600),
        };
        let seconds = links.time_left(&position).unwrap().as_secs();
        assert!((600..900).contains(&seconds), "{seconds}");
    }

    #[test]
    fn the_time_left_is_right_within_a_factor_of_two_when_the_shares_are_only_roughly_the_usual() {
        let dedup = Outlook {
            route: Route::Leaves,
            output: 100.0,
        };
        let phases = [
            (Phase::Read, 30, true),
            (Phase::Calibrate, 15, false),
            (Phase::Join, 40, true),
            (Phase::Recheck, 20, true),
            (Phase::Fold, 2, false),
            (Phase::Output, 70, true),
        ];
        assert!(worst_factor(dedup, &phases) < 2.0);
        let exact = Outlook {
            route: Route::Comparisons,
            output: 0.0,
        };
        let phases = [(Phase::Read, 1, true), (Phase::Join, 900, true)];
        assert!(worst_factor(exact, &phases) < 1.01);
    }
}
