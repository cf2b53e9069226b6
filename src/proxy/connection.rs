//! One client connection, from accept to close.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::watch;

use super::activity::Activity;
use super::watched::Watched;
use super::worker::Worker;
use super::{BUFFER, request};
use crate::config::Limits;

pub struct Client {
    pub worker: Rc<Worker>,
    pub address: IpAddr,
    pub address_text: HeaderValue,
    pub activity: Arc<Activity>,
    pub limits: Limits,
    /// Held by whatever carries this client's requests, so that draining waits for it.
    _draining: watch::Receiver<()>,
    /// The last request's map, emptied. Allocating one each time fragments the heap.
    pub spare_headers: Cell<HeaderMap>,
}

pub async fn serve(
    worker: Rc<Worker>,
    stream: std::net::TcpStream,
    peer: SocketAddr,
    mut draining: watch::Receiver<()>,
) -> anyhow::Result<()> {
    let stream = TcpStream::from_std(stream)?;
    stream.set_nodelay(true)?;
    let limits = worker.sidecar.config.limits.clone();
    let (address, activity) = (peer.ip().to_canonical(), Activity::new());
    let address_text = address.to_string().try_into()?;
    let client = Rc::new(Client {
        worker,
        address,
        address_text,
        activity: Arc::clone(&activity),
        limits: limits.clone(),
        _draining: draining.clone(),
        spare_headers: Cell::default(),
    });

    let mut connection = pin!(
        http1::Builder::new()
            .header_read_timeout(None)
            .half_close(true)
            .max_header_size(limits.headers)
            .max_buf_size(limits.headers.max(BUFFER))
            .serve_connection(
                TokioIo::new(Watched::new(stream, Arc::clone(&activity))),
                service_fn(move |request| request::answer(Rc::clone(&client), request)),
            )
            .with_upgrades()
    );
    let mut overdue = pin!(activity.overdue(&limits));
    tokio::select! {
        biased;
        outcome = &mut connection => return Ok(outcome?),
        () = &mut overdue => return Ok(()),
        _ = draining.changed() => connection.as_mut().graceful_shutdown(),
    }
    tokio::select! {
    biased;       outcome = connection => Ok(outcome?),
           () = overdue => Ok(()),
       }
}
