//! A map to and from protobuf. Decoding checks everything that nodes and the planner rely on.

use prost::Message;
use shoal_map::{Assignment, Epoch, Incarnation, Lead, Map, Member, MemberState, NodeSet, VNODES};

use crate::proto::{self, assignment_run, member};
use crate::settings;
use crate::wire::{self, DecodeError};

/// The first byte of a stored map.
const FORMAT: u8 = 1;

/// The form in which a map is stored.
pub fn encode_map(map: &Map) -> Vec<u8> {
    [&[FORMAT], proto::Map::from(map).encode_to_vec().as_slice()].concat()
}

pub fn decode_map(bytes: &[u8]) -> Result<Map, DecodeError> {
    match bytes {
        [] => Err(DecodeError::Missing("the format byte")),
        [FORMAT, message @ ..] => proto::Map::decode(message)?.try_into(),
        [format, ..] => Err(DecodeError::Format(*format)),
    }
}

impl From<&Map> for proto::Map {
    fn from(map: &Map) -> Self {
        Self {
            epoch: map.epoch.0,
            settings: Some(settings::encode(&map.settings)),
            members: map.members.iter().map(encode_member).collect(),
            runs: map.vnodes.chunk_by(|a, b| a == b).map(|run| encode_run(&run[0], run.len())).collect(),
        }
    }
}

impl TryFrom<proto::Map> for Map {
    type Error = DecodeError;

    fn try_from(map: proto::Map) -> Result<Self, DecodeError> {
        let epoch = wire::epoch(map.epoch)?;
        let settings = settings::decode(map.settings.ok_or(DecodeError::Missing("settings"))?)?;
        let members = decode_members(map.members)?;
        let known = members.iter().map(|member| member.id).collect();

        let covered: u64 = map.runs.iter().map(|run| u64::from(run.length)).sum();
        if covered != VNODES as u64 {
            return Err(DecodeError::Coverage(covered));
        }
        let mut vnodes = Vec::with_capacity(VNODES);
        for run in &map.runs {
            let assignment = decode_run(run)?;
            if let Some(problem) = problem_with(&assignment, known, epoch) {
                return Err(DecodeError::Assignment { vnode: vnodes.len(), problem });
            }
            vnodes.extend(std::iter::repeat_n(assignment, run.length as usize));
        }
        Ok(Self { epoch, settings, members, vnodes })
    }
}

impl TryFrom<proto::PushMapRequest> for Map {
    type Error = DecodeError;

    fn try_from(request: proto::PushMapRequest) -> Result<Self, DecodeError> {
        request.map.ok_or(DecodeError::Missing("the map"))?.try_into()
    }
}

fn problem_with(assignment: &Assignment, members: NodeSet, epoch: Epoch) -> Option<&'static str> {
    let Assignment { replicas, learners, leaving, .. } = *assignment;
    let roles = usize::from(assignment.primary().is_some()) + replicas.len() + learners.len() + leaving.len();
    let former = match assignment.lead {
        Lead::Handover { from, to } if from == to => return Some("hands over from a node to itself"),
        Lead::Handover { from, .. } => NodeSet::of(from),
        _ => NodeSet::EMPTY,
    };
    if roles != assignment.holders().len() {
        Some("gives one node two roles")
    } else if !((assignment.holders() | former) - members).is_empty() {
        Some("names a node that is not a member")
    } else if assignment.term > epoch {
        Some("has a term later than the map's epoch")
    } else {
        None
    }
}

fn encode_run(assignment: &Assignment, length: usize) -> proto::AssignmentRun {
    let (lead, primary, former_primary) = match assignment.lead {
        Lead::Vacant => (assignment_run::Lead::Vacant, 0, 0),
        Lead::Primary(node) => (assignment_run::Lead::Primary, node.0, 0),
        Lead::Fresh(node) => (assignment_run::Lead::Fresh, node.0, 0),
        Lead::Handover { from, to } => (assignment_run::Lead::Handover, to.0, from.0),
    };
    proto::AssignmentRun {
        length: length as u32,
        term: assignment.term.0,
        lead: lead.into(),
        primary: primary.into(),
        former_primary: former_primary.into(),
        replicas: wire::mask(assignment.replicas),
        learners: wire::mask(assignment.learners),
        leaving: wire::mask(assignment.leaving),
        quorum: assignment.quorum.into(),
        assured: assignment.assured.into(),
    }
}

fn decode_run(run: &proto::AssignmentRun) -> Result<Assignment, DecodeError> {
    let primary = wire::node_id(run.primary)?;
    let lead = match run.lead.try_into().map_err(|_| wire::out_of_range("lead", run.lead))? {
        assignment_run::Lead::Vacant => Lead::Vacant,
        assignment_run::Lead::Primary => Lead::Primary(primary),
        assignment_run::Lead::Fresh => Lead::Fresh(primary),
        assignment_run::Lead::Handover => {
            Lead::Handover { from: wire::node_id(run.former_primary)?, to: primary }
        }
    };
    Ok(Assignment {
        term: Epoch(run.term),
        lead,
        replicas: wire::node_set(&run.replicas)?,
        learners: wire::node_set(&run.learners)?,
        leaving: wire::node_set(&run.leaving)?,
        quorum: wire::narrow("quorum", run.quorum)?,
        assured: wire::narrow("assured", run.assured)?,
    })
}

fn encode_member(member: &Member) -> proto::Member {
    let state = match member.state {
        MemberState::Joining => member::State::Joining,
        MemberState::Serving => member::State::Serving,
        MemberState::Draining => member::State::Draining,
        MemberState::Released => member::State::Released,
        MemberState::Down => member::State::Down,
    };
    proto::Member {
        id: member.id.0.into(),
        name: member.name.clone(),
        incarnation: member.incarnation.0,
        state: state.into(),
        peer_address: member.peer_address.clone(),
        client_host: member.client_host.clone(),
        cluster_port: member.cluster_port.into(),
        zone: member.zone.clone(),
        host: member.host.clone(),
    }
}

fn decode_members(encoded: Vec<proto::Member>) -> Result<Vec<Member>, DecodeError> {
    let mut members: Vec<Member> = Vec::new();
    for member in encoded {
        let member = decode_member(member)?;
        if members.iter().any(|earlier| earlier.id >= member.id || earlier.name == member.name) {
            return Err(DecodeError::Repeated { field: "member", value: format!("{:?}", member.name) });
        }
        members.push(member);
    }
    Ok(members)
}

fn decode_member(member: proto::Member) -> Result<Member, DecodeError> {
    if member.name.is_empty() {
        return Err(DecodeError::Missing("a member's name"));
    }
    let state = match member.state.try_into().map_err(|_| wire::out_of_range("state", member.state))? {
        member::State::Joining => MemberState::Joining,
        member::State::Serving => MemberState::Serving,
        member::State::Draining => MemberState::Draining,
        member::State::Released => MemberState::Released,
        member::State::Down => MemberState::Down,
    };
    Ok(Member {
        id: wire::node_id(member.id)?,
        name: member.name,
        incarnation: Incarnation(member.incarnation),
        state,
        peer_address: member.peer_address,
        client_host: member.client_host,
        cluster_port: wire::narrow("cluster port", member.cluster_port)?,
        zone: member.zone,
        host: member.host,
    })
}
