# From the repository's root: docker build -f sidecar/Dockerfile -t pando:0.1.0 .

FROM rust:1.95-slim-bookworm AS build
# Unset, an x86-64 image needs AVX2; "x86-64" runs on any such processor. Leave it unset on arm64.
ARG RUST_REED_SOLOMON_ERASURE_ARCH
WORKDIR /src
COPY . .
# That crate is not rebuilt when the variable changes, so each value has a cache of its own.
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,id=pando-${RUST_REED_SOLOMON_ERASURE_ARCH},target=/src/target,sharing=locked \
    cargo build --release --locked --bins \
    && install -D -t /out/bin target/release/pando target/release/pando-loadtest \
    && mkdir /out/data

FROM debian:bookworm-slim
COPY --from=build /out/bin/ /usr/local/bin/
COPY --from=build --chown=65532:65532 /out/data /var/lib/pando
COPY LICENSE /usr/share/doc/pando/copyright
# Numeric, so that Kubernetes can tell that it is not root.
USER 65532:65532
# The only place that is written to, so the root filesystem can be read-only.
WORKDIR /var/lib/pando
ENTRYPOINT ["pando"]
CMD ["--help"]
