# shellcheck shell=bash
# Functions that guest-image and debian-image share. Source lib.sh first.
#
# Both make this layout, with no loop device and no mount:
#
#   offset 0       MBR
#   offset 1 MiB   partition 1, FAT: syslinux, the kernel and the initrd
#   offset 64 MiB  partition 2, ext4: the root file system, to the end

readonly boot_offset_mib=1 root_offset_mib=64
readonly mbr_code=/usr/lib/syslinux/mbr/mbr.bin

# check_image_arguments SET ARGUMENT...: fails unless the one argument is a file
# that can be written, and the tools of this file are installed.
check_image_arguments() {
	[[ $# == 2 && -n $2 && $2 != -* ]] || usage FILE
	local set=$1 file=$2 directory
	directory=$(dirname "$file")
	[[ $file != */ && (! -e $file || -f $file) ]] || die "$file is not a regular file"
	[[ -d $directory ]] || die "there is no directory $directory"
	[[ -w $directory ]] || die "cannot write in $directory"
	have apt-get || die "the image is made of Debian packages, so it needs a machine with apt"
	[[ $(dpkg --print-architecture) == amd64 ]] || die "the image can only be built on amd64"
	require "$set" sfdisk mformat mcopy syslinux mke2fs
	[[ -f $mbr_code ]] || die "$mbr_code is missing; run scripts/deps $set"
}

# begin_image FILE: makes the directory $work and the file $partial, which both
# go when the script ends.
begin_image() {
	work='' partial=''
	trap 'rm -rf --one-file-system "$work" "$partial"' EXIT
	trap 'exit 130' INT TERM HUP
	work=$(mktemp -d --tmpdir kelpie-image.XXXXXX)
	partial=$(mktemp "$1.XXXXXX")
	umask 022
}

# finish_image FILE MIB ROOT KERNEL INITRD OPTIONS: writes a disk of that size
# with the tree ROOT, and only then gives it the name FILE.
finish_image() {
	local file=$1 mib=$2 root=$3
	truncate -s "${mib}M" "$partial"
	quietly sfdisk --no-reread --no-tell-kernel "$partial" <<-EOF
		start=${boot_offset_mib}MiB, size=$((root_offset_mib - boot_offset_mib))MiB, type=e, bootable
		start=${root_offset_mib}MiB, type=83
	EOF
	dd if="$mbr_code" of="$partial" bs=440 count=1 conv=notrunc status=none
	make_boot_partition "$work/boot.fat" "${@:4}"
	dd if="$work/boot.fat" of="$partial" bs=4K seek=$((boot_offset_mib * 256)) conv=notrunc,sparse status=none
	# With lazy initialisation, every clone would write the inode tables at boot.
	quietly mke2fs -F -t ext4 -T default -b 4096 -L root -d "$root" \
		-E "offset=$((root_offset_mib << 20)),lazy_itable_init=0,root_owner=0:0,nodiscard" \
		"$partial" "$((mib - root_offset_mib))M"
	chmod 644 "$partial"
	mv -fT "$partial" "$file"
	say "wrote $file"
}

# make_boot_partition FILE KERNEL INITRD OPTIONS
make_boot_partition() {
	local file=$1 mib=$((root_offset_mib - boot_offset_mib))
	truncate -s "${mib}M" "$file"
	mformat -i "$file" -t "$mib" -h 64 -s 32 -c 16 -H $((boot_offset_mib * 2048)) ::
	mcopy -i "$file" "$2" ::vmlinuz
	mcopy -i "$file" "$3" ::initrd
	cat >"$work/syslinux.cfg" <<-EOF
		DEFAULT linux
		LABEL linux
		LINUX vmlinuz
		INITRD initrd
		APPEND console=ttyS0,115200 $4
	EOF
	mcopy -i "$file" "$work/syslinux.cfg" ::
	syslinux --install "$file"
}
