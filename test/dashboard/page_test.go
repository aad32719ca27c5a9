package dashboard

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/web/webtest"
	"github.com/kelpie/kelpie/test/rig"
)

// oneNode is a healthy cluster whose disk has the given path.
func oneNode(path string) *webtest.Member {
	space := api.Space{SizeBytes: 1 << 40, UsedBytes: 1 << 38}
	return &webtest.Member{Parents: map[ids.Volume]ids.Volume{}, Survey: health.Overview{
		Status: api.Status{
			Health: api.OK, Member: true, Quorum: true, Space: space, Problems: []string{}, Pending: []string{},
			Nodes: []api.Node{{Name: "n1", State: api.Up, Zone: "n1", Address: "127.0.0.1:1"}},
		},
		Disks:   []api.Disk{{Node: "n1", Path: path, State: api.Up, Space: space}},
		Margins: []health.Margin{},
	}}
}

// add makes a volume, which is a clone unless parent is 0.
func add(m *webtest.Member, name string, parent ids.Volume) ids.Volume {
	id := ids.Volume(len(m.Volumes) + 1)
	v := api.Volume{ID: uint64(id), Name: name, Policy: "3 copies", SizeBytes: 10 << 30, UsedBytes: int64(id) * 4096}
	if parent != 0 {
		v.Parent, m.Parents[id] = &api.Parent{SnapshotName: api.SnapshotName{Name: "gold"}}, parent
	}
	m.Volumes = append(m.Volumes, v)
	return id
}

func TestThousandsOfVolumesCanBeBrowsed(t *testing.T) {
	t.Parallel()
	m := oneNode("/mnt/a")
	base := add(m, "base", 0)
	for i := 1; i <= 5000; i++ {
		add(m, fmt.Sprint("vm", i), base)
		add(m, fmt.Sprint("data", i), 0)
	}
	add(m, "grandchild", base+1)
	p := open(t, webtest.Serve(t, m))
	p.awaitText("#volumes", "base 5,000 clones")
	p.awaitText(".pager", "1–25 of 5,001")
	p.wantCount("tbody tr", 25)

	p.do(chromedp.Click(chromedp.CSS("button.fold")))
	p.awaitText("tbody .label", "base 5,000 clones vm1 from @gold · 1 clone grandchild from @gold vm2")
	p.look("thousands")
	p.do(chromedp.Click(chromedp.CSS(".pager button:last-child")))
	p.awaitText(".pager", "26–50 of 10,002")

	p.do(chromedp.SendKeys(chromedp.CSS("#order"), "Most"))
	p.awaitText("tbody strong", "grandchild data5000 vm5000")
	p.do(chromedp.Focus(chromedp.CSS("#filter")), chromedp.SendKeys(chromedp.CSS("#order"), "Clone"), chromedp.SendKeys(chromedp.CSS("#filter"), "GRAND"))
	p.awaitText("tbody strong", "base vm1 grandchild")
	p.wantCount("tbody tr", 3)
}

func TestUsersTextStaysText(t *testing.T) {
	t.Parallel()
	const path = `/mnt/<b>"a"&amp;</b>/a_very_long_name_without_a_break_in_it_which_a_phone_has_no_room_for`
	m := oneNode(path)
	m.Survey.Health, m.Survey.Problems = api.Degraded, []string{"disk " + path + " is down\nSee: kelpie <b>x</b>"}
	m.Survey.Disks[0].State, m.Survey.Disks[0].Fault = api.Down, "cannot open "+path
	p := open(t, webtest.Serve(t, m))
	p.awaitText(".path", path)
	rig.Contains(t, p.text(".problems"), path, "kelpie <b>x</b>")
	p.wantCount("b", 0)
	p.look("long-names")
}

// freezing is a node that keeps its port open, and stops answering.
type freezing struct {
	*webtest.Member
	frozen atomic.Bool
}

func (f *freezing) hang(ctx context.Context) {
	if f.frozen.Load() {
		<-ctx.Done()
	}
}

func (f *freezing) Overview(ctx context.Context) health.Overview {
	f.hang(ctx)
	return f.Member.Overview(ctx)
}

func (f *freezing) Traffic(ctx context.Context) (api.Traffic, error) {
	f.hang(ctx)
	return f.Member.Traffic(ctx)
}

func TestFrozenNodeIsLostToo(t *testing.T) {
	t.Parallel()
	m := &freezing{Member: oneNode("/mnt/a")}
	p := open(t, webtest.Serve(t, m))
	p.awaitText(".verdict.good", "The cluster is ready")
	p.look("empty")
	m.frozen.Store(true)
	p.awaitText(".verdict.lost", "Lost contact with node n1")
}
