package surface

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

const module = "github.com/kelpie/kelpie/"

func TestPublicPackagesAreAsRecorded(t *testing.T) {
	var lines []string
	for _, pkg := range load(t, publicPackages(t)...) {
		d := describer{t, pkg}
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				for _, line := range d.object(object) {
					lines = append(lines, strings.TrimPrefix(pkg.Path(), module)+"."+name+line)
				}
			}
		}
	}
	record(t, "packages.txt", lines)
}

// publicPackages lists all that another module can import, but for the tests' own.
func publicPackages(t *testing.T) (paths []string) {
	for path := range strings.FieldsSeq(rig.Run(t, "go", "list", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, module+"...")) {
		if !internal(path) && !strings.HasPrefix(path, module+"test/") {
			paths = append(paths, path)
		}
	}
	return paths
}

func internal(path string) bool { return strings.Contains(path+"/", "/internal/") }

// load reads what the compiler tells importers of some packages.
func load(t *testing.T, paths ...string) (all []*types.Package) {
	exports := map[string]string{}
	list := []string{"go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}
	for line := range strings.Lines(rig.Run(t, append(list, paths...)...)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	from := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for _, path := range paths {
		pkg, err := from.Import(path)
		rig.Check(t, err)
		all = append(all, pkg)
	}
	return all
}

// describer puts a package's exports in words. It fails the test on a type that
// users cannot import.
type describer struct {
	t   *testing.T
	pkg *types.Package
}

// object returns lines that each go after the object's name.
func (d describer) object(object types.Object) []string {
	switch object := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf(" const %s = %s", d.spell(object.Type()), object.Val().ExactString())}
	case *types.Var:
		return []string{" var " + d.spell(object.Type())}
	case *types.TypeName:
		if named, ok := object.Type().(*types.Named); ok {
			return append(d.structure(named), d.methods(named)...)
		}
		return []string{" = " + d.spell(types.Unalias(object.Type()))}
	default:
		return []string{" " + d.spell(object.Type())}
	}
}

func (d describer) structure(named *types.Named) []string {
	head := " type" + strings.TrimPrefix(d.spell(named), named.Obj().Name())
	s, ok := named.Underlying().(*types.Struct)
	if !ok {
		return []string{head + " " + d.spell(named.Underlying())}
	}
	return append(d.fields(s), head+" struct")
}

func (d describer) fields(s *types.Struct) (lines []string) {
	for i := range s.NumFields() {
		field := s.Field(i)
		inner, isStruct := field.Type().Underlying().(*types.Struct)
		switch {
		case field.Exported() && field.Embedded():
			lines = append(lines, strings.TrimSpace(fmt.Sprintf(".%s embedded %s %s", field.Name(), d.spell(field.Type()), s.Tag(i))))
		case field.Exported():
			lines = append(lines, strings.TrimSpace(fmt.Sprintf(".%s %s %s", field.Name(), d.spell(field.Type()), s.Tag(i))))
		case field.Embedded() && isStruct:
			lines = append(lines, d.fields(inner)...)
		}
	}
	return lines
}

// methods marks with a star those that only a pointer has.
func (d describer) methods(named *types.Named) (lines []string) {
	ofValue := types.NewMethodSet(named)
	for selection := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		if method := selection.Obj(); method.Exported() {
			kind := "method"
			if ofValue.Lookup(d.pkg, method.Name()) == nil {
				kind = "*method"
			}
			lines = append(lines, fmt.Sprintf(".%s %s%s", method.Name(), kind, strings.TrimPrefix(d.spell(method.Type()), "func")))
		}
	}
	return lines
}

func (d describer) spell(typ types.Type) string {
	return types.TypeString(typ, func(other *types.Package) string {
		if internal(other.Path()) {
			d.t.Errorf("package %s exports %v, which is partly internal", d.pkg.Name(), typ)
		}
		if other == d.pkg {
			return ""
		}
		return other.Name()
	})
}
