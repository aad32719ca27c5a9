version: "2"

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
    # Imports point the way that a write travels:
    # nbd, volume, replica, wire, store, disk.
    depguard:
      rules:
        nbd-stands-alone:
          list-mode: lax
          files: ["**/nbd/*.go"]
          allow: [github.com/kelpie/kelpie/nbd]
          deny:
            - pkg: github.com/kelpie/kelpie
              desc: other projects use nbd without the rest of Kelpie
  exclusions:
    presets: [std-error-handling]

formatters:
  enable: [gofmt, goimports]
