# shellcheck shell=bash
# Functions that demo and fleets share: a cluster that holds the small guest, and
# goes when the script ends. Source lib.sh first.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
readonly root
# Seconds for any one wait: ample on a busy machine.
readonly patience=300

# What remove_work has to remove, and the processes that it has to end, latest first.
work='' spawned=()

kelpie() { "$root/bin/kelpie" "$@"; }
vmbench() { "$root/bin/vmbench" "$@"; }

build() {
	have go || die "go is missing; install it from https://go.dev/dl"
	[[ -e $root/build/guest.raw ]] || say "building the guest, which later runs reuse"
	quietly flock --close "$root" make --silent -C "$root" build build/guest.raw || die "the build failed"
}

# make_work CLEAN_UP: makes $work. CLEAN_UP runs however the script ends.
make_work() {
	# shellcheck disable=SC2064 # The name is known now.
	trap "set +e; trap '' INT TERM HUP PIPE; $1" EXIT
	trap 'exit 130' INT TERM HUP PIPE
	# QEMU may run as another user, which a home or a private TMPDIR keeps out.
	umask 022
	work=$(mktemp -d "/var/tmp/kelpie-${0##*/}.XXXXXX")
	chmod 755 "$work"
	export KELPIE_DIR=$work/cluster
}

remove_work() {
	local pid
	for pid in "${spawned[@]}"; do
		if kill "$pid" 2>/dev/null; then wait "$pid" || true; fi
	done
	rm -rf "$work"
	work='' spawned=()
}

# spawn SOCKET COMMAND...: runs a server until remove_work, and waits for its socket.
# Ctrl-C does not reach it, so that vmbench can clean up, but it ends if this script is killed.
spawn() {
	local log=$work/server${#spawned[@]}.log deadline=$((SECONDS + patience))
	setsid setpriv --pdeathsig TERM "${@:2}" </dev/null &>"$log" &
	spawned=($! "${spawned[@]}")
	until [[ -S $1 ]]; do
		kill -0 "${spawned[0]}" 2>/dev/null || die "${2##*/} stopped:"$'\n'"$(<"$log")"
		((SECONDS < deadline)) || die "gave up waiting for ${2##*/}"
		sleep 0.2
	done
}

start_cluster() {
	spawn "$KELPIE_DIR/admin.sock" "$root/bin/kelpie" dev --nbd '' --http ''
	quietly kelpie cluster wait --timeout "$patience"
}

# start_libvirt starts a libvirtd of the script's own, or else the system's.
start_libvirt() {
	if ((EUID == 0)) && ! unshare --user true 2>/dev/null; then
		"$root/scripts/start-libvirt"
		export LIBVIRT_DEFAULT_URI=qemu:///system
	else
		spawn "$work/libvirt/libvirt-sock" "$root/scripts/fleets-libvirt" "$work"
		export LIBVIRT_DEFAULT_URI="qemu+unix:///session?socket=$work/libvirt/libvirt-sock"
	fi
}
