//! Decides whether the history of one register is linearizable, by searching for an order.

use std::collections::HashSet;
use std::time::Duration;

/// `None` is a key that is absent.
type Value = Option<u32>;

#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub invoked: Duration,
    pub returned: Duration,
    /// The value just before it. A write that was never answered has none, and can take effect late.
    pub saw: Option<Value>,
    pub writes: Option<Value>,
}

/// A point in the search.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Prefix {
    /// The indices of the accesses that are not yet ordered.
    left: Vec<usize>,
    value: Value,
    deletions_used: usize,
}

/// Each of `deletions` may happen once, at any time from the given one, or never.
pub fn holds(accesses: &mut [Access], deletions: &mut [Duration]) -> bool {
    accesses.sort_by_key(|access| access.invoked);
    deletions.sort_unstable();
    let mut stack = vec![Prefix { left: (0..accesses.len()).collect(), value: None, deletions_used: 0 }];
    let mut visited = HashSet::new();
    while let Some(prefix) = stack.pop() {
        // Only what began before every other access ended can come next.
        let answered = prefix.left.iter().map(|&index| &accesses[index]).filter(|it| it.saw.is_some());
        let Some(horizon) = answered.map(|it| it.returned).min() else {
            return true;
        };
        let may_delete = deletions.get(prefix.deletions_used).is_some_and(|&from| from <= horizon);
        let next = prefix.left.iter().map(|&index| &accesses[index]).take_while(|it| it.invoked <= horizon);
        // Without these two shortcuts, the requests that pile up during a failover take exponential time.
        let only_looks =
            |it: &Access| it.saw == Some(prefix.value) && it.writes.is_none_or(|new| new == prefix.value);
        let is_awaited = |it: &Access| it.saw.is_some() || next.clone().any(|other| other.saw == it.writes);
        let (look, before) = (next.clone().position(only_looks), stack.len());
        let worth_trying =
            |(place, it): &(usize, &Access)| look.map_or_else(|| is_awaited(it), |look| look == *place);
        for (place, access) in next.clone().enumerate().filter(worth_trying) {
            let fits = access.saw.is_none_or(|saw| saw == prefix.value);
            if fits || may_delete && access.saw == Some(None) {
                let mut left = prefix.left.clone();
                left.remove(place);
                let value = access.writes.unwrap_or(if fits { prefix.value } else { None });
                let longer =
                    Prefix { left, value, deletions_used: prefix.deletions_used + usize::from(!fits) };
                if visited.insert(longer.clone()) {
                    stack.insert(before, longer);
                }
            }
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access(invoked: u64, returned: u64, saw: Value, writes: Option<Value>) -> Access {
        Access {
            invoked: Duration::from_secs(invoked),
            returned: Duration::from_secs(returned),
            saw: Some(saw),
            writes,
        }
    }

    #[test]
    fn a_read_may_miss_a_write_only_while_they_overlap() {
        let write = access(1, 4, None, Some(Some(7)));
        assert!(holds(&mut [write, access(2, 3, None, None), access(2, 3, Some(7), None)], &mut []));
        assert!(!holds(&mut [write, access(5, 6, None, None)], &mut []));
        assert!(!holds(&mut [write, access(1, 2, Some(7), None), access(3, 4, None, None)], &mut []));
    }

    #[test]
    fn many_reads_and_unanswered_writes_at_once_are_judged() {
        let unanswered =
            |value| Access { returned: Duration::MAX, saw: None, ..access(0, 0, None, Some(Some(value))) };
        let mut accesses = vec![access(0, 1, None, None); 60];
        accesses
            .extend((1..60).flat_map(|n| {
                [unanswered(n), access(2 * u64::from(n), 2 * u64::from(n) + 1, Some(n), None)]
            }));
        assert!(holds(&mut accesses, &mut []));
        accesses.push(access(200, 201, Some(1), None));
        assert!(!holds(&mut accesses, &mut []));
    }

    #[test]
    fn a_possible_deletion_explains_one_later_miss_and_no_return_of_the_value() {
        let (write, miss) = (access(1, 2, None, Some(Some(7))), access(3, 4, None, None));
        let at = Duration::from_secs;
        assert!(holds(&mut [write, miss], &mut [at(0)]));
        assert!(!holds(&mut [write, miss], &mut [at(5)]));
        assert!(!holds(&mut [write, miss, access(5, 6, Some(7), None)], &mut [at(0)]));
        let again = [access(5, 6, None, Some(Some(8))), access(7, 8, None, None)];
        assert!(!holds(&mut [write, miss, again[0], again[1]], &mut [at(0)]));
    }
}
