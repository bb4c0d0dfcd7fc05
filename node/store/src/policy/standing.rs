//! What policies know about an entry. It is kept in the entry's slot, so that looking for a victim
//! reads only the index.
//!
//! ```text
//! | tick of last use: 21 bits | expires soon: 1 | has a TTL: 1 | protected: 1 | heat: 8 |
//! ```
//!
//! Every policy reads a higher heat as more worth keeping, so one can take over from another. The
//! tick wraps after some 2,000 fills of accesses; an entry unused for that long looks recent for a
//! moment, and is old again the next.

use crate::pace::Moment;

const HEAT: u32 = 0xff;
const PROTECTED: u32 = 1 << 8;
const HAS_TTL: u32 = 1 << 9;
const SOON: u32 = 1 << 10;
const TICK_SHIFT: u32 = 11;
pub const AGE_BITS: u32 = u32::BITS - TICK_SHIFT;
/// Threads read the clock at slightly different times, so a use can be this far in the future.
const SKEW_TICKS: u32 = 1 << 12;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Standing(u32);

impl Standing {
    #[inline]
    fn with(self, flag: u32, set: bool) -> Self {
        Self(self.0 & !flag | if set { flag } else { 0 })
    }

    /// Ticks since the last use.
    #[inline]
    pub fn age(self, moment: Moment) -> u32 {
        let ahead = moment.tick.wrapping_add(SKEW_TICKS).wrapping_sub(self.0 >> TICK_SHIFT);
        (ahead % (1 << AGE_BITS)).saturating_sub(SKEW_TICKS)
    }

    #[inline]
    pub fn used_at(self, moment: Moment) -> Self {
        Self((self.0 % (1 << TICK_SHIFT)) | (moment.tick << TICK_SHIFT))
    }

    #[inline]
    pub fn heat(self) -> u8 {
        self.0 as u8
    }

    #[inline]
    pub fn with_heat(self, heat: u8) -> Self {
        Self(self.0 & !HEAT | u32::from(heat))
    }

    #[inline]
    pub fn is_protected(self) -> bool {
        self.0 & PROTECTED != 0
    }

    #[inline]
    pub fn protected(self) -> Self {
        self.with(PROTECTED, true)
    }

    /// Back to the start of probation.
    pub fn demoted(self, moment: Moment) -> Self {
        self.with(PROTECTED, false).used_at(moment)
    }

    #[inline]
    pub fn has_ttl(self) -> bool {
        self.0 & HAS_TTL != 0
    }

    #[inline]
    pub fn with_ttl(self, has_ttl: bool) -> Self {
        self.with(HAS_TTL, has_ttl)
    }

    #[inline]
    pub fn is_soon(self) -> bool {
        self.0 & SOON != 0
    }

    #[inline]
    pub fn with_soon(self, soon: bool) -> Self {
        self.with(SOON, soon)
    }

    /// Whether nothing that a policy goes by has changed between the two.
    pub fn is_same_use(self, other: Self) -> bool {
        self.with_soon(false) == other.with_soon(false)
    }
}
