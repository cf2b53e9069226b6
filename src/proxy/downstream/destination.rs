//! Where a connection was going before nftables redirected it to us.

use std::net::{SocketAddr, TcpStream, UdpSocket};

use rustix::net::sockopt::{ip_original_dst, ipv6_original_dst};

/// The original destination, if it is another port of this host. Any other is ignored: a neighbour
/// can send us packets for any address, and must not reach the network or loopback through us.
pub fn original(stream: &TcpStream) -> Option<SocketAddr> {
    let local = stream.local_addr().ok()?;
    let original: SocketAddr = if local.ip().to_canonical().is_ipv4() {
        ip_original_dst(stream).ok()?.into()
    } else {
        ipv6_original_dst(stream).ok()?.into()
    };
    let ip = original.ip().to_canonical();
    // Binding succeeds only for an address of this host, so it serves as the test.
    let is_another_of_ours =
        || !ip.is_loopback() && !ip.is_unspecified() && UdpSocket::bind((ip, 0)).is_ok();
    let is_ours = ip == local.ip().to_canonical() || is_another_of_ours();
    (is_ours && original.port() != local.port()).then_some(original)
}
