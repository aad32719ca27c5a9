package packaging

import (
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

func TestSystemdFindsTheUnitSoundAndConfined(t *testing.T) {
	unit := installed(t) + "/lib/systemd/system/kelpie.service"
	// It only warns of a setting that it does not know.
	if said := rig.Try(t, "systemd-analyze", "verify", "--man=no", unit).Want(t, 0).Stderr; strings.Contains(said, "kelpie") {
		t.Error(said)
	}
	rig.Run(t, "systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
}

func TestFlagsThatSystemdMissedAreRefused(t *testing.T) {
	const a, b = "KELPIE_OPTIONS=\"--disk /mnt/a\"\n", "KELPIE_OPTIONS=\"--disk /mnt/b\"\n"
	shipped, file := read(t, source("packaging/kelpie.default")), rig.Dir(t)+"/kelpie"
	check := func(taken string) rig.Result {
		return rig.Try(t, "env", "KELPIE_OPTIONS="+taken, source("packaging/check-options"), file)
	}
	check("").Want(t, 1, "is missing")
	for _, c := range []struct{ name, text, taken, refusal string }{
		{"as shipped", shipped, "", ""},
		{"added to", shipped + a, "--disk /mnt/a", ""},
		{"from Windows", "\ufeff" + strings.ReplaceAll(shipped+a, "\n", "\r\n"), "--disk /mnt/a", ""},
		{"with a drop-in", "GOMAXPROCS=8\n", "--disk /mnt/a", ""},
		{"exported", "export " + a, "", "only 0 of the 1 flags"},
		{"marked", "\ufeff" + a, "", "byte order mark"},
		{"in UTF-16", "\xff\xfe" + strings.Join(strings.Split(a, ""), "\x00") + "\x00", "", "in UTF-8"},
		{"set twice", a + b, "--disk /mnt/b", "only 1 of the 2 flags"},
		{"on two lines", a + "--disk /mnt/b\n", "--disk /mnt/a", "only 1 of the 2 flags"},
	} {
		write(t, file, c.text)
		if r := check(c.taken); (r.Code == 0) != (c.refusal == "") || !strings.Contains(r.Stderr, c.refusal) {
			t.Errorf("%s: status %d, want %q\n%s", c.name, r.Code, c.refusal, r.Stderr)
		}
	}
}
