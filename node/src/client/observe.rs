//! Timing and showing commands. Usually only whole batches are timed, which costs one look at the
//! clock. Commands are timed singly after a slow batch, or when the threshold is very low.

use std::time::{Duration, Instant};

use shoal_resp::Args;

use super::caller::Prepared;
use super::{Caller, Replies};
use crate::clock;
use crate::commands::Command;
use crate::diagnostics::{monitor, slowlog};

/// After a slow batch of several commands, to find the one to blame if it comes again.
const COMMANDS_TIMED_SINGLY: u32 = 256;
/// Whole batches would exceed a lower threshold all the time.
const LEAST_BATCH_THRESHOLD: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Timing {
    singly: u32,
    /// A command of this batch has been found slow already.
    blamed: bool,
}

impl Caller {
    /// Whether commands have to go through [`Caller::submit_observed`].
    #[inline]
    pub(super) fn is_observed(&self) -> bool {
        let node = self.session.node;
        self.timing.singly > 0
            || self.session.replies == Replies::Skip
            || node.diagnostics.monitors.any()
            || slowlog::threshold(node) < LEAST_BATCH_THRESHOLD
    }

    #[cold]
    pub(super) fn submit_observed(
        &mut self,
        prepared: Prepared,
        args: Args<'_>,
        out: &mut Vec<u8>,
    ) -> Option<&'static Command> {
        self.timing.singly = self.timing.singly.saturating_sub(1);
        let Some(command) =
            prepared.command.filter(|command| self.session.authenticated && command.accepts(args.len()))
        else {
            return self.submit(prepared, args, out);
        };
        monitor::show(&self.session, false, command, args);
        let start = Instant::now();
        let task = self.submit(prepared, args, out);
        if task.is_none() {
            self.timing.blamed |= self.note_time(command, args, start.elapsed());
        }
        task
    }

    /// Returns whether that was slow.
    pub(super) fn note_time(&self, command: &Command, args: Args<'_>, took: Duration) -> bool {
        let slow = took >= slowlog::threshold(self.session.node) && self.session.authenticated;
        if slow {
            slowlog::note(&self.session, command, args, took);
        }
        slow
    }

    /// For `count` commands that began at the Unix time `start` and are answered now. Returns what they took.
    #[inline]
    pub(super) fn time_batch<'a>(
        &mut self,
        start: Duration,
        count: u64,
        last: impl FnOnce() -> Option<(&'static Command, Args<'a>)>,
    ) -> Duration {
        let took = clock::unix_time().saturating_sub(start);
        if !std::mem::take(&mut self.timing.blamed) && took >= slowlog::threshold(self.session.node) {
            match last() {
                Some((command, args)) if count == 1 => _ = self.note_time(command, args, took),
                _ => self.timing.singly = COMMANDS_TIMED_SINGLY,
            }
        }
        took
    }
}
