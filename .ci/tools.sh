# Sourced by the scripts beside it. The tools are pinned here, outside go.mod,
# so that programs which embed wakurouter do not inherit their dependencies.
tools="${XDG_CACHE_HOME:-$HOME/.cache}/wakurouter-tools"
export PATH="$tools:$PATH"

# need_tool PACKAGE VERSION installs a Go program unless that version is there.
need_tool() {
  go version -m "$tools/${1##*/}" 2>/dev/null | grep -qE "^\s+mod\s+\S+\s+$2\s" ||
    GOBIN="$tools" go install "$1@$2"
}
