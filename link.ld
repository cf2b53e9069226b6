/* The kernel maps a binary in runs of 64 KiB, so code that many sidecars never run is resident
   all the same if it lies between code that they do. This sets it apart. */
SECTIONS {
  .text.optional : {
    /* Gossip */
    *(.text.*libp2p* .text.*netlink* .text.*yamux* .text.*snow* .text.*gossip* .text.*multistream*)
    *(.text.*multiaddr* .text.*if_watch* .text.*futures_channel* .text.*prost* .text.*regex*)
    *libring-*:(.text .text.*)
    /* Redis */
    *(.text.*redis* .text.*combine* .text.*budget*fleet*)
    /* TLS, JWTs and HTTP/2 */
    *(.text.*rustls* .text.*webpki* .text.*jsonwebtoken* .text.*jwks* .text.*2h2* .text.*h2..*)
    *aws_lc_sys*:(.text .text.*)
    /* Remote sources, other commands, and backtraces */
    *(.text.*hyper_util*client* .text.*10revocation4feed* .text.*10revocation6broker*)
    *(.text.*3cli4demo* .text.*3cli4mint* .text.*3cli6revoke* .text.*3cli7explain* .text.*3cli4call*)
    *(.text.*gimli* .text.*addr2line* .text.*demangle*)
  }
} INSERT BEFORE .text;
