/* The kernel maps a binary in runs of 64 KiB, so code that many sidecars never run is resident
   all the same if it lies between code that they do. This sets it apart, for sidecars that
   run more than usual.ld lists. */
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
    /* Remote sources and other token formats */
    *(.text.*hyper_util*client* .text.*10revocation4feed* .text.*10revocation6broker* .text.*5fetch*)
    *(.text.*7agentid* .text.*9agentwrit* .text.*3joy* .text.*3jwt* .text.*10continuity*)
    /* Kubernetes, the token service, traces, and searching the audit log */
    *(.text.*4kube* .text.*..kube..* .text.*saphyr* .text.*9authority* .text.*..authority..*)
    *(.text.*telemetry*5trace* .text.*audit*5query* .text.*audit*6verify* .text.*clap_complete*)
    *(.text.*cli*4test* .text.*cli..test..* .text.*cli*7offline* .text.*cli*6status* .text.*cli*5audit*)
    *(.text.*toml*value* .text.*toml..table* .text.*toml*3ser* .text.*simple_asn1* .text.*num_bigint*)
    *(.text.*Window* .text.window* .text.rename* .text.*Alter* .text.*Vtab* .text.*Trigger* .text.fk*)
    /* Other commands, and what only errors print */
    *(.text.*cli*demo* .text.*cli*mint* .text.*cli*revoke* .text.*cli*explain* .text.*cli*4call*)
    *(.text.*clap_builder*output* .text.*clap_builder*error* .text.*jiff*error*)
    *(.text.*core..fmt..Debug* .text.*gimli* .text.*addr2line* .text.*demangle*)
    /* What only those above use, and SQLite's extensions */
    *(.text._ZN4time* .text._ZN3url* .text._ZN4idna* .text.*icu_* .text._ZN4ring* .text.*5slice4sort*)
    *(.text.*fts3* .text.*fts5* .text.*Fts3* .text.*Fts5* .text.rtree* .text.json*)
  }
} INSERT BEFORE .text;
