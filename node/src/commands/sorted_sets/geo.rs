//! `GEOADD`, which is a `ZADD` whose scores are geohashes. No command reads places back.

use shoal_resp::{Args, Reply, parse_double};

use super::{Options, add};
use crate::client::Words;
use crate::commands::{Error, is};
use crate::data::Slot;

/// The limits of the Web Mercator projection.
const MAX_LONGITUDE: f64 = 180.0;
const MAX_LATITUDE: f64 = 85.051_128_78;
const BITS: u32 = 26;

pub fn geoadd(slot: &mut Slot<'_>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let first =
        2 + args.from(2).take_while(|word| ["nx", "xx", "ch"].iter().any(|option| is(word, option))).count();
    let has = |option| args.from(2).take(first - 2).any(|word| is(word, option));
    if !(args.len() - first).is_multiple_of(3) || (has("nx") && has("xx")) {
        return Err(Error::SYNTAX);
    }
    let mut words: Words = args.from(0).take(first).collect();
    for at in (first..args.len()).step_by(3) {
        let (longitude, latitude) =
            parse_double(&args[at]).zip(parse_double(&args[at + 1])).ok_or(Error::NOT_A_FLOAT)?;
        if longitude.abs() > MAX_LONGITUDE || latitude.abs() > MAX_LATITUDE {
            return Err(Error::new(format!(
                "ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}"
            )));
        }
        words.push(geohash(longitude, latitude).to_string());
        words.push(&args[at + 2]);
    }
    add(Options::default(), slot, words.args(), reply)
}

/// The cell's two coordinates with their bits interleaved, the latitude's in the even places.
fn geohash(longitude: f64, latitude: f64) -> u64 {
    let spread = |degrees: f64, limit: f64| {
        let cell = ((degrees + limit) / (2.0 * limit) * f64::from(1 << BITS)) as u64;
        (0..=BITS).fold(0, |bits, bit| bits | (cell >> bit & 1) << (2 * bit))
    };
    spread(longitude, MAX_LONGITUDE) << 1 | spread(latitude, MAX_LATITUDE)
}

#[cfg(test)]
mod tests {
    #[test]
    fn scores_are_the_ones_that_redis_gives() {
        assert_eq!(super::geohash(13.361389, 38.115556), 3_479_099_956_230_698);
        assert_eq!(super::geohash(15.087269, 37.502669), 3_479_447_370_796_909);
    }
}
