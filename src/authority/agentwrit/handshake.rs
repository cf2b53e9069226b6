//! Mutual authentication: two agents each prove a token and a registered key to the authority, which
//! tells each about the other. Neither sees the other's token, so neither can reuse it.

use std::collections::HashMap;
use std::time::Duration;

use ed25519_dalek::Signature;
use http::StatusCode;
use parking_lot::Mutex;
use rusqlite::Connection;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::agents::Agent;
use super::bearer::Bearer;
use crate::authority::common::context::{HandlerResult, RequestContext, ok, required};
use crate::authority::common::history::Entry;
use crate::authority::common::problem::Problem;
use crate::authority::common::shares::{Owner, Usage};
use crate::key::{self, PublicKey};
use crate::support::net::json_reply;
use crate::support::random;
use crate::support::throttle::quota;

const TTL: Duration = Duration::from_secs(30);
const MOST_OPEN: usize = 4096;

/// The open handshakes. They are kept only in memory: after a restart an id is unknown, and so
/// cannot be used again.
#[derive(Default)]
pub struct Handshakes(Mutex<HashMap<String, Handshake>>);

struct Handshake {
    /// The initiator, then the responder.
    parties: [Party; 2],
    ends: Instant,
    owner: Owner,
}

struct Party {
    agent_id: String,
    key: PublicKey,
    /// `None` after the party's one attempt to sign it, whether or not the signature was right.
    nonce: Option<String>,
    proven_with: Option<Bearer>,
}

impl Handshakes {
    pub fn sweep(&self) {
        self.0.lock().retain(|_, handshake| Instant::now() < handshake.ends);
    }

    /// Calls `use_it` with the handshake and the caller's index in `parties`. A caller who is not a
    /// party is told that the handshake does not exist.
    fn with<T>(
        &self,
        id: &str,
        caller: &str,
        use_it: impl FnOnce(&mut Handshake, usize) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        let mut all = self.0.lock();
        let handshake = all.get_mut(id).filter(|handshake| Instant::now() < handshake.ends);
        let found = handshake.and_then(|it| {
            Some((it.parties.iter().position(|party| party.agent_id == caller)?, it))
        });
        let (place, handshake) =
            found.ok_or_else(|| Problem::not_found("you are in no open handshake with this id"))?;
        use_it(handshake, place)
    }
}

impl Handshake {
    /// What one party signs. It cannot be taken for a registration, or for the other's proof.
    fn text(&self, id: &str, nonce: &str) -> String {
        let [initiator, responder] = &self.parties;
        format!(
            "capgate handshake 1\n{id}\n{}\n{}\n{nonce}",
            initiator.agent_id, responder.agent_id
        )
    }
}

impl RequestContext {
    pub async fn open_handshake(&self, handshakes: &Handshakes) -> HandlerResult {
        #[derive(Deserialize)]
        struct Body {
            peer: String,
        }

        let bearer = self.bearer().await?;
        let caller = bearer.claims().subject.clone();
        let Body { peer } = self.json()?;
        required([("peer", &peer)])?;
        if peer == caller {
            return Err(Problem::invalid("`peer` must be another agent"));
        }
        if !self.authority.clients.admits(("handshakes", bearer.quota_key()), quota(200, 50)) {
            return Err(Problem::rate_limited(1, "this agent opens too many handshakes"));
        }
        let party = |db: &Connection, agent_id: String, unknown: Problem| {
            let key =
                PublicKey::from_bytes(&Agent::find(db, &agent_id)?.ok_or(unknown)?.public_key)?;
            let nonce = Some(hex::encode(random::bytes::<32>()?));
            Ok::<_, Problem>(Party { agent_id, key, nonce, proven_with: None })
        };
        let look_up = move |db: &Connection| {
            Ok([
                party(
                    db,
                    caller,
                    Problem::forbidden("forbidden", "only a registered agent can open a handshake"),
                )?,
                party(db, peer, Problem::not_found("`peer` is not a registered agent"))?,
            ])
        };
        let parties = self.in_store(look_up).await?;
        let owner = self.provenance(&bearer).await?.owner();
        let handshake = Handshake { parties, ends: Instant::now() + TTL, owner };
        let id = hex::encode(random::bytes::<16>()?);
        let reply = self.view(&id, &handshake, 0);
        let mut all = handshakes.0.lock();
        let held = all.values().filter(|open| open.owner == handshake.owner).count();
        let usage = Usage { held, total: all.len(), limit: MOST_OPEN };
        handshake.owner.check_share(usage, "the table of open handshakes", "the limit")?;
        all.insert(id, handshake);
        Ok(json_reply(StatusCode::CREATED, &reply))
    }

    pub async fn show_handshake(&self, handshakes: &Handshakes, id: &str) -> HandlerResult {
        let caller = self.bearer().await?;
        handshakes.with(id, &caller.claims().subject, |handshake, place| {
            ok(&self.view(id, handshake, place))
        })
    }

    pub async fn prove_key(&self, handshakes: &Handshakes, id: &str) -> HandlerResult {
        #[derive(Deserialize)]
        struct Body {
            signature: String,
        }

        let caller = self.bearer().await?;
        let Body { signature } = self.json()?;
        let signature =
            key::any_base64(&signature).and_then(|bytes| Signature::from_slice(&bytes).ok());
        let claims = caller.claims().clone();
        let detail = format!("proved its key in handshake {id}");
        let proven = handshakes.with(id, &claims.subject, |handshake, place| {
            let nonce = handshake.parties[place].nonce.take();
            let text = handshake
                .text(id, &nonce.ok_or_else(|| Problem::unauthorized("your nonce is spent"))?);
            let party = &mut handshake.parties[place];
            if !signature.is_some_and(|signature| party.key.signed(text.as_bytes(), &signature)) {
                return Err(Problem::unauthorized(
                    "the key that you registered did not sign this; open a new handshake",
                ));
            }
            party.proven_with = Some(caller);
            Ok(self.view(id, handshake, place))
        });
        match proven {
            Ok(reply) => self
                .record(Entry::new("handshake_proven", detail).about(&claims))
                .await
                .and_then(|()| ok(&reply)),
            Err(problem) => {
                Err(self.refused(Entry::new("handshake_failed", "").about(&claims), problem).await)
            }
        }
    }

    /// The handshake as the party at index `place` sees it. A proof counts only while the token
    /// that came with it is valid.
    fn view(&self, id: &str, handshake: &Handshake, place: usize) -> Value {
        let proofs = handshake.parties.each_ref().map(|party| {
            party.proven_with.as_ref().filter(|it| self.check_still_valid(it).is_ok())
        });
        let peer = proofs[1 - place].filter(|_| proofs[place].is_some());
        json!({
            "handshake_id": id,
            "initiator": handshake.parties[0].agent_id,
            "responder": handshake.parties[1].agent_id,
            "nonce": handshake.parties[place].nonce,
            "expires_in": (handshake.ends - Instant::now()).as_secs(),
            "authenticated": peer.is_some(),
            "peer_claims": peer.map(|bearer| &bearer.payload),
        })
    }
}
