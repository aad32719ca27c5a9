package packaging

import (
	"debug/elf"
	"io/fs"
	"maps"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

func TestUnpackedPackageServesAVolume(t *testing.T) {
	rig.Need(t, "dpkg-deb")
	deb := strings.TrimSpace(rig.Run(t, "env", "DPKG_DEB_COMPRESSOR_TYPE=none",
		source("packaging/deb"), binaries(t), "1.0.0-rc1", runtime.GOARCH, rig.Dir(t)))
	rig.Contains(t, rig.Run(t, "dpkg-deb", "--field", deb), "Package: kelpie", "Version: 1.0.0~rc1")
	rig.Contains(t, rig.Run(t, "dpkg-deb", "--info", deb, "conffiles"), "/etc/default/kelpie")

	root := unpack(t, deb)
	modes := files(t, root)
	for path, want := range map[string]fs.FileMode{
		"usr/bin/kelpie":                                    0o755,
		"usr/bin/vmbench":                                   0o755,
		"usr/lib/systemd/system/kelpie.service":             0o644,
		"usr/lib/sysusers.d/kelpie.conf":                    0o644,
		"usr/share/kelpie/kelpie-alerts.yml":                0o644,
		"usr/share/doc/kelpie/docs/install.md":              0o644,
		"etc/apparmor.d/abstractions/libvirt-qemu.d/kelpie": 0o644,
	} {
		if modes[path] != want {
			t.Errorf("%s has the mode %v, want %v", path, modes[path], want)
		}
	}
	rig.Contains(t, read(t, root+"/usr/share/doc/kelpie/copyright"), "github.com/urfave/cli/v2 MIT License")
	serveVolume(t, root+"/usr/bin/kelpie")
}

func unpack(t *testing.T, deb string) (root string) {
	t.Helper()
	root = rig.Dir(t)
	rig.Run(t, "dpkg-deb", "--extract", deb, root)
	staticFor(t, root+"/usr/bin/kelpie")
	staticFor(t, root+"/usr/bin/vmbench")
	return root
}

// staticFor returns the machine that a program is for. It must need no library.
func staticFor(t *testing.T, program string) elf.Machine {
	t.Helper()
	f, err := elf.Open(program)
	rig.Check(t, err)
	defer f.Close()
	if slices.ContainsFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		t.Errorf("%s is not static", program)
	}
	return f.Machine
}

func TestOptionsOutlastAnotherInstallAndAnUninstall(t *testing.T) {
	const path, options = "etc/default/kelpie", "KELPIE_OPTIONS=--disk=/mnt/a\n"
	prefix := installed(t)
	write(t, prefix+"/"+path, options)
	install(t, prefix, binaries(t)).Want(t, 0)
	install(t, prefix, "--undo").Want(t, 0)
	if left := slices.Collect(maps.Keys(files(t, prefix))); !slices.Equal(left, []string{path}) {
		t.Fatalf("left %q", left)
	}
	rig.Contains(t, read(t, prefix+"/"+path), strings.TrimSpace(options))
}

func TestInstallThatCannotWorkWritesNothing(t *testing.T) {
	dir := rig.Dir(t)
	t.Setenv("DESTDIR", dir+"/")
	for _, prefix := range []string{"", "relative", "/two words", "/a|b", "/100%"} {
		install(t, prefix, binaries(t)).Want(t, 1, "use an absolute path")
	}
	install(t, "/opt", dir).Want(t, 1, "first run make build")
	if made := files(t, dir); len(made) > 0 {
		t.Errorf("made %v", made)
	}
}

func TestVersionFollowsTags(t *testing.T) {
	dir := rig.Dir(t)
	rig.Run(t, "install", "-D", source("packaging/version"), dir+"/packaging/version")
	git := func(line string) string {
		return rig.Run(t, append([]string{"git", "-C", dir, "-c", "user.name=test", "-c", "user.email=test@localhost"}, strings.Fields(line)...)...)
	}
	t.Setenv("GIT_CONFIG_GLOBAL", "/dev/null")
	for _, step := range []struct{ git, want string }{
		{"init", "0.0.0\n"},
		{"commit --allow-empty -m one", "0.0.0+1.g"},
		{"tag v1.2.0-rc1", "1.2.0-rc1\n"},
		{"commit --allow-empty -m two", "1.2.0-rc1+1.g"},
		{"tag v1.2.0", "1.2.0\n"},
	} {
		git(step.git)
		if got := rig.Run(t, dir+"/packaging/version"); !strings.HasPrefix(got, step.want) {
			t.Errorf("after git %s the version is %q, want %q", step.git, got, step.want)
		}
	}
}
