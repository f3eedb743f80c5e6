# From the root of the checkout:
#
#   docker build -f deploy/Dockerfile -t anabranch .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --locked --release --bin anabranch \
    && install --strip target/release/anabranch /anabranch

# The C library and the certificate authorities, and no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /anabranch /usr/local/bin/anabranch
# By number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENV ANABRANCH_HTTP_ADDR=0.0.0.0:9464 ANABRANCH_LOG_FORMAT=json
EXPOSE 9464
ENTRYPOINT ["/usr/local/bin/anabranch"]
CMD ["worker"]
