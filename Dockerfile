ARG RUST_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
# `dist` gives the fastest binary. `release` builds sooner, and `dev` sooner still.
ARG PROFILE=dist
# `yes` builds twice, the second time guided by a profile of the first. That is the default for `dist`.
ARG GUIDED
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY bench bench
COPY src src
RUN [ "$PROFILE" = dist ] && usual=yes || usual=no; \
    if [ "${GUIDED:-$usual}" = yes ]; then \
        apt-get update \
        && apt-get install --yes --no-install-recommends $(bench/guided-build --packages) \
        && binary=$(bench/guided-build "$PROFILE") \
        && install -D "$binary" /out/bin/capgate; \
    else \
        cargo install --locked --profile "$PROFILE" --path . --root /out; \
    fi \
    && strip /out/bin/capgate \
    && rm -rf target

# capgate with a shell, for scripts and for looking around.
FROM ${BASE_IMAGE} AS shell
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates nftables \
    && rm -rf /var/lib/apt/lists/* \
    && install --directory --owner 65532 --group 65532 --mode 0700 /var/lib/capgate
COPY --from=build /out/bin/capgate /usr/local/bin/

# The two programs, the libraries that they load, and nothing else.
FROM shell AS gather
RUN programs="/usr/local/bin/capgate /usr/sbin/nft" \
    && mkdir -p /root/image/etc/capgate /root/image/var/lib \
    && cp --parents --dereference $programs $(ldd $programs | grep -o '/[^ ]*\.so[^ ]*' | sort -u) \
        /etc/ssl/certs/ca-certificates.crt /root/image

FROM scratch
COPY --from=gather /root/image /
COPY --from=shell --chown=65532:65532 /var/lib/capgate /var/lib/capgate
ENV PATH=/usr/local/bin:/usr/sbin \
    CAPGATE_CONFIG=/etc/capgate/capgate.toml \
    CAPGATE_STATE_DIR=/var/lib/capgate
USER 65532:65532
VOLUME /var/lib/capgate
EXPOSE 8080
HEALTHCHECK --interval=5s --timeout=3s --start-period=30s CMD ["capgate", "health"]
ENTRYPOINT ["capgate"]
CMD ["run"]
