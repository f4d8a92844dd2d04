# From the top of a clone: docker build -f docs/deploy/Dockerfile -t wakurouter .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -o /image/wakurouter ./cmd/wakurouter && mkdir /image/data

FROM scratch
# The roots are for ACME, an RLN endpoint, PostgreSQL over TLS, and wss peers.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /image/wakurouter /wakurouter
COPY --from=build --chown=65532:65532 /image/data /data
USER 65532:65532
# Without a token, other machines get only /health.
ENV WAKUROUTER_DATA_DIR=/data WAKUROUTER_HTTP=0.0.0.0:8645
VOLUME /data
EXPOSE 60000 8000 8645
HEALTHCHECK --interval=10s --timeout=6s --start-period=2m CMD ["/wakurouter", "health"]
ENTRYPOINT ["/wakurouter"]
CMD ["serve"]
