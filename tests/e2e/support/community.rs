//! Manifests, peers and signed calls, made from the contract.

use super::{Key, Message, ROOT, Request, Sidecar, Value, fresh_id, json, merged, now};

pub const PEER_ROOT: Key = Key(6);
pub const PEER_MEMBER: Key = Key(7);
pub const CALLER: Key = Key(8);

pub fn date(seconds: i64) -> String {
    jiff::Timestamp::from_second(seconds).unwrap().to_string()
}

/// The issuer `south`, to follow `home`.
pub fn peer_issuer(more: &str) -> String {
    format!(
        "[[issuer]]\nname = 'south'\nformat = 'hearthnet'\naudience = '{}'\ncommunity = '{}'\nkeys = ['{}']\n\
         grants.capabilities = ['rag.query@1.0', 'notes']\ngrants.params.corpus = ['open', 'shared']\n{more}\n",
        ROOT.id(),
        PEER_ROOT.id(),
        PEER_MEMBER.id()
    )
}

pub fn query(corpus: &str) -> Value {
    json!({"capability": "rag.query", "params": {"corpus": corpus}})
}

impl Key {
    /// In the contract's shape.
    pub fn manifest(self, head_lamport: i64, members: &[(Key, &str)], changes: Value) -> Value {
        let members: Vec<_> = members
            .iter()
            .map(|(key, level)| json!({"node_id": key.id(), "level": level}))
            .collect();
        let usual = json!({
            "version": 1, "community_id": self.id(), "root_key": self.id(), "members": members,
            "revoked": [], "head_lamport": head_lamport, "policy": {},
        });
        self.signed(merged(usual, &changes))
    }
}

/// A call under the contract's signature. Its parts can be changed after signing.
#[derive(Clone)]
pub struct SignedCall {
    pub envelope: Value,
    pub signature: String,
}

impl SignedCall {
    pub fn new(signer: Key, changes: Value) -> Self {
        let usual = json!({
            "capability": "rag.query", "version": "1.0", "request_id": fresh_id(), "from": signer.id(),
            "community": ROOT.id(), "timestamp": date(now()), "body": query("open"),
        });
        let mut envelope = merged(usual, &changes);
        envelope.sort_all_objects();
        Self { signature: format!("ed25519:{}", signer.sign(&envelope.to_string())), envelope }
    }

    pub fn request(&self, sidecar: &Sidecar, token: &str) -> Request {
        self.onto(sidecar.call(token))
    }

    pub fn onto(&self, request: Request) -> Request {
        let headers = [
            ("Capability", "capability"),
            ("Capability-Version", "version"),
            ("Request-Id", "request_id"),
            ("From", "from"),
            ("Community", "community"),
            ("Timestamp", "timestamp"),
        ];
        let start = request.header("X-HearthNet-Signature", &self.signature);
        let request = headers.iter().fold(start, |request, (name, field)| {
            request.header(&format!("X-HearthNet-{name}"), self.envelope[field].as_str().unwrap())
        });
        request.json(&self.envelope["body"])
    }

    pub fn send(&self, sidecar: &Sidecar, token: &str) -> Message {
        self.request(sidecar, token).send()
    }
}
