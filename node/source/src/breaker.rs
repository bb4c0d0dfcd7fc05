//! Stops calls to a source that keeps failing, and lets one through now and then to find out.

use std::time::{Duration, Instant};

use crate::{Failure, FailureKind};

#[derive(Debug)]
pub struct Breaker {
    limit: u32,
    open_for: Duration,
    failures_in_a_row: u32,
    /// When the next call may go through, and what the last one met.
    open: Option<(Instant, Failure)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    Opened,
    Closed,
}

impl Breaker {
    pub fn new(limit: u32, open_for: Duration) -> Self {
        Self { limit, open_for, failures_in_a_row: 0, open: None }
    }

    /// `None` while it is closed.
    pub fn last_failure(&self) -> Option<&Failure> {
        self.open.as_ref().map(|(_, failure)| failure)
    }

    /// Whether [`Breaker::admit`] would.
    pub fn check(&self, now: Instant) -> Result<(), Failure> {
        match &self.open {
            Some((until, last)) if now < *until => {
                Err(FailureKind::Skipped.because(format!("its breaker is open, after: {last}")))
            }
            _ => Ok(()),
        }
    }

    pub fn admit(&mut self, now: Instant) -> Result<(), Failure> {
        self.check(now)?;
        if let Some((until, _)) = &mut self.open {
            *until = now + self.open_for;
        }
        Ok(())
    }

    /// A key that is refused counts for nothing, so that no client can open the breaker or hold it shut.
    pub fn note(&mut self, failure: Option<&Failure>, now: Instant) -> Option<Turn> {
        let Some(failure) = failure else {
            self.failures_in_a_row = 0;
            return self.open.take().map(|_| Turn::Closed);
        };
        if failure.kind == FailureKind::Refused {
            // It may have been the one call that was let through.
            self.open.iter_mut().for_each(|(until, _)| *until = now);
            return None;
        }
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        if self.failures_in_a_row < self.limit {
            return None;
        }
        self.open.replace((now + self.open_for, failure.clone())).is_none().then_some(Turn::Opened)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAUSE: Duration = Duration::from_secs(5);

    #[test]
    fn only_failures_of_the_source_in_a_row_open_it() {
        let (mut breaker, now) = (Breaker::new(3, PAUSE), Instant::now());
        let (lost, refused) = (FailureKind::Lost.because("gone"), FailureKind::Refused.because("too long"));
        for outcome in [Some(&lost), Some(&lost), None, Some(&lost), Some(&refused), Some(&lost)] {
            assert_eq!(breaker.note(outcome, now), None);
        }
        assert_eq!(breaker.note(Some(&lost), now), Some(Turn::Opened));
        assert_eq!(breaker.admit(now).unwrap_err().to_string(), "its breaker is open, after: gone");
    }

    #[test]
    fn one_call_goes_through_after_each_pause_until_one_succeeds() {
        let (mut breaker, mut now) = (Breaker::new(1, PAUSE), Instant::now());
        let lost = FailureKind::Lost.because("gone");
        breaker.note(Some(&lost), now);
        for (outcome, turn) in [(Some(&lost), None), (None, Some(Turn::Closed))] {
            assert!(breaker.admit(now + PAUSE / 2).is_err());
            now += PAUSE;
            assert!(breaker.admit(now).is_ok() && breaker.admit(now).is_err());
            assert_eq!(breaker.note(outcome, now), turn);
        }
        assert!(breaker.admit(now).is_ok() && breaker.admit(now).is_ok());
    }
}
