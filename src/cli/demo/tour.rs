//! The demo's calls. Each goes through the sidecar's real ports, and its answer is checked.

use std::time::Duration;

use anyhow::{Context, ensure};
use ed25519_dalek::SigningKey;
use serde_json::{Value, json};

use crate::cli::revoke;
use crate::key;
use crate::key_files::admin_token;
use crate::revocation::event::TOKEN_REVOKED;
use crate::sidecar::Sidecar;
use crate::support::http_client::Remote;
use crate::support::random;
use crate::support::time::Moment;
use crate::token::Claims;
use crate::token::hearthnet::{self, CALL_PATH};

pub struct Tour<'a> {
    sidecar: &'a Sidecar,
    proxy: Remote,
    node: Remote,
    root: SigningKey,
}

struct Token {
    id: String,
    text: String,
}

impl<'a> Tour<'a> {
    pub fn new(sidecar: &'a Sidecar, node_url: &str, root: SigningKey) -> anyhow::Result<Self> {
        let proxy = Remote::new(
            &format!("http://{}", sidecar.address.context("the sidecar has no traffic port")?),
            None,
        )?;
        Ok(Self { sidecar, proxy, node: Remote::new(node_url, None)?, root })
    }

    pub async fn run(&self) -> anyhow::Result<()> {
        say!("capgate at {} guards a sample service at {}.\n", self.proxy.url(), self.node.url());
        let query = call("rag.query", "public");

        say!("Alice's token allows rag.query on the corpus \"public\", twice a minute.");
        let alice = self.mint("alice", 2)?;
        self.expect("no token", "", &query, "token_missing").await?;
        self.expect("rag.query", &alice.text, &query, "allowed").await?;
        self.expect(
            "rag.ingest",
            &alice.text,
            &call("rag.ingest", "public"),
            "token_scope_insufficient",
        )
        .await?;
        self.expect(
            "another corpus",
            &alice.text,
            &call("rag.query", "private"),
            "token_scope_insufficient",
        )
        .await?;
        self.expect("rag.query again", &alice.text, &query, "allowed").await?;
        self.expect("and a third time", &alice.text, &query, "rate_limited").await?;

        say!("\nBob's token is revoked on the admin port.");
        let bob = self.mint("bob", 1000)?;
        self.expect("before", &bob.text, &query, "allowed").await?;
        let admin_token = admin_token::read(&self.sidecar.config().admin.token_file)?;
        let admin = Remote::new(&format!("http://{}", self.sidecar.admin_address), None)?;
        admin
            .post("/v1/revoke", &json!({"level": "token", "target": bob.id}))
            .bearer(&admin_token)
            .success()
            .await?;
        self.expect("after", &bob.text, &query, "token_revoked").await?;

        say!(
            "\nCarol's token is revoked by a signed event in the service's log, which capgate follows."
        );
        let carol = self.mint("carol", 1000)?;
        self.expect("before", &carol.text, &query, "allowed").await?;
        let community = key::public(&self.root);
        revoke::publish::append(
            &self.node,
            community.node_id(),
            TOKEN_REVOKED,
            &json!({"token_id": carol.id}),
            &self.root,
        )
        .await?;
        for _ in 0..200 {
            // A call that is under way when the revocation arrives is cut, and gets no status.
            if !matches!(self.ask(&carol.text, &query).await, Ok((200, _))) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        self.expect("after the next poll", &carol.text, &query, "token_revoked").await
    }

    pub fn invite(&self) -> anyhow::Result<()> {
        let token = self.mint("you", 5)?;
        let admin = self.sidecar.admin_address;
        let curl = |capability| {
            let body = call(capability, "public");
            format!(
                "curl -i -H \"X-HearthNet-Token: $TOKEN\" -d '{body}' {}{CALL_PATH}",
                self.proxy.url()
            )
        };
        say!("\nYour turn, in another terminal. This token allows five calls a minute:\n");
        say!("TOKEN={}\n{}\n{}", token.text, curl("rag.query"), curl("rag.ingest"));
        say!(
            "curl -H \"Authorization: Bearer $(cat '{}')\" -d '{}' http://{admin}/v1/revoke",
            self.sidecar.config().admin.token_file.display(),
            json!({"level": "token", "target": token.id})
        );
        say!("curl http://{admin}/metrics\n\nCtrl-C stops the demo.");
        Ok(())
    }

    fn mint(&self, subject: &str, per_minute: u64) -> anyhow::Result<Token> {
        let now = Moment::now();
        let claims = Claims {
            id: random::ulid()?,
            subject: subject.into(),
            audiences: vec![key::public(&self.root).node_id().to_string()],
            issued_at: Some(now),
            expires_at: Some(now + Duration::from_hours(12)),
            scopes: vec!["rag.query@1.0".into()],
            constraints: [("corpus".into(), vec!["public".into()])].into(),
            per_minute: Some(per_minute),
            ..Claims::default()
        };
        let extras = hearthnet::Extras { max_uses: None, issued_via: "manual".into() };
        Ok(Token { text: hearthnet::mint(&claims, extras, &self.root)?, id: claims.id })
    }

    async fn ask(&self, token: &str, call: &Value) -> anyhow::Result<(u16, Value)> {
        let response = self.proxy.post(CALL_PATH, call).bearer(token).send().await?;
        Ok((response.status().as_u16(), serde_json::from_slice(response.body())?))
    }

    async fn expect(
        &self,
        label: &str,
        token: &str,
        call: &Value,
        expected: &str,
    ) -> anyhow::Result<()> {
        let (status, body) = self.ask(token, call).await?;
        let (outcome, detail) = match body["caller"]["subject"].as_str() {
            Some(subject) => ("allowed", format!("the service saw the subject '{subject}'")),
            None => (
                body["reason"].as_str().unwrap_or("?"),
                body["message"].as_str().unwrap_or("").to_owned(),
            ),
        };
        say!("  {label:<20} {status} {outcome:<25} {detail}");
        ensure!(outcome == expected, "that step should have ended as {expected}");
        Ok(())
    }
}

fn call(capability: &str, corpus: &str) -> Value {
    json!({"capability": capability, "params": {"corpus": corpus}})
}
