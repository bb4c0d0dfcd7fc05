//! How the policies that need no state of their own rate an entry. The highest score goes first.

use shoal_map::CostWeights;

use super::standing::AGE_BITS;
use super::{Details, Sighting, Standing};
use crate::pace::Moment;

/// `lfu` halves every count once in about this many fills of accesses.
const FILLS_PER_HALVING: u32 = 16;
/// `lru-k` keeps the gap between two reads as a logarithm with this many steps to a doubling.
const GAP_STEPS: f32 = 8.0;
/// Outweighs any age, and any gap that an age can give.
const TIER: f64 = (4u64 << AGE_BITS) as f64;

/// Close enough to rank by: the bits of a float are a straight-line fit of its logarithm.
#[inline]
fn log2(number: f32) -> f32 {
    number.to_bits() as f32 / (1 << 23) as f32 - 127.0
}

/// The count of reads, less the halvings since the last one.
#[inline]
pub fn frequency(standing: Standing, moment: Moment) -> u8 {
    let period_bits = (moment.ticks_per_fill * FILLS_PER_HALVING).ilog2();
    let into_period = moment.tick % (1 << period_bits);
    let halvings = (standing.age(moment) + (1 << period_bits) - 1 - into_period) >> period_bits;
    standing.heat().checked_shr(halvings).unwrap_or(0)
}

#[inline]
pub fn lfu(standing: Standing, moment: Moment) -> f64 {
    f64::from(standing.age(moment)) - TIER * f64::from(frequency(standing, moment))
}

/// A heat of zero stays free to mean a single use.
#[inline]
pub fn heat_of_gap(gap_ticks: u32) -> u8 {
    u8::MAX - (GAP_STEPS * log2(gap_ticks as f32 + 1.0)) as u8
}

/// The time since the last use but one. Entries used only once go first, oldest first.
#[inline]
pub fn lru_k(standing: Standing, moment: Moment) -> f64 {
    let gap = match standing.heat() {
        0 => TIER,
        heat => {
            let gap =
                f32::from_bits(((f32::from(u8::MAX - heat) / GAP_STEPS + 127.0) * (1 << 23) as f32) as u32);
            f64::from(gap).min(TIER / 2.0)
        }
    };
    f64::from(standing.age(moment)) + gap
}

/// The logarithm of `age * size^a / (frequency^b * cost^c)`, so that no unit matters.
#[inline]
pub fn cost_aware(standing: Standing, details: Details, weights: &CostWeights, moment: Moment) -> f64 {
    let term = |amount: f32| f64::from(log2(1.0 + amount));
    term(standing.age(moment) as f32) + weights.size * term(details.bytes as f32)
        - weights.frequency * term(standing.heat().into())
        - weights.cost * term(details.cost_ms as f32)
}

#[inline]
pub fn ttl(standing: Standing, details: Details, moment: Moment) -> f64 {
    if standing.has_ttl() { -(details.expires_at_ms as f64) } else { standing.age(moment).into() }
}

#[inline]
pub fn random(sighting: Sighting, salt: u64) -> f64 {
    let mixed = (sighting.place ^ salt).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as f64
}
