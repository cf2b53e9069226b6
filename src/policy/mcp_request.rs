//! The steps that an MCP route adds to a decision.

use std::sync::Arc;

use http::Method;
use http::request::Parts;

use super::coverage::{Coverage, Facts};
use super::mcp::{self, Grants, ListFilter, Message, Server, Terms};
use super::router::Matched;
use super::{Findings, Policy, body, overrides};
use crate::denial::{Denial, Reason};
use crate::support::json::Object;
use crate::trust::Caller;

/// What the proxy must know of an allowed MCP request.
pub struct McpPermit<'c> {
    pub terms: Terms<'c>,
    pub lists: ListFilter,
}

pub(super) fn check_head(server: &Server, head: &Parts) -> Result<(), Denial> {
    if overrides::methods(head).any(|method| method != head.method) {
        return Err(Reason::BadRequest.because("an MCP request must not override its method"));
    }
    mcp::check_head(server, head)
}

pub(super) struct McpRequest<'c, 'a> {
    pub policy: &'c Policy,
    pub server: &'c Arc<Server>,
    pub head: &'a Parts,
    pub matched: &'a Matched<'c, 'a>,
    pub caller: &'a Arc<Caller>,
}

impl<'c> McpRequest<'c, '_> {
    pub fn check(&self, body: &[u8], findings: &mut Findings) -> Result<McpPermit<'c>, Denial> {
        let verdict = self.judge(body, findings);
        findings.note_coverage(verdict.as_ref().err());
        let permit = verdict?;
        findings.passed("mcp", || match permit.terms {
            Terms { does_work: true, .. } => "the token covers this message".into(),
            Terms { asks_for_list: true, .. } => {
                "the list will show only what the token may use".into()
            }
            _ => "any valid token may send this".into(),
        });
        if self.head.headers.contains_key(&mcp::SESSION_ID) {
            findings
                .passed("session", || "not looked at: only the sidecar can check its owner".into());
        }
        Ok(permit)
    }

    fn judge(&self, body: &[u8], findings: &mut Findings) -> Result<McpPermit<'c>, Denial> {
        let Self { policy, server, head, matched, caller } = *self;
        mcp::check_not_old_transport(head)?;
        let refuse = |why| Err(Reason::BadRequest.because(why));
        let root = match head.method {
            Method::POST if body.trim_ascii_start().starts_with(b"[") => {
                return refuse(
                    "a batch is not supported; send each message in a request of its own",
                );
            }
            Method::POST => Some(body::as_json(&head.headers, body).map_err(without_key)?),
            _ if body.is_empty() => None,
            _ => return refuse("only a POST may have a body"),
        };
        let summary = findings.mcp.insert(Box::default());
        let message = root.as_ref().map(|root| Message::read(root, summary)).transpose()?;
        mcp::check_mirrored_headers(&head.headers, message.as_ref())?;

        let facts = Facts {
            head,
            matched,
            body: root.as_ref().unwrap_or(Object::EMPTY),
            opens_socket: false,
        };
        Coverage::of(caller).check_holder(&facts)?;
        let parameters = matched.params()?;
        let claims_count = caller.issuer().peer.is_none() || matched.route.rule.issuers.is_some();
        let grants = Grants { server, caller, parameters: &parameters, claims_count };
        grants.check_peer()?;
        let terms = message.map(|message| grants.check(&message, &policy.must_state, summary));
        let terms = terms.transpose()?.unwrap_or_default();
        let (server, caller) = (Arc::clone(server), Arc::clone(caller));
        Ok(McpPermit { terms, lists: ListFilter { server, caller, parameters, claims_count } })
    }
}

/// The key may be among the arguments, which are kept out of logs.
fn without_key(denial: Denial) -> Denial {
    match denial.message.contains("is repeated") {
        true => Reason::BadRequest.because("the body is not unambiguous JSON: a key is repeated"),
        false => denial,
    }
}
