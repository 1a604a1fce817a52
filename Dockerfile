# The build image needs cargo, a C compiler and CA certificates. The runtime image needs a C library
# at least as new as the build image's, and for Compose also sh, coreutils and setpriv.
ARG BUILD_IMAGE=rust:1-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
# A build image that already has the binary skips the compiler.
RUN test -x /usr/local/bin/cbpir \
    || { cargo install --locked --path . --root /usr/local && rm -rf target; }

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
# A new volume takes the owner of the folder that it is mounted on.
RUN install -d -o 10001 -g 10001 /var/lib/cbpir /var/cache/cbpir /run/cbpir
# Docker's classic builder fails on a COPY that directly follows one that changed nothing.
COPY --from=build /usr/local/bin/cbpir /usr/local/bin/
ENV XDG_CACHE_HOME=/var/cache/cbpir
# A number, so that Kubernetes can see that it is not root.
USER 10001:10001
EXPOSE 7700 7701
ENTRYPOINT ["cbpir"]
CMD ["--help"]
