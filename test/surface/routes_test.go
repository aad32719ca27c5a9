package surface

import (
	"fmt"
	"go/types"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/internal/admin"
	"github.com/kelpie/kelpie/test/rig"
)

// route is an operation of package api, with the JSON that it carries.
type route struct{ variable, pattern, request, answer string }

func TestAdminAPI(t *testing.T) {
	objects := objects{}
	routes := routes(t, objects)
	t.Run("is as recorded", func(t *testing.T) {
		var lines []string
		for _, r := range routes {
			lines = append(lines, fmt.Sprintf("%s takes %s, gives %s", r.pattern, r.request, r.answer))
		}
		for name, fields := range objects {
			for _, f := range fields {
				lines = append(lines, name+"."+f.name+" "+f.kind)
			}
		}
		record(t, "routes.txt", lines)
	})
	t.Run("is served", func(t *testing.T) {
		mux := admin.Handler(nil).(*http.ServeMux)
		for _, r := range routes {
			method, path, _ := strings.Cut(r.pattern, " ")
			if _, pattern := mux.Handler(httptest.NewRequest(method, path, nil)); pattern != r.pattern {
				t.Errorf("a node does not serve %s", r.pattern)
			}
		}
	})
	t.Run("is in the manual", func(t *testing.T) { checkManual(t, routes, objects) })
}

// checkManual wants a row for each route, and the page to end with the objects.
func checkManual(t *testing.T, routes []route, objects objects) {
	const heading = "| Object | Fields |\n|---|---|\n"
	path := rig.Root() + "/docs/api.md"
	page, err := os.ReadFile(path)
	rig.Check(t, err)
	prose, table, _ := strings.Cut(string(page), heading)
	for _, r := range routes {
		if row := fmt.Sprintf("| `%s` | `%s` | %s | %s |", r.pattern, r.variable, r.request, r.answer); !strings.Contains(prose, row) {
			t.Errorf("docs/api.md lacks a row that begins:\n%s", row)
		}
	}
	if rows := strings.Count(prose, "\n| `GET ") + strings.Count(prose, "\n| `POST "); rows > len(routes) {
		t.Errorf("docs/api.md has %d routes, and there are %d", rows, len(routes))
	}
	if *update {
		rig.Check(t, os.WriteFile(path, []byte(prose+heading+objects.table()), 0o644))
	} else if table != objects.table() {
		t.Error("the objects in docs/api.md are out of date; run make surface")
	}
}

// routes finds the variables of package api that can be called.
func routes(t *testing.T, o objects) []route {
	scope, found := load(t, module+"api")[0].Scope(), map[string]route{}
	for _, name := range scope.Names() {
		v, _ := scope.Lookup(name).(*types.Var)
		if v == nil || !v.Exported() {
			continue
		}
		if named, ok := v.Type().(*types.Named); ok && named.TypeArgs().Len() > 0 {
			var kinds []string
			for argument := range named.TypeArgs().Types() {
				kinds = append(kinds, o.kind(argument))
			}
			found[name] = newRoute(name, named.Obj().Name(), kinds)
		}
	}
	var all []route
	names := slices.Sorted(maps.Keys(found))
	for i, pattern := range patterns(t, names) {
		r := found[names[i]]
		r.pattern = pattern
		all = append(all, r)
	}
	return all
}

func newRoute(variable, shape string, kinds []string) route {
	r := route{variable: variable, request: kinds[0], answer: kinds[len(kinds)-1]}
	switch shape {
	case "Feed":
		r.answer = "a feed of " + kinds[1] + ", then " + r.answer
	case "Download":
		r.answer = "a stream"
	case "Upload":
		r.request += " and a stream"
	}
	return r
}

// patterns has a program print the routes, as only running code knows their paths.
func patterns(t *testing.T, variables []string) []string {
	program := "package main\nimport (\"fmt\"; \"" + module + "api\")\nfunc main() {\n"
	for _, name := range variables {
		program += "fmt.Println(api." + name + ")\n"
	}
	path := rig.Dir(t) + "/main.go"
	rig.Check(t, os.WriteFile(path, []byte(program+"}\n"), 0o644))
	return strings.Split(strings.TrimSpace(rig.Run(t, "go", "run", path)), "\n")
}
