# shellcheck shell=bash
# Functions that the scripts share. Source this file.

# Debian keeps mke2fs, libvirtd and others off an ordinary user's path.
PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }

die() {
	say "$@"
	exit 1
}

# usage ARGUMENTS: shows how to call the script, and exits.
usage() {
	printf 'usage: %s %s\n' "$0" "$*" >&2
	exit 2
}

have() { command -v "$1" >/dev/null; }

# require SET COMMAND...: fails unless the commands, of that deps set, exist.
require() {
	local set=$1 command
	for command in "${@:2}"; do
		have "$command" || die "$command is missing; run scripts/deps $set"
	done
}

# can_be_root succeeds if as_root will. It may ask for a password on a terminal.
can_be_root() {
	((EUID == 0)) && return
	have sudo && { sudo -n true 2>/dev/null || { [[ -t 0 ]] && sudo -v; }; }
}

as_root() {
	if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# quietly COMMAND...: shows the command's output only if it fails.
quietly() {
	local output status=0
	output=$("$@" 2>&1) || status=$?
	((status == 0)) || tail -n 30 <<<"$output" >&2
	return "$status"
}

# apt_get ARGUMENTS: runs apt-get as root, without questions, after any other.
apt_get() {
	quietly as_root env DEBIAN_FRONTEND=noninteractive apt-get -q -y -o DPkg::Lock::Timeout=600 "$@" </dev/null
}

# update_apt refreshes the package lists. One broken source need not stop us.
update_apt() {
	apt_get update || say "apt-get update failed; going on with the lists at hand"
}
