//! Rates that tokens share, by subject or by claim.

use crate::support::*;

pub const ROUTES: &str = "
[[route]]
path = '/mine'
scope = []
rate_limit = { per_minute = 3, by = 'subject' }

[[route]]
path = '/ours'
scope = []
rate_limit = { per_minute = 3, by = '/org' }
";

fn passes(sidecar: &Sidecar, path: &str, claims: Value) -> usize {
    (0..5).map(|_| sidecar.get(path).bearer(&jwt(claims.clone())).passes(1)).sum()
}

#[test]
fn new_tokens_do_not_renew_a_rate_by_subject_or_by_claim() {
    let other = jwt_issuer().replace("idp", "other").replace(ISS, "https://other.example");
    let sidecar = jwt_site(&Server::ok().url(), "", &(other + ROUTES)).start();
    assert_eq!(passes(&sidecar, "/mine", json!({})), 3);
    assert_eq!(passes(&sidecar, "/mine", json!({"sub": "bo"})), 3);
    assert_eq!(passes(&sidecar, "/mine", json!({"iss": "https://other.example"})), 3);

    assert_eq!(passes(&sidecar, "/ours", json!({"org": "acme"})), 3);
    assert_eq!(passes(&sidecar, "/ours", json!({"org": ["acme"], "sub": "bo"})), 0);
    assert_eq!(passes(&sidecar, "/ours", json!({"org": "other"})), 3);
    // Tokens that lack the claim share one rate.
    assert_eq!(passes(&sidecar, "/ours", json!({})), 3);
    assert_eq!(passes(&sidecar, "/ours", json!({"sub": "bo"})), 0);
}

#[test]
fn a_call_that_either_budget_refuses_spends_nothing_of_the_other() {
    let sidecar = Setup { routes: ROUTES, ..Setup::default() }.start(&Server::ok());
    let with_total = |total| token_with_scope(json!({"max_calls_total": total}));
    assert_eq!(sidecar.get("/mine").bearer(&with_total(1)).passes(5), 1);
    let token = with_total(4);
    assert_eq!(sidecar.get("/mine").bearer(&token).passes(5), 2);
    assert_eq!(sidecar.get("/notes").bearer(&token).passes(5), 2);
}
