//! Seeded exchanges through the real binary, on every pairing of HTTP/1.0, 1.1 and 2, with and
//! without TLS, in shadow mode and during a drain. Only one thing is checked: a body that looks
//! whole is whole, and a body arrives whole unless one of the two ends spoils it.
//!
//! `TRANSIT_SEED=7 cargo test random_exchanges` tries other exchanges.

mod client;
mod plan;
mod transfer;
mod upstream;

use std::sync::Arc;

use fastrand::Rng;
use rustix::process::Signal;

use self::plan::{Exchange, Fault, Reading, Session, Version};
use crate::support::*;
use crate::tls::serving_tls;

const SESSIONS: usize = 40;

/// Stalls are ended by these, and a healthy exchange must never come near them.
const LIMITS: &str = "timeout = '8s'\ndrain_timeout = '25s'\nlimits = { body_timeout = '8s', \
                      stream_idle_timeout = '8s', inspected_body = '64KiB', \
                      upstream_idle_timeout = '1m', header_timeout = '1m' }";

#[test]
fn random_exchanges_arrive_whole_or_visibly_fail() {
    let seed = std::env::var("TRANSIT_SEED").map_or(1, |seed| seed.parse().unwrap());
    let exchanges = at_once(4, |index| {
        let mut rng = Rng::with_seed(4 * seed + index as u64);
        run(&mut rng, index % 2 == 1, index / 2 == 1)
    });
    let exchanges: Vec<_> = exchanges.into_iter().flatten().collect();
    let whole = exchanges.iter().filter(|it| it.seen().reply.is_some()).count();
    assert!(2 * whole > exchanges.len() && whole < exchanges.len(), "{whole} whole replies");
}

fn run(rng: &mut Rng, is_secure: bool, is_shadow: bool) -> Vec<Arc<Exchange>> {
    let authority = Authority::new();
    let mut exchanges = Vec::new();
    let [calm, draining] = [(); 2].map(|()| {
        let sessions = (0..SESSIONS).map(|_| Session::random(rng, is_secure, &mut exchanges));
        sessions.collect::<Vec<_>>()
    });
    let mut sidecar = start(&authority, &exchanges, is_secure, is_shadow);
    let begin = |sessions: &[Session]| {
        let spawn = |session: &Session| {
            let tls = is_secure.then(|| authority.connector(session.version.alpn()));
            BACKGROUND.spawn(client::run(sidecar.address, tls, session.clone()))
        };
        sessions.iter().map(spawn).collect::<Vec<_>>()
    };
    let mut clients = begin(&calm);
    let is_under_way = |exchange: &Arc<Exchange>| exchange.seen().has_reached_upstream;
    wait_until("the first sessions to be past their requests", || {
        calm.iter().zip(&clients).all(|(session, client)| {
            client.is_finished() || session.exchanges.iter().all(is_under_way)
        })
    });
    clients.extend(begin(&draining));
    wait_until("half of the other sessions to be under way", || {
        2 * draining.iter().filter(|it| it.exchanges.iter().any(is_under_way)).count() >= SESSIONS
    });
    sidecar.process.signal(Signal::TERM);
    for client in clients {
        in_time(client).unwrap();
    }
    assert_eq!(sidecar.process.exit_code(), Some(0));

    for (sessions, is_draining) in [(calm, false), (draining, true)] {
        for session in sessions {
            for exchange in &session.exchanges {
                wait_until("the upstream to be done", || exchange.seen().at_upstream == 0);
                let broken = check(exchange, is_draining).err();
                assert!(
                    broken.is_none(),
                    "{broken:?} for {}, tls {is_secure}, shadow {is_shadow}, draining \
                     {is_draining}: {session:#?}",
                    exchange.id
                );
            }
        }
    }
    exchanges
}

fn start(
    authority: &Authority,
    exchanges: &[Arc<Exchange>],
    is_secure: bool,
    is_shadow: bool,
) -> Sidecar {
    // In shadow mode the body is read for a decision, found wanting, and forwarded.
    let rule = if is_shadow { "capability_call = true\nmode = 'shadow'" } else { "scope = 'read'" };
    let mut routes = String::from("[upstream_tls]\nca_file = 'ca.crt'\n");
    for version in Version::ALL {
        for uses_tls in [false, true] {
            let tls = uses_tls.then(|| authority.acceptor());
            let url = upstream::start(version, tls, exchanges.into());
            let path = plan::route(version, uses_tls);
            routes += &format!("[[route]]\npath = '{path}/{{id}}'\nupstream = '{url}'\n{rule}\n");
        }
    }
    let unused = "http://127.0.0.1:1";
    let site = if is_secure {
        serving_tls(unused, authority, &routes)
    } else {
        Setup { routes: &routes, ..Setup::default() }.site(unused)
    };
    site.edit("\n[[issuer]]", &format!("\n{LIMITS}\n[[issuer]]"));
    site.write("ca.crt", authority.pem());
    site.start()
}

fn check(exchange: &Exchange, is_draining: bool) -> Result<(), &'static str> {
    let seen = exchange.seen();
    let is_spoilt = |fault: Option<Fault>| fault.is_some();
    let upload = exchange.upload.as_ref();
    let sent = upload.map(|upload| upload.bytes.clone()).unwrap_or_default();
    let upload_is_spoilt = upload.is_some_and(|upload| is_spoilt(upload.fault));
    if seen.uploads.iter().any(|arrived| upload_is_spoilt || *arrived != sent) {
        return Err("a part of the upload passed for the whole");
    }
    let reply = &exchange.reply;
    if seen.reply.as_ref().is_some_and(|got| is_spoilt(reply.fault) || *got != reply.bytes) {
        return Err("a part of the reply passed for the whole");
    }
    if seen.reply.is_some() && exchange.reading == Reading::First && seen.uploads.is_empty() {
        return Err("the client was told of success, and the upload did not arrive");
    }

    // An HTTP/1.0 upstream cannot take every body of unknown length, and the client is told so.
    let may_be_refused = exchange.upstream == Version::Http10 && exchange.has_unsized_upload();
    if upload_is_spoilt || is_spoilt(reply.fault) || may_be_refused || seen.may_seem_gone {
        return Ok(());
    }
    if !seen.has_reached_upstream {
        return if is_draining { Ok(()) } else { Err("the request never arrived") };
    }
    if seen.reply.is_none() {
        return Err("a whole reply was lost");
    }
    if exchange.reading != Reading::Never && seen.uploads.is_empty() {
        return Err("a whole upload was lost");
    }
    Ok(())
}
