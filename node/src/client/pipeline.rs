//! Turns a connection's input into commands, a window at a time, so that the memory which they
//! will touch is fetched for all of them at once.

use std::ops::Range;

use shoal_resp::{Args, Parsed, Parser, ProtocolError, Span};

use super::caller::Prepared;
use super::{Caller, Replies};
use crate::commands::{Command, Handler};
use crate::limits::UNAUTHENTICATED;

const WINDOW: usize = 32;

#[derive(Default)]
pub struct Pipeline {
    pub input: Vec<u8>,
    /// Input before this has been run.
    consumed: usize,
    parser: Parser,
    spans: Vec<Span>,
    window: Vec<(Prepared, Range<usize>)>,
    /// How many commands of the window have been started.
    started: usize,
    /// What comes after the window.
    after: Pause,
}

/// Why [`Pipeline::run`] came back.
#[derive(Clone, Copy, Default)]
pub enum Pause {
    /// The next request is incomplete, and at least this long.
    Input(usize),
    /// There may be more commands.
    #[default]
    Window,
    /// The last command, whose arguments are [`Pipeline::last_args`], is this task.
    Task(&'static Command),
    Broken(ProtocolError),
}

impl Pipeline {
    /// Starts the commands of one window.
    #[inline]
    pub fn run(&mut self, caller: &mut Caller, out: &mut Vec<u8>) -> Pause {
        if self.started == self.window.len() {
            (self.after, self.started) = (self.parse(caller), 0);
            self.prefetch(caller);
            if let Some(command) = self.window.last().and_then(|(prepared, _)| prepared.command) {
                caller.session.client.note_command(command);
            }
        }
        if caller.is_observed() {
            return self.run_observed(caller, out);
        }
        while let Some((prepared, spans)) = self.window.get(self.started) {
            self.started += 1;
            let args = Args { buffer: &self.input, spans: &self.spans[spans.clone()] };
            if let Some(task) = caller.submit(*prepared, args, out) {
                return Pause::Task(task);
            }
        }
        self.after
    }

    #[cold]
    fn run_observed(&mut self, caller: &mut Caller, out: &mut Vec<u8>) -> Pause {
        while let Some(&(prepared, _)) = self.window.get(self.started) {
            self.started += 1;
            let skipped = caller.session.replies == Replies::Skip;
            if skipped {
                caller.session.replies = Replies::On;
            }
            match caller.submit_observed(prepared, self.last_args(), out) {
                Some(task) => return Pause::Task(task),
                None if skipped => return Pause::Window,
                None => {}
            }
        }
        self.after
    }

    #[inline]
    fn prefetch(&self, caller: &Caller) {
        if self.window.len() > 1 {
            let store = &caller.session.node.store;
            let targets = || self.window.iter().filter_map(|(prepared, _)| prepared.target);
            targets().for_each(|(vnode, _)| store.prefetch_vnode(vnode));
            targets().for_each(|(vnode, hash)| store.prefetch_slot(vnode, hash));
            targets().for_each(|(vnode, hash)| store.prefetch_entry(vnode, hash));
        }
    }

    #[inline]
    fn parse(&mut self, caller: &Caller) -> Pause {
        let session = &caller.session;
        let limits = if session.authenticated { &session.node.limits.request } else { &UNAUTHENTICATED };
        self.spans.clear();
        self.window.clear();
        while self.window.len() < WINDOW {
            let first = self.spans.len();
            match self.parser.parse(&mut self.input, self.consumed, limits, &mut self.spans) {
                Ok(Parsed::Complete { end }) => self.consumed = end,
                Ok(Parsed::Incomplete { at_least }) => return Pause::Input(at_least),
                Err(error) => return Pause::Broken(error),
            }
            if self.spans.len() > first {
                let prepared = caller.prepare(Args { buffer: &self.input, spans: &self.spans[first..] });
                self.window.push((prepared, first..self.spans.len()));
                // Any other command may change how, or whether, the input after it is read.
                let on_keys = |handler| matches!(handler, Handler::Vnode(_) | Handler::EachKey(..));
                if !prepared.command.is_some_and(|command| on_keys(command.handler)) {
                    break;
                }
            }
        }
        Pause::Window
    }

    /// The last command that was started, if it is still in the window.
    pub fn last(&self) -> Option<(&'static Command, Args<'_>)> {
        Some((self.window[self.started.checked_sub(1)?].0.command?, self.last_args()))
    }

    pub fn last_args(&self) -> Args<'_> {
        let spans = self.window[self.started - 1].1.clone();
        Args { buffer: &self.input, spans: &self.spans[spans] }
    }

    /// Drops the input that has been run.
    #[inline]
    pub fn compact(&mut self) {
        self.input.drain(..std::mem::take(&mut self.consumed));
    }

    #[inline]
    pub fn capacity_bytes(&self) -> usize {
        self.input.capacity() + self.spans.capacity() * size_of::<Span>()
    }

    pub fn shrink_to(&mut self, input_bytes: usize) {
        self.input.shrink_to(input_bytes);
        (self.spans, self.window, self.started) = (Vec::new(), Vec::new(), 0);
    }
}
