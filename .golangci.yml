version: "2"

run:
  build-tags: [debian, packages]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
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
    nolintlint:
      require-explanation: true
      require-specific: true
    # An error is its cause, and then a line of advice in whole sentences.
    revive:
      enable-default-rules: true
      rules:
        - {name: error-strings, disabled: true}
    staticcheck:
      # The default checks, less ST1005.
      checks: [all, -ST1000, -ST1003, -ST1005, -ST1016, -ST1020, -ST1021, -ST1022]
    # Imports point the way that a write travels: see "Layout" in docs/design.md.
    # Most rules list all of Kelpie that their packages may import.
    depguard:
      rules:
        nbd:
          list-mode: lax
          files: ["**/nbd/*.go"]
          allow:
            - github.com/kelpie/kelpie/nbd
          deny:
            - pkg: github.com/kelpie/kelpie
              desc: other projects use nbd without the rest of Kelpie
        snapshot:
          list-mode: lax
          files: ["**/snapshot/*.go", "!$test"]
          deny:
            - pkg: github.com/kelpie/kelpie
              desc: other projects read and write streams without the rest of Kelpie
        volume:
          list-mode: lax
          files: ["**/internal/volume/*.go", "!$test"]
          allow:
            - github.com/kelpie/kelpie/internal/meter
            - github.com/kelpie/kelpie/internal/throttle
            - github.com/kelpie/kelpie/internal/buffer
            - github.com/kelpie/kelpie/internal/catalog
            - github.com/kelpie/kelpie/internal/ids
            - github.com/kelpie/kelpie/internal/replica
            - github.com/kelpie/kelpie/internal/wire
            - github.com/kelpie/kelpie/nbd
          deny:
            - pkg: github.com/kelpie/kelpie
              desc: volume reaches disks only through replica
        replica:
          list-mode: lax
          files: ["**/internal/{replica,cache,erasure}/*.go", "!$test"]
          allow:
            - github.com/kelpie/kelpie/internal/buffer
            - github.com/kelpie/kelpie/internal/cache
            - github.com/kelpie/kelpie/internal/catalog
            - github.com/kelpie/kelpie/internal/erasure
            - github.com/kelpie/kelpie/internal/ids
            - github.com/kelpie/kelpie/internal/invariant
            - github.com/kelpie/kelpie/internal/meter
            - github.com/kelpie/kelpie/internal/store
            - github.com/kelpie/kelpie/internal/wire
          deny:
            - pkg: github.com/kelpie/kelpie
              desc: replica lies under volume, and over wire and store
        wire:
          list-mode: lax
          files: ["**/internal/wire/*.go", "!$test"]
          allow:
            - github.com/kelpie/kelpie/internal/buffer
            - github.com/kelpie/kelpie/internal/ids
            - github.com/kelpie/kelpie/internal/pki
          deny:
            - pkg: github.com/kelpie/kelpie
              desc: wire knows nothing of what it carries
        store:
          list-mode: lax
          files: ["**/internal/store/*.go", "!$test"]
          allow:
            - github.com/kelpie/kelpie/internal/buffer
            - github.com/kelpie/kelpie/internal/invariant
            - github.com/kelpie/kelpie/internal/disk$
            - github.com/kelpie/kelpie/internal/meter
            - github.com/kelpie/kelpie/internal/ids
          deny:
            - pkg: github.com/kelpie/kelpie
              desc: a store knows only its own disk
        foundations:
          list-mode: lax
          files: ["**/internal/{buffer,disk,ids,meter,pki,placement,simnet,units}/*.go", "!$test"]
          allow:
            - github.com/kelpie/kelpie/internal/buffer
            - github.com/kelpie/kelpie/internal/ids
          deny:
            - pkg: github.com/kelpie/kelpie
              desc: these lie under everything else
        control:
          list-mode: lax
          files: ["**/internal/{consensus,steward}/*.go", "!$test"]
          allow:
            - github.com/kelpie/kelpie/internal/catalog
            - github.com/kelpie/kelpie/internal/clock
            - github.com/kelpie/kelpie/internal/consensus$
            - github.com/kelpie/kelpie/internal/disk$
            - github.com/kelpie/kelpie/internal/ids
            - github.com/kelpie/kelpie/internal/placement
            - github.com/kelpie/kelpie/internal/poll
            - github.com/kelpie/kelpie/internal/wire
          deny:
            - pkg: github.com/kelpie/kelpie
              desc: no data passes through the catalog
        catalog:
          list-mode: strict # No os, net or log: it does no I/O.
          files: ["**/internal/catalog/*.go", "!$test"]
          allow:
            - bytes
            - cmp
            - compress/gzip
            - context
            - crypto/sha256
            - crypto/subtle
            - encoding/json
            - errors
            - fmt
            - io$
            - iter
            - maps
            - math/bits
            - reflect
            - regexp
            - slices
            - strconv
            - strings
            - sync/atomic
            - time
            - github.com/tidwall/btree
            - github.com/kelpie/kelpie/internal/ids
            - github.com/kelpie/kelpie/internal/pki
            - github.com/kelpie/kelpie/internal/placement
        whole-node:
          list-mode: lax
          files:
            - "!$test"
            - "!**/{cluster,cmd,test}/**"
            - "!**/internal/{dev,node,sim}/**"
          deny:
            - {pkg: github.com/kelpie/kelpie/internal/admin, desc: &whole only what runs a whole node may import this}
            - {pkg: github.com/kelpie/kelpie/internal/node, desc: *whole}
            - {pkg: github.com/kelpie/kelpie/cluster, desc: *whole}
            - {pkg: github.com/kelpie/kelpie/cmd, desc: *whole}
            - {pkg: github.com/kelpie/kelpie/internal/dev, desc: *whole}
            - {pkg: github.com/kelpie/kelpie/internal/sim$, desc: *whole}
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt, goimports]
