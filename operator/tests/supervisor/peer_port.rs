//! Who gets through to a node.

use futures::StreamExt;
use shoal_api::tls::{self, ConnectError, Credentials};
use shoal_api::{Callee, Identity, PeerClient, control_client, peer_client, proto};
use shoal_map::Incarnation;
use shoal_operator::pki::{Authority, Issued, Role};
use tonic::Code;
use tonic::transport::Channel;

use crate::node::Node;
use crate::{CLUSTER, eventually};

fn start(address: &str) -> (Authority, Node) {
    let authority = Authority::generate().unwrap();
    let node = Node::start(&authority, "demo-0", address);
    (authority, node)
}

fn credentials(authority: &Authority, role: Role) -> Credentials {
    authority.issue(role).unwrap().credentials().unwrap()
}

async fn dial(node: &Node, credentials: &Credentials) -> Result<Channel, ConnectError> {
    tls::connect(&node.address.to_string(), credentials).await
}

fn callee(name: &str, incarnation: Option<Incarnation>) -> Callee {
    Callee { name: name.into(), incarnation }
}

fn client(channel: Channel) -> PeerClient {
    peer_client(channel, Identity::operator(CLUSTER).calling(callee("demo-0", None)))
}

/// `NotFound` is the answer of a node that let the call in, as it has no map.
async fn fetch(mut client: PeerClient) -> tonic::Status {
    client.fetch_map(proto::FetchMapRequest {}).await.unwrap_err()
}

#[tokio::test]
async fn a_link_carries_frames_larger_than_every_window() {
    let (authority, node) = start("127.0.0.1:0");
    let channel = dial(&node, &credentials(&authority, Role::Node)).await.unwrap();
    let frame = proto::Frame {
        epoch: 7,
        payload: vec![0xa5; 20 << 20].into(),
        compressed: true,
        ..Default::default()
    };
    let mut echoes = client(channel).link(futures::stream::iter([frame.clone()])).await.unwrap().into_inner();
    assert!(echoes.next().await.unwrap().unwrap() == frame);
}

#[tokio::test]
async fn a_call_for_another_cluster_node_or_incarnation_is_refused() {
    let (authority, node) = start("127.0.0.1:0");
    let channel = dial(&node, &credentials(&authority, Role::Node)).await.unwrap();
    let own = node.state.identity.incarnation;
    for (cluster, callee, code, message) in [
        (CLUSTER, callee("demo-0", Some(own)), Code::NotFound, "no map"),
        ("other\nuid", callee("demo-0", Some(own)), Code::PermissionDenied, "this is cluster"),
        (CLUSTER, callee("démo-1", None), Code::PermissionDenied, "this is node"),
        (CLUSTER, callee("demo-0", Some(Incarnation(!own.0))), Code::PermissionDenied, "this is incarnation"),
    ] {
        let status = fetch(peer_client(channel.clone(), Identity::operator(cluster).calling(callee))).await;
        assert!(status.code() == code && status.message().contains(message), "{status}");
    }
    let anonymous = proto::peer_client::PeerClient::new(channel).fetch_map(proto::FetchMapRequest {}).await;
    assert_eq!(anonymous.unwrap_err().code(), Code::Unauthenticated);
}

#[tokio::test]
async fn a_node_cannot_act_as_the_operator_nor_the_operator_as_a_node() {
    let (authority, node) = start("127.0.0.1:0");
    let as_node = dial(&node, &credentials(&authority, Role::Node)).await.unwrap();
    let mut control = control_client(as_node, Identity::operator(CLUSTER).calling(callee("demo-0", None)));
    assert_eq!(control.watch(proto::WatchRequest {}).await.unwrap_err().code(), Code::PermissionDenied);

    let as_operator = dial(&node, &credentials(&authority, Role::Operator)).await.unwrap();
    let link = client(as_operator).link(futures::stream::empty()).await;
    assert_eq!(link.unwrap_err().code(), Code::PermissionDenied);
}

#[tokio::test]
async fn neither_side_accepts_a_certificate_of_another_cluster() {
    let (authority, node) = start("127.0.0.1:0");
    let foreign = Authority::generate().unwrap().issue(Role::Node).unwrap();
    assert!(matches!(dial(&node, &foreign.credentials().unwrap()).await, Err(ConnectError::Handshake(_))));

    // In TLS 1.3 a client learns only after its handshake that it was refused.
    let trusting = Issued { ca: authority.certificate_pem().into(), ..foreign };
    if let Ok(channel) = dial(&node, &trusting.credentials().unwrap()).await {
        assert_ne!(fetch(client(channel)).await.code(), Code::NotFound);
    }
}

#[tokio::test]
async fn callers_that_never_finish_their_handshake_do_not_keep_others_out() {
    let (authority, node) = start("127.0.0.1:0");
    let _silent: Vec<_> = (0..20).map(|_| std::net::TcpStream::connect(node.address).unwrap()).collect();
    let channel = dial(&node, &credentials(&authority, Role::Operator)).await.unwrap();
    assert_eq!(fetch(client(channel)).await.code(), Code::NotFound);
}

#[tokio::test]
async fn a_dead_node_refuses_and_a_channel_does_not_find_its_successor() {
    let (authority, node) = start("[::1]:0");
    let (address, credentials) = (node.address.to_string(), credentials(&authority, Role::Operator));
    let channel = dial(&node, &credentials).await.unwrap();
    assert_eq!(fetch(client(channel.clone())).await.code(), Code::NotFound);

    let state = node.state.clone();
    drop(node);
    eventually("the node is gone", || {
        std::sync::Arc::strong_count(&state) == 1 && std::net::TcpStream::connect(&address).is_err()
    })
    .await;
    assert!(matches!(tls::connect(&address, &credentials).await, Err(ConnectError::Refused)));

    let _successor = Node::start(&authority, "demo-0", &address);
    for _ in 0..3 {
        assert_ne!(fetch(client(channel.clone())).await.code(), Code::NotFound);
    }
}
