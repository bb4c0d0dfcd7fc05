//! Who is calling, and whom they meant to call. Addresses are reused, so every call carries both
//! in its metadata, and the node checks them.

use shoal_map::Incarnation;
use tonic::metadata::{BinaryMetadataValue, MetadataMap};
use tonic::service::Interceptor;
use tonic::{Request, Status};

use crate::tls::Role;

// Binary values, which can hold any name.
const CLUSTER: &str = "shoal-cluster-bin";
const CALLER: &str = "shoal-caller-bin";
const CALLER_INCARNATION: &str = "shoal-caller-incarnation-bin";
const CALLEE: &str = "shoal-callee-bin";
const CALLEE_INCARNATION: &str = "shoal-callee-incarnation-bin";

/// One process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// The UID of the CacheCluster.
    pub cluster: String,
    pub name: String,
    pub incarnation: Incarnation,
}

/// The node that a call is meant for, in the caller's own cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Callee {
    pub name: String,
    /// `None` accepts any, which is how the operator learns it.
    pub incarnation: Option<Incarnation>,
}

impl Identity {
    /// The operator is known by its certificate, so its incarnation means nothing.
    pub fn operator(cluster: &str) -> Self {
        Self { cluster: cluster.to_owned(), name: "operator".to_owned(), incarnation: Incarnation::default() }
    }

    pub fn calling(&self, callee: Callee) -> Introduction {
        Introduction { caller: self.clone(), callee }
    }

    /// Checks that a request is meant for this process and comes from one of `roles`. Returns the
    /// caller. Whether that caller is in the map is for the node to decide.
    pub fn admit<T>(&self, request: &Request<T>, roles: &[Role]) -> Result<Identity, Status> {
        if !request.extensions().get::<Role>().is_some_and(|role| roles.contains(role)) {
            return Err(Status::permission_denied(format!("this call needs a certificate for {roles:?}")));
        }
        let Introduction { caller, callee } = Introduction::read(request.metadata())
            .ok_or_else(|| Status::unauthenticated("the call does not name its caller and its callee"))?;
        let refusal = if caller.cluster != self.cluster {
            format!("this is cluster {:?}, not {:?}", self.cluster, caller.cluster)
        } else if callee.name != self.name {
            format!("this is node {:?}, not {:?}", self.name, callee.name)
        } else if let Some(expected) = callee.incarnation.filter(|expected| *expected != self.incarnation) {
            format!("this is incarnation {} of node {:?}, not {expected}", self.incarnation, self.name)
        } else {
            return Ok(caller);
        };
        Err(Status::permission_denied(refusal))
    }
}

/// Adds both identities to every call of a client.
#[derive(Clone, Debug)]
pub struct Introduction {
    caller: Identity,
    callee: Callee,
}

impl Introduction {
    fn read(metadata: &MetadataMap) -> Option<Self> {
        let bytes = |key| metadata.get_bin(key)?.to_bytes().ok();
        let text = |key| String::from_utf8(bytes(key)?.to_vec()).ok();
        let incarnation = |key| Some(Incarnation(u64::from_be_bytes(bytes(key)?[..].try_into().ok()?)));
        let expected = match metadata.get_bin(CALLEE_INCARNATION) {
            Some(_) => Some(incarnation(CALLEE_INCARNATION)?),
            None => None,
        };
        Some(Self {
            caller: Identity {
                cluster: text(CLUSTER)?,
                name: text(CALLER)?,
                incarnation: incarnation(CALLER_INCARNATION)?,
            },
            callee: Callee { name: text(CALLEE)?, incarnation: expected },
        })
    }
}

impl Interceptor for Introduction {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        let mut put = |key, bytes: &[u8]| {
            request.metadata_mut().insert_bin(key, BinaryMetadataValue::from_bytes(bytes));
        };
        put(CLUSTER, self.caller.cluster.as_bytes());
        put(CALLER, self.caller.name.as_bytes());
        put(CALLER_INCARNATION, &self.caller.incarnation.0.to_be_bytes());
        put(CALLEE, self.callee.name.as_bytes());
        if let Some(incarnation) = self.callee.incarnation {
            put(CALLEE_INCARNATION, &incarnation.0.to_be_bytes());
        }
        Ok(request)
    }
}
