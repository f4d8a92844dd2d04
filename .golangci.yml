version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - forbidigo
    - gochecknoinits
    - gocritic
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    forbidigo:
      forbid:
        - pattern: ^(os\.Exit|signal\.Notify.*|log\.Fatal.*|fmt\.Print.*)$
          msg: a library leaves exits, signals and stdout to its caller
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard:
      # The import directions of docs/architecture.md.
      rules:
        messages:
          files: ["**/messages/**", "!$test"]
          deny:
            - pkg: github.com/wakurouter/wakurouter
              desc: messages imports nothing of ours
        data:
          list-mode: lax
          files: ["**/subscriptions/**", "**/store/**", "!$test"]
          allow:
            - github.com/wakurouter/wakurouter/messages
            - github.com/wakurouter/wakurouter/store
          deny:
            - pkg: github.com/wakurouter/wakurouter
              desc: subscriptions and store import only messages
            - pkg: github.com/asynkron
              desc: no actors here
            - pkg: github.com/libp2p
              desc: no network here
        subscriptions:
          files: ["**/subscriptions/**"]
          deny:
            - pkg: github.com/wakurouter/wakurouter/store
              desc: subscriptions imports only messages
        actors:
          list-mode: lax
          files: ["**/actors/**", "!$test"]
          allow:
            - github.com/wakurouter/wakurouter/actors
            - github.com/wakurouter/wakurouter/messages
            - github.com/wakurouter/wakurouter/store$
            - github.com/wakurouter/wakurouter/subscriptions
          deny:
            - pkg: github.com/wakurouter/wakurouter
              desc: actors imports only messages, subscriptions and the store interface
            - pkg: github.com/libp2p
              desc: actors reach the network only through interfaces
        supervise:
          list-mode: lax
          files: ["**/actors/internal/supervise/**"]
          deny:
            - pkg: github.com/wakurouter/wakurouter
              desc: supervision knows nothing of Waku
        actors-base:
          list-mode: lax
          files: ["**/actors/internal/pb/**", "**/actors/internal/observe/**", "**/actors/internal/suspects/**", "**/actors/internal/outbox/**", "**/actors/internal/fair/**", "**/actors/internal/holes/**"]
          allow:
            - github.com/wakurouter/wakurouter/actors/internal/pb
          deny:
            - pkg: github.com/wakurouter/wakurouter/actors
              desc: these stand on the messages alone
        actors-roster:
          list-mode: lax
          files: ["**/actors/internal/roster/**", "**/actors/internal/rules/**"]
          allow:
            - github.com/wakurouter/wakurouter/actors/internal/outbox
            - github.com/wakurouter/wakurouter/actors/internal/pb
            - github.com/wakurouter/wakurouter/actors/internal/supervise
          deny:
            - pkg: github.com/wakurouter/wakurouter/actors
              desc: records know no actor
        actors-rooms:
          list-mode: lax
          files: ["**/actors/internal/routing/**", "**/actors/internal/peers/**", "**/actors/internal/archive/**", "**/actors/internal/replay/**", "**/actors/internal/ledger/**", "**/actors/internal/health/**"]
          allow:
            - github.com/wakurouter/wakurouter/actors/internal/fair
            - github.com/wakurouter/wakurouter/actors/internal/holes
            - github.com/wakurouter/wakurouter/actors/internal/observe
            - github.com/wakurouter/wakurouter/actors/internal/outbox
            - github.com/wakurouter/wakurouter/actors/internal/pb
            - github.com/wakurouter/wakurouter/actors/internal/roster
            - github.com/wakurouter/wakurouter/actors/internal/supervise
            - github.com/wakurouter/wakurouter/actors/internal/suspects
          deny:
            - pkg: github.com/wakurouter/wakurouter/actors
              desc: the packages of actors meet only in the wiring
        transport:
          list-mode: lax
          files: ["**/transport/**", "!$test"]
          allow:
            - github.com/wakurouter/wakurouter/messages
            - github.com/wakurouter/wakurouter/transport
          deny:
            - pkg: github.com/wakurouter/wakurouter
              desc: transport imports only messages
            - pkg: github.com/asynkron
              desc: no actors here
        supervisor:
          files: ["**/supervisor/**", "!$test"]
          deny:
            - pkg: github.com/wakurouter/wakurouter/transport/mail
              desc: it links go-ethereum, so only cmd plugs it in
            - pkg: github.com/wakurouter/wakurouter/transport/discv5
              desc: it links go-ethereum, so only cmd plugs it in
            - pkg: github.com/wakurouter/wakurouter/store/postgres
              desc: it links pgx, so only cmd plugs it in
            - pkg: github.com/wakurouter/wakurouter/transport/acme
              desc: it links an ACME client, so only cmd plugs it in
        lgpl:
          files: ["$all", "!$test", "!**/transport/mail/**", "!**/transport/discv5/**"]
          deny:
            - pkg: github.com/ethereum/go-ethereum
              desc: it is under the LGPL, so only the packages that cmd plugs in may link it
        gnark:
          files: ["!**/transport/rln/**", "!**/cmd/**", "!**/test/**"]
          deny:
            - pkg: github.com/consensys
              desc: only transport/rln links gnark-crypto
            - pkg: github.com/wakurouter/wakurouter/transport/rln
              desc: it links gnark-crypto, so only cmd plugs it in
  exclusions:
    presets: [std-error-handling]
    rules:
      - path: (^cmd/|^test/|_test\.go$)
        linters: [forbidigo]
    paths: [node_modules]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/wakurouter/wakurouter]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
