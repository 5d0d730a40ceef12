//! The *margin* of a sketch says how far beyond the threshold an estimate may lie, in its standard deviations.
//! Calibration chooses it in steps, which are called *reaches*.

/// The last reach stands for a pair that no margin finds.
pub const REACHES: u8 = 13;
/// A survey checks only the estimates within this margin. That loses few pairs, and from everywhere alike.
pub const CHECKED_MARGIN: f32 = 2.0;
/// The share of the allowed misses that a first test on the heads of sketches costs, if all pairs are at the threshold.
pub const HEAD_MISSES: f64 = 0.02;
/// The share of the allowed misses that is set aside for those that a survey of sketches cannot see.
pub const UNSURVEYED: f64 = 0.05 + HEAD_MISSES;
/// Two clumps of copies are found or missed as a whole. With this margin, a miss is rarer than the promise allows.
const LEAST_MARGIN: f32 = 1.75;
const MARGIN_STEP: f32 = 0.25;

pub fn margin(reach: u8) -> f32 {
    LEAST_MARGIN + MARGIN_STEP * f32::from(reach)
}

pub fn reach_for(margin: f32) -> u8 {
    (((margin - LEAST_MARGIN) / MARGIN_STEP).ceil() as u8).min(REACHES - 1)
}

/// The chance that a normal error is more than so many standard deviations too high.
pub fn tail(deviations: f32) -> f64 {
    libm::erfc(f64::from(deviations) / std::f64::consts::SQRT_2) / 2.0
}

/// The standard deviations that a normal error exceeds with at most this chance.
pub fn deviations(chance: f64) -> f32 {
    (0..800)
        .map(|step| step as f32 / 100.0)
        .find(|&deviations| tail(deviations) <= chance)
        .unwrap_or(8.0)
}
