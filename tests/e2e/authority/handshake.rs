//! Mutual authentication.

use crate::support::*;

struct Meeting {
    service: TokenService,
    ada: Agent,
    bo: Agent,
    path: String,
}

impl Meeting {
    fn open() -> Self {
        let service = TokenService::start("");
        let admin = service.admin();
        let ada = service.agent(&admin, MEMBER);
        let bo = service.agent(&admin, OTHER_MEMBER);
        let mut meeting = Self { service, ada, bo, path: String::new() };
        meeting.open_another();
        meeting
    }

    fn open_another(&mut self) {
        let reply =
            self.service.post("/v1/handshakes", &self.ada.token, json!({"peer": self.bo.id}));
        self.path = format!("/v1/handshakes/{}", reply.field("handshake_id"));
    }

    fn view(&self, agent: &Agent) -> Message {
        self.service.get(&self.path, &agent.token)
    }

    fn proof(&self, agent: &Agent, key: Key) -> Value {
        let view = self.view(agent);
        let lines =
            ["handshake_id", "initiator", "responder", "nonce"].map(|name| view.field(name));
        json!({"signature": key.sign_bytes(format!("capgate handshake 1\n{}", lines.join("\n")).as_bytes())})
    }

    fn answer(&self, agent: &Agent, proof: &Value) -> Message {
        self.service.post(&self.path, &agent.token, proof.clone())
    }
}

#[test]
fn each_agent_learns_of_the_other_only_when_both_have_proved_their_keys() {
    let meeting = Meeting::open();
    let Meeting { service, ada, bo, .. } = &meeting;
    let proof = meeting.proof(ada, ada.key);
    let answers = at_once(8, |_| meeting.answer(ada, &proof).status());
    assert_eq!(answers.iter().filter(|status| **status == 200).count(), 1);
    for agent in [ada, bo] {
        assert_eq!(meeting.view(agent).json()["peer_claims"], Value::Null);
    }
    assert_eq!(meeting.answer(bo, &meeting.proof(bo, bo.key)).json()["peer_claims"]["sub"], ada.id);
    let view = meeting.view(ada).json();
    assert_eq!(
        (&view["authenticated"], &view["peer_claims"]["sub"]),
        (&json!(true), &json!(bo.id))
    );

    assert_eq!(meeting.view(&service.agent(&service.admin(), STRANGER)).outcome(), "404 not_found");
    service.post("/v1/token/release", &bo.token, json!({}));
    assert_eq!(meeting.view(ada).json()["authenticated"], false);
}

#[test]
fn a_stolen_token_or_an_old_proof_does_not_pass_a_handshake() {
    let mut meeting = Meeting::open();
    let right = meeting.proof(&meeting.bo, meeting.bo.key);
    let by_a_thief = meeting.proof(&meeting.bo, STRANGER);
    assert_eq!(meeting.answer(&meeting.bo, &by_a_thief).outcome(), "401 unauthorized");
    assert_contains(&meeting.answer(&meeting.bo, &right).text(), "nonce is spent");
    meeting.open_another();
    assert_contains(&meeting.answer(&meeting.bo, &right).text(), "did not sign this");
}
