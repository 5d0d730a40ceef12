//! A seeded mutation fuzzer for the tests of our parsers.

use rand::prelude::*;

/// Few enough to be quick. Set `FUZZ_ROUNDS` for a long run.
pub fn fuzz_rounds() -> usize {
    std::env::var("FUZZ_ROUNDS").map_or(20_000, |rounds| rounds.parse().unwrap())
}

/// `input` with a few bytes changed, removed or repeated, or with some of `tokens` put in.
pub fn mutate(random: &mut StdRng, input: &[u8], tokens: &[&[u8]]) -> Vec<u8> {
    let mut bytes = input.to_vec();
    for _ in 0..random.random_range(1..4) {
        let start = random.random_range(0..=bytes.len());
        let span = start..bytes.len().min(start + random.random_range(0..5));
        let replacement = match random.random_range(0..6) {
            0 => Vec::new(),
            1 => bytes[span.clone()].repeat(2),
            2 => span.clone().map(|_| random.random()).collect(),
            3 => {
                bytes.truncate(start);
                continue;
            }
            _ => tokens.choose(random).unwrap().to_vec(),
        };
        bytes.splice(span, replacement);
    }
    bytes
}
