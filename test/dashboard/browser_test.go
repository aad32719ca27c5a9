// Package dashboard tests the HTTP port as its users meet it: in Chromium, and as Prometheus does.
package dashboard

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/kelpie/kelpie/test/rig"
)

var pictures = flag.String("pictures", "", "save screenshots in this `folder`")

func TestMain(m *testing.M) { rig.Main(m) }

// page is a dashboard in a browser of its own.
type page struct {
	t   *testing.T
	ctx context.Context
}

// open fails the test if the page ever throws, or tries to load from elsewhere.
func open(t *testing.T, url string) page {
	rig.Need(t, "chromium")
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("chromium"), chromedp.DisableGPU,
		chromedp.UserDataDir(rig.Dir(t)), chromedp.WindowSize(1200, 800), chromedp.Flag("no-sandbox", os.Getuid() == 0),
		chromedp.Flag("disable-background-networking", true), chromedp.Flag("disable-component-update", true),
		// The browser itself then reaches nothing but loopback either.
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.*"))
	ctx, release := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(release)
	ctx, _ = chromedp.NewContext(ctx)
	t.Cleanup(func() { rig.Check(t, chromedp.Cancel(ctx)) })
	rig.Check(t, chromedp.Listen(ctx, func(event any) {
		switch e := event.(type) {
		case *runtime.EventExceptionThrown:
			t.Errorf("the page threw %s", e.ExceptionDetails.Exception.Description)
		case *log.EventEntryAdded:
			if e.Entry.Source == "security" {
				t.Errorf("the page broke its content policy: %s", e.Entry.Text)
			}
		case *network.EventRequestWillBeSent:
			if !strings.HasPrefix(e.Request.URL, url+"/") {
				t.Errorf("the page loads %s", e.Request.URL)
			}
		}
	}))
	p := page{t, ctx}
	p.do(chromedp.Navigate(url))
	return p
}

func run[T any](p page, action chromedp.Action[T]) T {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.ctx, rig.Patience)
	defer cancel()
	value, err := chromedp.Run(ctx, action)
	rig.Check(p.t, err)
	return value
}

func (p page) do(steps ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	run(p, chromedp.Steps(steps...))
}

// text returns what a reader sees in the elements that match, with single spaces.
func (p page) text(selector string) string {
	p.t.Helper()
	script := fmt.Sprintf("[...document.querySelectorAll(%q)].filter((e) => e.checkVisibility()).map((e) => e.innerText).join(' ')", selector)
	return strings.Join(strings.Fields(run(p, chromedp.Evaluate[string](script))), " ")
}

func (p page) count(selector string) int {
	p.t.Helper()
	return run(p, chromedp.Evaluate[int](fmt.Sprintf("document.querySelectorAll(%q).length", selector)))
}

func (p page) awaitText(selector, phrase string) {
	p.t.Helper()
	for start := time.Now(); !strings.Contains(p.text(selector), phrase); time.Sleep(100 * time.Millisecond) {
		if time.Since(start) > rig.Patience {
			p.t.Fatalf("%s never said %q. The page says:\n%s", selector, phrase, p.text("body"))
		}
	}
}

func (p page) wantCount(selector string, want int) {
	p.t.Helper()
	if got := p.count(selector); got != want {
		p.t.Fatalf("there are %d of %s, not %d. The page says:\n%s", got, selector, want, p.text("body"))
	}
}

// look checks that the page fits a phone and a desk, and saves pictures if asked to.
func (p page) look(name string) {
	p.t.Helper()
	for _, view := range []struct {
		width  int64
		scheme string
	}{{375, "dark"}, {1200, "light"}} {
		p.do(chromedp.EmulateViewport(view.width, 800))
		if run(p, chromedp.Evaluate[bool]("document.documentElement.scrollWidth > innerWidth")) {
			p.t.Errorf("the %s page is wider than %d pixels", name, view.width)
		}
		if *pictures != "" {
			media := emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: view.scheme}}}
			_, err := chromedp.Call(p.ctx, emulation.SetEmulatedMedia, media)
			rig.Check(p.t, err)
			path := filepath.Join(*pictures, fmt.Sprintf("%s-%d.png", name, view.width))
			rig.Check(p.t, os.WriteFile(path, run(p, chromedp.FullScreenshot(100)), 0o644))
		}
	}
}
