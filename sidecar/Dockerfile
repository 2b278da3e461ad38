# From the repository's root: docker build -f sidecar/Dockerfile -t pando:0.1.0 .

FROM rust:1.95-slim-bookworm AS build
# If empty, an x86-64 image needs AVX2; "x86-64" runs on any such processor. Leave it empty on arm64.
ARG RUST_REED_SOLOMON_ERASURE_ARCH
WORKDIR /src
COPY . .
# That crate is not rebuilt when the variable changes, so each value has a cache of its own. Cargo
# goes by the files' times, and would take another checkout's build of Pando for this one's.
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,id=pando-${RUST_REED_SOLOMON_ERASURE_ARCH},target=/src/target,sharing=locked \
    if [ -z "$RUST_REED_SOLOMON_ERASURE_ARCH" ]; then unset RUST_REED_SOLOMON_ERASURE_ARCH; fi \
    && cargo clean --release --locked --package pando \
    && cargo build --release --locked --bins \
    && install -D -t /out/bin target/release/pando target/release/pando-loadtest \
    && mkdir /out/data

FROM debian:bookworm-slim
# scripts/release-archive.sh writes the labels that change with each release.
LABEL org.opencontainers.image.title="Pando" \
    org.opencontainers.image.description="A Redis sidecar that keeps data linearizable and durable across regions" \
    org.opencontainers.image.licenses="MIT"
# For backups to S3, and imports over TLS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/ /usr/local/bin/
COPY --from=build --chown=65532:65532 /out/data /var/lib/pando
COPY LICENSE /usr/share/doc/pando/copyright
# Numeric, so that Kubernetes can tell that it is not root.
USER 65532:65532
# The only place that is written to, so the root filesystem can be read-only.
WORKDIR /var/lib/pando
ENTRYPOINT ["pando"]
CMD ["--help"]
