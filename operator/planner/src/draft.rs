//! The next state while it is being decided. Nothing large is copied until it changes.

use std::borrow::Cow;
use std::time::Duration;

use shoal_map::{Assignment, Consistency, Epoch, Map, Member, MemberState, NodeId, NodeSet, Settings};

use crate::clock::Clock;
use crate::{Event, Memo, Reason, State};

pub(crate) struct Draft<'a> {
    pub stored: &'a State,
    /// The epoch that it gets if anything changes.
    pub epoch: Epoch,
    /// On the steady clock.
    pub now: Duration,
    pub clock: Clock,
    pub settings: Settings,
    pub members: Cow<'a, [Member]>,
    pub vnodes: Cow<'a, [Assignment]>,
    pub memo: Memo,
    pub events: Vec<Event>,
}

impl<'a> Draft<'a> {
    pub fn new(stored: &'a State, clock: Clock) -> Self {
        Self {
            stored,
            epoch: stored.map.epoch.next(),
            now: clock.steady,
            clock,
            settings: stored.map.settings.clone(),
            members: Cow::Borrowed(&stored.map.members),
            vnodes: Cow::Borrowed(&stored.map.vnodes),
            memo: stored.memo.clone(),
            events: Vec::new(),
        }
    }

    pub fn note(&mut self, reason: Reason, message: String) {
        self.events.push(Event { reason, message });
    }

    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.binary_search_by_key(&id, |member| member.id).ok().map(|index| &self.members[index])
    }

    pub fn member_ids(&self) -> NodeSet {
        self.members.iter().map(|member| member.id).collect()
    }

    pub fn in_state(&self, state: MemberState) -> NodeSet {
        self.members.iter().filter(|member| member.state == state).map(|member| member.id).collect()
    }

    /// Adds the member, or replaces the one with its id.
    pub fn put(&mut self, member: Member) {
        match self.members.binary_search_by_key(&member.id, |known| known.id) {
            Ok(index) if self.members[index] == member => {}
            Ok(index) => self.members.to_mut()[index] = member,
            Err(index) => self.members.to_mut().insert(index, member),
        }
    }

    pub fn set_state(&mut self, id: NodeId, state: MemberState) {
        if let Some(member) = self.member(id).filter(|member| member.state != state) {
            self.put(Member { state, ..member.clone() });
        }
    }

    pub fn is_strong(&self) -> bool {
        self.settings.consistency == Consistency::Strong
    }

    pub fn has_new_vnodes(&self) -> bool {
        matches!(self.vnodes, Cow::Owned(_))
    }

    /// Whether the members or the settings have changed.
    pub fn has_news(&self) -> bool {
        matches!(self.members, Cow::Owned(_)) || self.settings != self.stored.map.settings
    }

    pub fn is_changed(&self) -> bool {
        self.has_new_vnodes() || self.has_news() || self.memo != self.stored.memo
    }

    pub fn finish(mut self) -> (Option<State>, Vec<Event>) {
        if !self.is_changed() {
            return (None, self.events);
        }
        if self.has_news() {
            self.memo.announced = self.epoch.0;
        }
        let (members, vnodes) = (self.members.into_owned(), self.vnodes.into_owned());
        let map = Map { epoch: self.epoch, settings: self.settings, members, vnodes };
        (Some(State { map, memo: self.memo }), self.events)
    }
}
